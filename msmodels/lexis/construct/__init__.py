"""From a table to checked records."""
