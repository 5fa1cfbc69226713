"""Seeded chunks of work, the workers that run them, and limits on memory."""
