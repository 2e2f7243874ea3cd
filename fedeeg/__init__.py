"""Federated EEG training for hospitals that cannot share raw recordings."""
