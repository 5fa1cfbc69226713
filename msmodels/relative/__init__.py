"""Survival relative to that of a population."""
