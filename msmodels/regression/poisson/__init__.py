"""Poisson regression of rates, on split records or in continuous time."""
