"""The pre-flight check of a site."""
