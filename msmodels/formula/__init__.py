"""Splines, knots and designs that can be rebuilt, pickled and stored. Internal."""
