"""The same operations, one partition at a time."""
