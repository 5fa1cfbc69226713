"""Follow-up as a value, and as arrays."""
