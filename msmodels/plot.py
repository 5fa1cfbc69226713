"""Figures. Each takes ``ax=`` and returns its Axes, or an array of them for several panels."""

from msmodels.plotting._boxes import boxes
from msmodels.plotting._contrasts import contrasts
from msmodels.plotting._cumulative_hazard import cumulative_hazard
from msmodels.plotting._forest import forest
from msmodels.plotting._lexis_diagram import lexis_diagram
from msmodels.plotting._life_table import life_table
from msmodels.plotting._occupancy import occupancy
from msmodels.plotting._population import projection, pyramid
from msmodels.plotting._rates import rates
from msmodels.plotting._residuals import residuals
from msmodels.plotting._scores import calibration, scores
from msmodels.plotting._sequences import sequences
from msmodels.plotting._survival import survival
from msmodels.plotting._terms import terms

__all__ = [
    "boxes",
    "calibration",
    "contrasts",
    "cumulative_hazard",
    "forest",
    "lexis_diagram",
    "life_table",
    "occupancy",
    "projection",
    "pyramid",
    "rates",
    "residuals",
    "scores",
    "sequences",
    "survival",
    "terms",
]
