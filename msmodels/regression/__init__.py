"""Poisson, Cox and parametric models, their results and comparison. Internal."""
