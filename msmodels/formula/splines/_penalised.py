"""``Ps``, which is defined beside ``Ns``."""

from msmodels.formula.splines._natural import Ps as Ps
