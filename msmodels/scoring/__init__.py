"""How well models predict records that they were not fitted to."""
