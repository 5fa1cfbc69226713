"""Estimates from the records alone, without a model: counts, rates and curves."""
