"""The hazards of ``ms.hazards`` that are given by a few numbers, on one timescale."""

import numpy as np
from numpy.typing import ArrayLike

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_parameter, as_parameters
from msmodels.numerics._arrays import Floats
from msmodels.numerics._ties import TIE, tolerance
from msmodels.timescales._declarations import read_timescale
from msmodels.transitions._parts import SINCE_START, Part, Scalar, Steps
from msmodels.transitions._transition import BuiltInTransition, Number, Place
from msmodels.transitions.forms._baselines import Bands, Growth, Power


class _Given(BuiltInTransition):
    """The constructor's arguments are attributes of the same names, listed in ``_arguments``."""

    _arguments: tuple[str, ...]

    def _run_on(self, timescale: str | None) -> None:
        self.timescale = read_timescale(timescale)
        self.timescales = () if timescale is None else (timescale,)

    @property
    def _axis(self) -> str:
        return SINCE_START if self.timescale is None else self.timescale

    def __repr__(self) -> str:
        values = ((name, getattr(self, name)) for name in self._arguments)
        shown = [
            f"{name}=[{some(value, 4)}]" if isinstance(value, np.ndarray) else f"{name}={value!r}"
            for name, value in values
            if value is not None and value is not False
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class Constant(Number):
    """A rate that never changes. In a model, a plain number means the same.

    Parameters
    ----------
    rate : float
        Events per unit of time. It is kept as ``value``.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> ms.hazards.Constant(0.12).rate(pd.DataFrame(index=range(2)))
    array([0.12, 0.12])
    """

    def __init__(self, rate: float) -> None:
        self.value = as_parameter(rate, "rate", least=0)

    def __repr__(self) -> str:
        return f"Constant({self.value!r})"


class Weibull(_Given):
    """The hazard whose integral is ``(t / scale) ** shape``.

    Parameters
    ----------
    shape, scale : float
        Both above 0. The rate falls with time if the shape is below 1, and rises if above.
    timescale : str, optional
        The clock t, which must not be negative. By default, the time since the start.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> ms.hazards.Weibull(2, 10, timescale="stay").rate(pd.DataFrame({"stay": [1, 5]}))
    array([0.02, 0.1 ])
    """

    _arguments = ("shape", "scale", "timescale")

    def __init__(self, shape: float, scale: float, timescale: str | None = None) -> None:
        self.shape = as_parameter(shape, "shape", above=0)
        self.scale = as_parameter(scale, "scale", above=0)
        self._run_on(timescale)

    def _parts(self, place: Place) -> list[Part]:
        return [Part(baseline=Power(self._axis, self.shape, self.scale))]


class Gompertz(_Given):
    """The rate ``level * exp(slope * t)``.

    Parameters
    ----------
    level : float
        The rate at t = 0, above 0.
    slope : float
        If it is negative, some never have the event.
    timescale : str, optional
        The clock t. By default, the time since the start.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> death = ms.hazards.Gompertz(5e-5, 0.09, timescale="Age")
    >>> death.rate(pd.DataFrame({"Age": [60, 80]})).round(4)
    array([0.0111, 0.067 ])
    """

    _arguments = ("level", "slope", "timescale")

    def __init__(self, level: float, slope: float, timescale: str | None = None) -> None:
        self.level = as_parameter(level, "level", above=0)
        self.slope = as_parameter(slope, "slope")
        self._run_on(timescale)

    def _parts(self, place: Place) -> list[Part]:
        if self.slope == 0:
            return [Part((Scalar(self.level),))]
        return [Part(baseline=Growth(self._axis, self.level, self.slope))]


class Piecewise(_Given):
    """A rate that is constant within bands of one clock.

    Parameters
    ----------
    breaks : array-like
        Where each band begins, in increasing order. A life before the first is refused.
    rates : array-like
        ``rates[i]`` holds from ``breaks[i]`` on. The last holds for ever.
    timescale : str, optional
        The clock. By default, the time since the start.

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> death = ms.hazards.Piecewise([0, 65, 80], [0.005, 0.03, 0.12], timescale="Age")
    >>> death.rate(pd.DataFrame({"Age": [64.9, 65, 110]}))
    array([0.005, 0.03 , 0.12 ])
    """

    _arguments = ("breaks", "rates", "timescale")
    # The argument's name wins over the interface's mapping, which only users' subclasses use.
    breaks: Floats  # type: ignore[assignment]

    def __init__(self, breaks: ArrayLike, rates: ArrayLike, timescale: str | None = None) -> None:
        self.breaks = _read_times(breaks, "breaks")
        self.rates = as_parameters(rates, "rates", least=0)
        self._run_on(timescale)
        if len(self.rates) != len(self.breaks):
            raise MsmodelsError(
                f"There are {len(self.breaks)} breaks and {len(self.rates)} rates. Give one break "
                "for each rate, where its band begins; the last band has no end."
            )
        if timescale is None and self.breaks[0] > 0:
            raise MsmodelsError(
                f"The time since the start begins at 0, but the first break is {self.breaks[0]:g}."
                " Add a band from 0, or name the clock with timescale=."
            )

    def _parts(self, place: Place) -> list[Part]:
        return [Part(baseline=Bands(self._axis, self.rates, self.breaks))]


class Cumulative(_Given):
    """A cumulative hazard given at some times, such as a published Nelson-Aalen curve.

    After the last time the hazard is 0, and a prediction that runs past it gets a warning.

    Parameters
    ----------
    times : array-like
        In increasing order.
    values : array-like
        The cumulative hazard through each time. It never falls.
    timescale : str, optional
        The clock. By default, the time since the start.
    interpolate : bool, default False
        If False, the hazard jumps at each time, from 0 before the first, and a jump is the
        probability of the move, as in the Aalen-Johansen estimator. If True, the rate is
        constant between the times. A life before the first time is then refused, except on the
        time since the start, where the curve begins at (0, 0).

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> curve = ms.hazards.Cumulative([0, 2, 6], [0, 0.4, 0.6], "stay", interpolate=True)
    >>> curve.rate(pd.DataFrame({"stay": [1, 3]}))
    array([0.2 , 0.05])
    """

    _arguments = ("times", "values", "timescale", "interpolate")

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        timescale: str | None = None,
        *,
        interpolate: bool = False,
    ) -> None:
        self.times = _read_times(times, "times")
        self.values = as_parameters(values, "values", least=0)
        self.interpolate = bool(interpolate)
        self._run_on(timescale)
        if len(self.values) != len(self.times):
            raise MsmodelsError(
                f"There are {len(self.times)} times and {len(self.values)} values; give one each."
            )
        if (falls := np.diff(self.values) < 0).any():
            raise MsmodelsError(
                f"A cumulative hazard cannot fall, but values do at times "
                f"{some(self.times[1:][falls])}. For a survival curve S, give -log(S) and "
                "interpolate=True."
            )
        if timescale is None and self.values[self.times <= TIE].any():
            raise MsmodelsError(
                "On the time since the start, the cumulative hazard must be 0 at time 0: nobody "
                "is at risk until after it. Move that value to a later time."
            )
        self._baseline = self._lines() if self.interpolate else self._steps()

    def _steps(self) -> Steps:
        jumps = np.diff(self.values, prepend=0.0)
        if (large := jumps > 1 + TIE).any():
            raise MsmodelsError(
                f"A jump is the probability of the move, but those at times "
                f"{some(self.times[large])} are above 1. For a smooth hazard pass interpolate=True."
            )
        some_jump = jumps > 0
        times, jumps = self.times[some_jump], np.minimum(jumps[some_jump], 1.0)
        return Steps(self._axis, times, jumps, probability=True, last=self.times[-1])

    def _lines(self) -> Bands:
        times, values = self.times, self.values
        if self.timescale is None and times[0] > 0:
            times, values = np.append(0.0, times), np.append(0.0, values)
        if len(times) < 2:
            raise MsmodelsError("Interpolation needs the cumulative hazard at two times or more.")
        rates = np.append(np.diff(values) / np.diff(times), 0.0)
        return Bands(self._axis, rates, times, last=times[-1])

    def _parts(self, place: Place) -> list[Part]:
        return [Part(baseline=self._baseline)]


def _read_times(values: ArrayLike, name: str) -> Floats:
    times = as_parameters(values, name)
    if (back := np.diff(times) <= tolerance(times[1:])).any():
        raise MsmodelsError(
            f"{name} must increase, with no repeats; they do not at {some(times[1:][back])}."
        )
    return times
