"""Estimated parameters, and the draws of them and of baselines' jumps that transitions share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from msmodels.numerics._arrays import Floats
from msmodels.numerics.parallel._chunks import stream


@dataclass(frozen=True, eq=False)
class Estimate:
    """The parameters of one fit. Equal keys mean the same fit, which is drawn once.

    A parameter that must not be drawn (aliased, or without events) has variance 0. ``cov`` is
    None for a fit that has no covariance: it counts as known, and intervals warn.
    """

    key: str
    params: Floats
    cov: Floats | None
    #: The span of the data behind it, by column, where that is known.
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: How many of the last parameters only carry the covariance between a baseline's jumps.
    #: They are standard normal, and independent of all others.
    auxiliary: int = 0
    #: What intervals must warn of.
    caveat: str | None = None

    @cached_property
    def root(self) -> Floats:
        """A square root of the covariance, or zeros if there is none."""
        return np.zeros((len(self.params),) * 2) if self.cov is None else _root(self.cov)

    def with_auxiliary(self, count: int) -> Self:
        """The same estimate, followed by so many auxiliary parameters."""
        size, cov = len(self.params), None
        if self.cov is not None:
            cov = np.eye(size + count)
            cov[:size, :size] = self.cov
        return replace(self, params=np.pad(self.params, (0, count)), cov=cov, auxiliary=count)

    def values(self, draws: "Draws | None") -> Floats:
        """The parameters as one column, or one column for each draw."""
        return self.params[:, None] if draws is None else draws.of(self)


@dataclass(eq=False)
class Draws:
    """One block of draws. Fits are numbered as they appear, so a seed always means the same."""

    seed: int
    block: int
    size: int
    order: dict[str, int]
    _made: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def over(cls, estimates: Iterable[Estimate], seed: int, block: int, size: int) -> Self:
        keys = dict.fromkeys(estimate.key for estimate in estimates)
        return cls(seed, block, size, {key: i for i, key in enumerate(keys)})

    def generator(self, estimate: Estimate, purpose: int) -> np.random.Generator:
        """A fresh copy of one of a fit's streams. Purpose 0 is for its parameters."""
        return stream(self.seed, self.block, self.order[estimate.key], purpose)

    def of(self, estimate: Estimate) -> Floats:
        """Normal draws, parameters by draws."""
        if estimate.cov is None:
            return estimate.params[:, None]
        if estimate.key not in self._made:
            noise = self.generator(estimate, 0).standard_normal((self.size, len(estimate.params)))
            self._made[estimate.key] = estimate.params[:, None] + estimate.root @ noise.T
        return self._made[estimate.key]

    def jumps(
        self,
        estimate: Estimate,
        number: int,
        jumps: Floats,
        variance: Floats | None,
        slopes: Floats | None,
    ) -> Floats:
        """The jumps of one of a fit's baselines, by draws.

        Each is drawn from a gamma distribution with its ``variance``, which keeps it positive,
        and follows the drawn parameters as exp(-slopes @ change).
        """
        sizes = jumps[:, None]
        if variance is not None:
            random = (variance > 0) & (jumps > 0)
            shape = jumps[random] ** 2 / variance[random]
            noise = np.ones((self.size, len(jumps)))
            generator = self.generator(estimate, 1 + number)
            noise[:, random] = generator.standard_gamma(shape, (self.size, len(shape))) / shape
            sizes = sizes * noise.T
        if slopes is None or estimate.cov is None:
            return sizes
        change = self.of(estimate) - estimate.params[:, None]
        if estimate.auxiliary:
            return _clustered(jumps, variance, slopes, sizes, change, estimate.auxiliary)
        return sizes * np.exp(-slopes @ change)


def _clustered(
    jumps: Floats,
    variance: Floats | None,
    slopes: Floats,
    sizes: Floats,
    change: Floats,
    auxiliary: int,
) -> Floats:
    """A clustered baseline's ``sizes``, moved along with the parameters.

    With few clusters the slopes of single jumps are large, and cancel in sums. Their exponentials
    would not. So runs of 1, 3, 5, ... jumps move on the log scale, and the jumps within a run
    linearly.
    """
    run = np.sqrt(np.arange(len(jumps))).astype(np.intp)
    starts = np.flatnonzero(np.diff(run, prepend=-1))
    totals = np.add.reduceat(jumps, starts).clip(1e-150)
    mean = np.add.reduceat(jumps[:, None] * slopes, starts) / totals[:, None]
    split = len(change) - auxiliary
    # A short run may be very uncertain, so its mean and variance are matched exactly.
    wanted = np.square(mean[:, split:]).sum(axis=1).clip(1e-300)
    own = 0 if variance is None else np.add.reduceat(variance, starts) / totals**2
    spread = np.log1p(wanted / (1 + own))
    normal = np.sqrt(spread / wanted)[:, None] * (mean[:, split:] @ change[split:])
    ratio = np.exp(-mean[:, :split] @ change[:split] - normal - spread[:, None] / 2)
    moved = (sizes - jumps[:, None] * ((slopes - mean[run]) @ change)) * ratio[run]
    # Some jumps are now negative: take the rising curve that lies closest to their sum.
    total = np.cumsum(moved, axis=0).clip(0)
    above, below = np.maximum.accumulate(total), np.minimum.accumulate(total[::-1])[::-1]
    return np.diff((above + below) / 2, axis=0, prepend=0)


def _root(cov: Floats) -> Floats:
    """A square root that allows singular matrices and does not hang on eigenvector signs."""
    scale = np.sqrt(np.diag(cov))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(safe, safe))
    return scale[:, None] * ((vectors * np.sqrt(values.clip(0))) @ vectors.T)
