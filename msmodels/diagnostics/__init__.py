"""Records against a model. Internal."""
