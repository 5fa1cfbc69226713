"""The offset, which is defined beside the design."""

from msmodels.formula._design import BARE_FUNCTIONS as BARE_FUNCTIONS
from msmodels.formula._design import UNKNOWN_OFFSET as UNKNOWN_OFFSET
from msmodels.formula._design import Offset as Offset
from msmodels.formula._design import offset_formula as offset_formula
