"""Follow-up records: read, build, check, cut, split and reshape. Internal."""
