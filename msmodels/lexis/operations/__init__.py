"""From records to records, or to a table."""
