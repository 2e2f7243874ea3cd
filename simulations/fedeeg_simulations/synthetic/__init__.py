"""Synthetic hospitals, written as real files."""
