"""Moved."""

from msmodels.transitions._transition import as_transition as as_transition
from msmodels.transitions._transition import register as register
