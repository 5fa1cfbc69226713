"""State probabilities without simulation."""
