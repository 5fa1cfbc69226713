"""Simulated lives."""
