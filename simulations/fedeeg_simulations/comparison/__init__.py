"""Runs side by side: means over seeds, the cost of a new site, and paired tests."""
