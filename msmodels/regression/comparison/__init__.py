"""Comparing fits by their likelihoods."""
