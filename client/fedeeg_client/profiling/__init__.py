"""What a site's data is like, and what a model finds in it."""
