"""Baselines, multipliers and given hazards."""
