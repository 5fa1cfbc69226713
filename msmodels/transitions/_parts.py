"""The form in which prediction sees every hazard: a sum of parts, each a product.

A part is a baseline on one timescale, known in closed form or as steps, times multipliers. Each
has a `Dependence`, so that it is evaluated only as often as what it reads differs. Values have
one row for each input row, and one column, or one for each draw. `Draws.jumps` draws the jumps of
a Cox baseline or a Nelson-Aalen estimate at random, for intervals.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_covariate
from msmodels.numerics._arrays import Column, Floats, Ints
from msmodels.numerics._ties import count_through
from msmodels.numerics.inference._differences import log_slopes
from msmodels.numerics.inference._draws import Draws, Estimate
from msmodels.timescales._dependence import Dependence

#: The timescale of hazards that name none: time since the start of the prediction.
SINCE_START = "lex_time"


class Frame(dict[str, Column]):
    """Columns of one length (NumPy arrays and Categoricals), without a DataFrame's overhead."""

    def __init__(self, columns: Mapping[str, Column], size: int) -> None:
        super().__init__(columns)
        self.size = size

    @classmethod
    def from_pandas(cls, table: pd.DataFrame) -> "Frame":
        return cls({str(name): as_covariate(table[name]) for name in table}, len(table))

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame(dict(self), index=pd.RangeIndex(self.size))

    def take(self, rows: Ints | list[int]) -> "Frame":
        return Frame({name: values[rows] for name, values in self.items()}, len(rows))


class Multiplier(ABC):
    """A multiplier of a hazard."""

    dependence: Dependence
    #: Those of its columns in which it provides for missing values.
    optional: frozenset[str] = frozenset()
    estimate: Estimate | None = None

    @abstractmethod
    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        """The multiplier. A row's value must not depend on the other rows."""

    def log_slopes(self, frame: Frame) -> tuple[Ints, Floats]:
        """The parameters that it may read, and its log's derivatives (rows, those) in them."""
        assert self.estimate is not None
        places, slopes = log_slopes(partial(self.values, frame), self.estimate)
        return places, np.broadcast_to(slopes, (frame.size, len(places)))

    @property
    def columns(self) -> frozenset[str] | None:
        """The columns that it reads; None if it may read any."""
        return self.dependence.columns

    def draw_warning(self) -> str | None:
        """What to warn of when parameters are drawn."""
        return None


class Baseline(ABC):
    """A hazard on one timescale whose integral and its inverse are known."""

    timescale: str
    #: The times at which the rate steps or bends.
    breaks: Floats = np.empty(0)
    #: The earliest time at which it is defined; a life below it is refused.
    first: float = -np.inf
    #: The ends of the follow-up behind it; going outside them gets a warning.
    earliest: float = -np.inf
    last: float = np.inf
    estimate: Estimate | None = None

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence.on([self.timescale], {self.timescale: self.breaks}, smooth=True)

    @abstractmethod
    def rate(self, x: Floats, draws: Draws | None = None) -> Floats:
        """The rate at the times x, apart from any jumps."""

    @abstractmethod
    def cumulative(self, x: Floats, draws: Draws | None = None) -> Floats:
        """The integral through x, from any fixed origin."""

    @abstractmethod
    def inverse(self, level: Floats, draws: Draws | None = None) -> Floats:
        """Where the integral first passes each level, or inf. One value each, for one draw."""


@dataclass(eq=False)
class Steps(Baseline):
    """A cumulative hazard that only jumps, at increasing times.

    If ``probability``, a jump is the chance of leaving (Nelson-Aalen); otherwise that chance is
    1 - exp(-jump) (Cox).
    """

    timescale: str
    times: Floats
    jumps: Floats
    probability: bool
    last: float = np.inf
    estimate: Estimate | None = None
    variance: Floats | None = None
    slopes: Floats | None = None
    #: Tells apart the baselines of one estimate, such as its strata.
    number: int = 0
    earliest: float = -np.inf
    _totals: Floats = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._totals = np.concatenate([[0.0], np.cumsum(self.jumps)])

    def sizes(self, draws: Draws | None = None) -> Floats:
        """The jumps, one row each: as estimated, or drawn at random for intervals."""
        if draws is None or self.estimate is None:
            return self.jumps[:, None]
        return draws.jumps(self.estimate, self.number, self.jumps, self.variance, self.slopes)

    def totals(self, draws: Draws | None = None) -> Floats:
        """The cumulative hazard before any jump, and after each."""
        if draws is None:
            return self._totals[:, None]
        return np.pad(np.cumsum(self.sizes(draws), axis=0), ((1, 0), (0, 0)))

    def rate(self, x: Floats, draws: Draws | None = None) -> Floats:
        return np.zeros((len(x), 1))

    def cumulative(self, x: Floats, draws: Draws | None = None) -> Floats:
        return self.totals(draws)[count_through(self.times, x)]

    def inverse(self, level: Floats, draws: Draws | None = None) -> Floats:
        passed = np.searchsorted(self.totals(draws)[1:, 0], level, side="right")
        return np.append(self.times, np.inf)[passed]


@dataclass(frozen=True, eq=False)
class Part:
    """The product of multipliers and a baseline. With no baseline, the multipliers are the rate."""

    multipliers: tuple[Multiplier, ...] = ()
    baseline: Baseline | None = None

    @property
    def pieces(self) -> tuple[Multiplier | Baseline, ...]:
        return self.multipliers if self.baseline is None else (self.baseline, *self.multipliers)

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence.combine(piece.dependence for piece in self.pieces)

    @property
    def columns(self) -> frozenset[str] | None:
        """The columns that it reads; None if it may read any."""
        return self.dependence.columns

    def multiplier(self, frame: Frame, draws: Draws | None = None) -> Floats:
        """The product of the multipliers."""
        product = np.ones((frame.size, 1))
        for multiplier in self.multipliers:
            product = product * multiplier.values(frame, draws)
        return product

    def rate(self, frame: Frame, draws: Draws | None = None) -> Floats:
        """The rate, apart from any jumps."""
        product = self.multiplier(frame, draws)
        if self.baseline is None:
            return product
        return product * self.baseline.rate(
            np.asarray(frame[self.baseline.timescale], float), draws
        )

    def estimates(self) -> Iterator[Estimate]:
        for piece in (*self.multipliers, self.baseline):
            if piece is not None and piece.estimate is not None:
                yield piece.estimate


@dataclass(frozen=True, eq=False)
class Scalar(Multiplier):
    """A known number."""

    value: float
    dependence = Dependence()

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        return np.full((frame.size, 1), self.value)


class BaselineRate(Multiplier):
    """A second baseline in a product, which can only act as a multiplier."""

    def __init__(self, baseline: Baseline) -> None:
        self.baseline = baseline
        self.dependence, self.estimate = baseline.dependence, baseline.estimate

    def values(self, frame: Frame, draws: Draws | None = None) -> Floats:
        return self.baseline.rate(np.asarray(frame[self.baseline.timescale], float), draws)


def multiply(a: Part, b: Part) -> Part:
    """The product of two parts. Of two baselines, one that jumps stays the baseline."""
    if a.baseline is None or b.baseline is None:
        return Part(a.multipliers + b.multipliers, a.baseline or b.baseline)
    kept, other = sorted([a.baseline, b.baseline], key=lambda x: not isinstance(x, Steps))
    if isinstance(other, Steps):
        raise MsmodelsError("Two hazards that move in jumps cannot be multiplied.")
    return Part((*a.multipliers, *b.multipliers, BaselineRate(other)), kept)
