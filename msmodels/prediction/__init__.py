"""`MultiStateModel`, its predictions and their intervals. ``_predict.predict`` shows the way."""
