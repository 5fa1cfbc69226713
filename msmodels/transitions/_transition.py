"""`Transition`, the one interface between hazards and prediction, and `as_transition`."""

import copy
import importlib
import inspect
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, singledispatch
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, transition_label
from msmodels.inputs._table import as_table
from msmodels.inputs._times import with_dates_as_years
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.timescales._declarations import Timescales, TimescaleSpec, read_timescales
from msmodels.timescales._dependence import Dependence
from msmodels.transitions._parts import Frame, Multiplier, Part, Scalar, Steps, multiply
from msmodels.transitions._user_rates import RateFunction, user_rates


@dataclass(frozen=True)
class Place:
    """Where in a model a transition stands. Outside a model the states are None."""

    origin: State = None
    target: State = None
    #: All the model's timescales, apart from time since the start.
    clocks: Timescales = field(default_factory=dict)

    @property
    def context(self) -> dict[str, State]:
        """The columns that the move itself fixes."""
        if self.origin is None:
            return {}
        label = transition_label(self.origin, self.target)
        return {"lex_state": self.origin, "lex_target": self.target, "lex_transition": label}


class Transition(ABC):
    """The hazard of one move between states. Subclass it to bring a new kind of model.

    A subclass writes `rate`; all else is optional. ``transition * k`` scales the hazard by a
    number, a function of the frame or another transition, and ``a + b`` adds two hazards.

    Attributes
    ----------
    timescales : list, dict or None
        The clocks that it reads, in the form that `MultiStateModel` takes. None if it cannot
        tell clocks from covariates; the model must then be told.
    columns : list or None
        All the columns that it reads. Naming them makes prediction faster.
    breaks : dict
        By clock, the values at which the rate steps or bends.
    params, cov : array or None
        Estimated parameters and their covariance. Intervals draw from them and call
        `with_params`. Without ``params`` the hazard counts as known.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> class Linear(ms.Transition):
    ...     timescales = ["Age"]
    ...     def rate(self, frame):
    ...         return 0.001 * frame["Age"]
    >>> (2 * Linear() + 0.5).rate(pd.DataFrame({"Age": [50.0, 100.0]}))
    array([0.6, 0.7])
    """

    timescales: TimescaleSpec | None = None
    columns: Collection[str] | None = None
    breaks: Mapping[str, ArrayLike] = MappingProxyType({})
    # A subclass may keep them in any form that NumPy can read.
    params: Any = None
    cov: Any = None
    #: Columns that count entries to states, as in ``Layout.counts``.
    _counts: Mapping[str, tuple[State, ...]] = MappingProxyType({})
    #: Columns that a fit took for time-fixed covariates, when it knew which were timescales.
    _time_fixed: frozenset[str] = frozenset()
    #: By timescale and state, the share of a fit's stays first seen with it at 0.
    _zero_at_entry: Mapping[tuple[str, State], float] = MappingProxyType({})
    #: The states that a fit's persons were seen to enter.
    _entered: tuple[State, ...] = ()
    # Makes NumPy numbers hand ``k * transition`` over to us.
    __array_ufunc__ = None

    @abstractmethod
    def rate(self, frame: pd.DataFrame) -> ArrayLike:
        """The rate for each row of a frame of current clocks, state and covariates.

        Parameters
        ----------
        frame : DataFrame
            In a model it has ``lex_state``, ``lex_target``, ``lex_transition`` and ``lex_time``
            (the time since the start) too. A row's rate must depend on that row alone.

        Returns
        -------
        array-like
            One finite rate for each row, not negative.

        Examples
        --------
        >>> import pandas as pd, msmodels as ms
        >>> ms.as_transition(0.1).rate(pd.DataFrame({"Age": [50, 60]}))
        array([0.1, 0.1])
        """

    def with_params(self, params: Floats) -> "Transition":
        """The same transition with other parameter values: by default, a shallow copy.

        It is for subclasses. Wrapped fits, given hazards, sums and products refuse it.

        Parameters
        ----------
        params : ndarray
            One value for each of ``params``.

        Returns
        -------
        Transition

        Examples
        --------
        >>> import numpy as np, pandas as pd, msmodels as ms
        >>> class Level(ms.Transition):
        ...     timescales, params, cov = [], np.array([-2.0]), np.array([[0.01]])
        ...     def rate(self, frame):
        ...         return np.full(len(frame), np.exp(self.params[0]))
        >>> Level().with_params(np.array([0.0])).rate(pd.DataFrame(index=[0]))
        array([1.])
        """
        other = copy.copy(self)
        other.params = params
        return other

    def _parts(self, place: Place) -> list[Part]:
        """The hazard as prediction sees it. Also the place to refuse, or warn of, a placing."""
        return [Part((UserRate(self),))]

    def _operands(self) -> list["Transition"]:
        """The transitions of which it is a sum or product; otherwise itself."""
        return [self]

    def _reads(self, timescale: str) -> bool:
        """Whether it reads a timescale that it brings."""
        return self.columns is None or timescale in self.columns

    @cached_property
    def _key(self) -> str:
        return uuid.uuid4().hex

    def __add__(self, other: Any) -> "Transition":
        return Sum(self, as_transition(other))

    def __radd__(self, other: Any) -> "Transition":
        return Sum(as_transition(other), self)

    def __mul__(self, other: Any) -> "Transition":
        return Product(self, as_transition(other))

    def __rmul__(self, other: Any) -> "Transition":
        return Product(as_transition(other), self)


class BuiltInTransition(Transition):
    """A built-in transition: it writes ``_parts``, and its rate follows from them."""

    @abstractmethod
    def _parts(self, place: Place) -> list[Part]: ...

    def rate(self, frame: pd.DataFrame) -> Floats:
        clocks = read_timescales(self.timescales)
        parts = self._parts(Place(clocks=clocks))
        known = dict.fromkeys([*clocks, *(x.baseline.timescale for x in parts if x.baseline)])
        ranges = {k: v for x in parts for one in x.estimates() for k, v in one.ranges.items()}
        frame = with_dates_as_years(
            as_table(frame, "frame", one_row=True, unique=False), known | ranges
        )
        total, data = np.zeros(len(frame)), Frame.from_pandas(frame)
        for part in parts:
            if isinstance(part.baseline, Steps):
                raise MsmodelsError(
                    "This hazard moves in jumps and has no rate; use it in a model."
                )
            for name in sorted((part.columns or frozenset()) - set(data)):
                raise unknown("column", name, data)
            total += part.rate(data)[:, 0]
        return total

    def with_params(self, params: Floats) -> Transition:
        raise MsmodelsError("The parameters of a built-in transition cannot be replaced.")


class UserRate(Multiplier):
    """The rate of a user's function or subclass, known only through the public interface."""

    def __init__(self, transition: Transition) -> None:
        self.transition = transition
        self.dependence = Dependence.on(transition.columns, transition.breaks)
        if transition.params is not None:
            params = np.asarray(transition.params, dtype=float).ravel()
            cov = None if transition.cov is None else np.atleast_2d(transition.cov).astype(float)
            if cov is not None and cov.shape != (len(params), len(params)):
                raise MsmodelsError(
                    f"{transition!r} has {len(params)} params but a cov of shape {cov.shape}."
                )
            self.estimate = Estimate(f"{transition._key}{params.tobytes().hex()}", params, cov)

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        if draws is None or self.estimate is None:
            return user_rates(self.transition.rate, frame, self.transition)[:, None]
        versions = map(self.transition.with_params, draws.of(self.estimate).T)
        return np.column_stack([user_rates(one.rate, frame, one) for one in versions])


class Function(Transition):
    """A user's function from a frame to rates."""

    def __init__(
        self,
        function: RateFunction,
        timescale: str | None = None,
        *,
        columns: Collection[str] | None = None,
        breaks: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.function = function
        self.timescales = None if timescale is None else [timescale]
        self.columns = [columns] if isinstance(columns, str) else columns
        self.breaks = dict(breaks or {})

    def rate(self, frame: pd.DataFrame) -> ArrayLike:
        return self.function(frame)

    def __repr__(self) -> str:
        return f"function {getattr(self.function, '__name__', type(self.function).__name__)}"


class Number(BuiltInTransition):
    """A constant rate or multiplier."""

    timescales = ()

    def __init__(self, value: Real | float) -> None:
        self.value = float(value)
        if isinstance(value, bool) or not 0 <= self.value < np.inf:
            raise MsmodelsError(f"A rate must be a finite number, and not negative; got {value!r}.")

    def _parts(self, place: Place) -> list[Part]:
        return [Part((Scalar(self.value),))]

    def __repr__(self) -> str:
        return f"{self.value:g}"


class _Pair(BuiltInTransition):
    def __init__(self, left: Transition, right: Transition) -> None:
        self.left, self.right = left, right
        clocks = merge_timescales([left, right])
        unsure = left.timescales is None or right.timescales is None
        self.timescales = None if unsure and not clocks else clocks
        self._counts = merge_counts([left, right])
        self._time_fixed = left._time_fixed | right._time_fixed

    def _operands(self) -> list[Transition]:
        return self.left._operands() + self.right._operands()


class Sum(_Pair):
    """Two hazards for the same move, such as a population's rate and an excess."""

    def _parts(self, place: Place) -> list[Part]:
        return self.left._parts(place) + self.right._parts(place)

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"


class Product(_Pair):
    """A hazard and its multiplier."""

    def _parts(self, place: Place) -> list[Part]:
        rights = self.right._parts(place)
        return [multiply(a, b) for a in self.left._parts(place) for b in rights]

    def __repr__(self) -> str:
        return f"{self.left!r} * {self.right!r}"


def merge_timescales(
    transitions: Iterable[Transition], settled: Collection[str] = ()
) -> dict[str, tuple[State, ...] | None]:
    """The clocks that transitions bring. Those that know what restarts one must agree."""
    clocks: dict[str, tuple[State, ...] | None] = {}
    for transition in transitions:
        for name, restart in read_timescales(transition.timescales).items():
            known = clocks.get(name)
            if known and restart and set(known) != set(restart) and name not in settled:
                raise MsmodelsError(
                    f"The clock {name!r} restarts at {some(known)} in one transition and at "
                    f"{some(restart)} in another. Rename one, or settle it with timescales=."
                )
            clocks[name] = known or restart
    return clocks


def merge_counts(
    transitions: Iterable[Transition], settled: Collection[str] = ()
) -> dict[str, tuple[State, ...]]:
    """The counts that transitions bring. They must agree on what each one counts."""
    counts: dict[str, tuple[State, ...]] = {}
    for transition in transitions:
        for name, at in transition._counts.items():
            if set(counts.setdefault(name, at)) != set(at) and name not in settled:
                raise MsmodelsError(
                    f"{name!r} counts entries to {some(counts[name])} in one transition and to "
                    f"{some(at)} in another. Rename one, or settle it with counts=."
                )
    return counts


# Adapters register themselves on import, which waits until their library's objects are met.
_ADAPTERS = {
    "msmodels.regression": "msmodels.regression.base._transition",
    "msmodels.empirical": "msmodels.transitions.forms._nelson_aalen",
    "statsmodels": "msmodels.adapters._statsmodels",
    "lifelines": "msmodels.adapters._lifelines",
}


@singledispatch
def _adapt(obj: object, timescale: str | None = None, **options: Any) -> Transition:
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
    if timescale not in (None, *read_timescales(obj.timescales)):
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
    libraries = [name for home in homes for name in _ADAPTERS if home.startswith(f"{name}.")]
    if libraries:
        importlib.import_module(_ADAPTERS[libraries[0]])
    _check_options(_adapt.dispatch(type(obj)), obj, options)
    return _adapt(obj, timescale=timescale, **options)


def _check_options(
    adapter: Callable[..., Transition], obj: object, options: Collection[str]
) -> None:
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
