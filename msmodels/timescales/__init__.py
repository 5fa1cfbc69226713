"""Timescales, and how values change as time passes."""
