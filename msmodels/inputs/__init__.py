"""What a user passes (tables, dates, times, states, expressions) becomes typed arrays."""
