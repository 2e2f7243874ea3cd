"""Speed ratios, each against a baseline that does the same work in the same run."""
