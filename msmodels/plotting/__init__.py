"""The figures behind ``msmodels.plot``. Internal."""
