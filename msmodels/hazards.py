"""Hazards that are given, not fitted: from a paper, a table or a guess.

All but `Ratio` count as known in intervals. ``hazard * k`` scales one and ``a + b`` adds two. With
no ``timescale``, a hazard runs on the time since the start of the prediction.
"""

from msmodels.transitions.forms._given import Constant, Cumulative, Gompertz, Piecewise, Weibull
from msmodels.transitions.forms._rate_table import RateTable
from msmodels.transitions.forms._ratio import Ratio

__all__ = ["Constant", "Cumulative", "Gompertz", "Piecewise", "RateTable", "Ratio", "Weibull"]
