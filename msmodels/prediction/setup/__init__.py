"""The model's graph, and checked start rows."""
