"""What the records say without a model. Internal."""
