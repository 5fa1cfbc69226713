"""The questions to a prediction (``_predicted``), from the runs behind it to their limits."""
