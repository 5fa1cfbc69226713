"""From rates to a life table."""
