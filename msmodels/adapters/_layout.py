"""The adapters read attributes that their libraries do not promise to keep."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from msmodels.errors import MsmodelsError


@contextmanager
def known_layout(library: str) -> Iterator[None]:
    """Turn an attribute that is missing from one of a library's objects into a clear error."""
    try:
        yield
    except AttributeError as error:
        kinds = type(error.obj).__mro__
        if not any(kind.__module__.partition(".")[0] == library for kind in kinds):
            raise
        raise MsmodelsError(
            f"This {kinds[0].__name__} has no attribute {error.name!r}, so msmodels does not know "
            f"its layout. If it was pickled, fit it again. Otherwise {library} "
            f"{sys.modules[library].__version__} is too new for this msmodels: upgrade msmodels, "
            "or fit the model with ms.poisson, ms.cox or ms.parametric."
        ) from error
