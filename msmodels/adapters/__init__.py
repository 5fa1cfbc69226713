"""Other libraries' fits as transitions."""
