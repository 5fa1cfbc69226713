"""Turn numbers, functions and fits into transitions."""

import importlib
import inspect
from collections.abc import Callable, Collection
from functools import singledispatch
from numbers import Real
from typing import Any

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.timescales._declarations import read_clocks
from msmodels.transitions._transition import Function, Number, Transition

# Adapters register themselves on import, which waits until their library's objects are met.
_ADAPTERS = {
    "msmodels.regression": "msmodels.regression.base._transition",
    "msmodels.empirical": "msmodels.transitions.forms._nelson_aalen",
    "statsmodels": "msmodels.adapters._statsmodels",
    "lifelines": "msmodels.adapters._lifelines",
}


@singledispatch
def _adapt(obj: Any, timescale: str | None = None, **options: Any) -> Transition:
    if callable(obj) and not isinstance(obj, type):
        _check_options(Function, obj, options)
        return Function(obj, timescale, **options)
    unfitted = " Call .fit() on it first." if callable(getattr(obj, "fit", None)) else ""
    raise MsmodelsError(
        f"A {type(obj).__name__} cannot serve as a transition.{unfitted} Give a fit, a number, "
        "a function of a frame or an ms.Transition, or add its type with as_transition.register."
    )


@_adapt.register
def _(obj: Real, timescale: str | None = None) -> Transition:
    return Number(obj)


@_adapt.register
def _(obj: Transition, timescale: str | None = None) -> Transition:
    if timescale not in (None, *read_clocks(obj.timescales)):
        raise MsmodelsError(f"{obj!r} is a transition already; its clock cannot be changed.")
    return obj


def as_transition(obj: Any, timescale: str | None = None, **options: Any) -> Transition:
    """Wrap a fit, a number or a function as a `Transition`.

    `MultiStateModel` does this by itself. Call it to name a fit's clock, to pass an option, or
    to scale or add the result. ``@as_transition.register(SomeType)`` adds an adapter for another
    library: a function of ``(obj, timescale=None)`` that returns a `Transition`.

    Parameters
    ----------
    obj : object
        One of our fits, a result of `nelson_aalen`, a statsmodels or lifelines fit, a constant
        rate, or a function from a frame of current clocks, state and covariates to rates.
    timescale : str, optional
        The clock of a model that has one time axis.
    **options
        Passed to the adapter. A function takes ``columns``, all the columns that it reads, and
        ``breaks``, by clock the values at which it steps. A lifelines Cox fit takes ``data``,
        the frame that it was fitted to. A statsmodels fit takes ``data`` too, and:

        - ``offset``: the part of the log rate from an offset other than person-time, as a
          number, a column name or a function of the frame.
        - ``columns``: for a fit of arrays, a name for each column but the constant.
        - ``strata``: for ``PHReg``, the name of the strata column.
        - ``context``: the variables and functions that a formulaic formula names.

    Returns
    -------
    Transition

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> ageing = ms.as_transition(lambda f: f["Age"] / 1000, timescale="Age")
    >>> (ageing * 0.5).rate(pd.DataFrame({"Age": [40.0, 80.0]}))
    array([0.02, 0.04])
    """
    homes = [f"{kind.__module__}." for kind in type(obj).__mro__]
    owners = [name for home in homes for name in _ADAPTERS if home.startswith(f"{name}.")]
    if owners:
        importlib.import_module(_ADAPTERS[owners[0]])
    _check_options(_adapt.dispatch(type(obj)), obj, options)
    return _adapt(obj, timescale=timescale, **options)


def _check_options(adapter: Callable[..., Any], obj: Any, options: Collection[str]) -> None:
    if not options:
        return
    parameters = list(inspect.signature(adapter).parameters.values())[1:]
    known = [parameter.name for parameter in parameters]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        for name in options:
            if name not in known:
                raise unknown(f"option for a {type(obj).__name__}:", name, known)


register = _adapt.register
as_transition.register = register  # type: ignore[attr-defined]
