"""Model files. Internal."""
