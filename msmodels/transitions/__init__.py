"""The Transition interface, given hazards and adapters for fits. Internal."""
