"""The protocol's vocabulary: `requests` go to sites, `replies` leave them, `wire` encodes both."""
