"""Spline bases and their knots."""
