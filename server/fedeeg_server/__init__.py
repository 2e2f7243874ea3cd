"""The coordinator. It sees aggregates only."""
