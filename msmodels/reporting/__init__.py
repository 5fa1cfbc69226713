"""Labelled results that estimators and predictions share."""
