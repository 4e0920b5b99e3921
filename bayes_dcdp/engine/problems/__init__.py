"""A declared model bound to its data."""
