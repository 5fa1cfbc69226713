"""Multistate hazard models on several timescales.

The public names are those of ``__all__``. Each is imported on first use, from the list in
``__init__.pyi``, so that ``import msmodels`` does not wait for statsmodels or matplotlib.
"""

import lazy_loader as _lazy

from msmodels._version import __version__ as __version__

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
