"""What a user passes becomes typed arrays."""
