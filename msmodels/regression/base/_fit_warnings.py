"""Warnings about a fit, naming the transition, term and level."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from msmodels._messages import some, warn
from msmodels.formula._design import Design
from msmodels.formula._term import Term
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Bools, distinct
from msmodels.numerics._ties import TIE
from msmodels.numerics.inference._newton import Solution
from msmodels.regression.base._sample import Sample

_MOST_LEVELS = 1000


def warn_about_fit(
    solution: Solution, sample: Sample, design: Design, names: Sequence[str], running: bool
) -> None:
    def named(chosen: Bools) -> str:
        return some(compress(names, chosen), 8)

    where = f"In the fit of {describe(sample.transitions)}"
    if solution.aliased.any():
        warn(
            f"{where}, {named(solution.aliased)} is aliased: other terms (or the baseline) "
            "determine it in these records. It is held at 0; take it out of the formula."
        )
    if solution.unbounded.any():
        levels = list(dict.fromkeys(_empty_levels(solution.unbounded, sample, design, running)))
        more = f" and {len(levels) - 5} more levels" if len(levels) > 5 else ""
        cause = (
            f"there are no events where {'; '.join(levels[:5])}{more}"
            if levels
            else "some records have no events, or a term orders the events perfectly"
        )
        warn(
            f"{where}, {cause}, so the likelihood does not converge to a maximum in "
            f"{named(solution.unbounded)}: the estimate is infinite, has no interval and is not "
            "drawn for predictions. Merge levels or simplify the term."
        )
    if not solution.converged:
        moving = np.abs(solution.step) * np.sqrt(np.abs(np.diag(solution.information)))
        warn(
            f"{where}, the estimates did not converge in {solution.iterations} iterations: "
            f"{named(moving >= 0.5 * moving.max())} was still moving. Do not rely on them; "
            "simplify or rescale that term."
        )


def _empty_levels(unbounded: Bools, sample: Sample, design: Design, running: bool) -> Iterator[str]:
    """The levels without events, a reference level included, of the terms that ran away."""
    for term in design.terms:
        columns = sorted(term.columns)
        if not unbounded[term.slice].any():
            continue
        if any(c in sample.layout.timescales for c in columns):
            yield from _bands_without_events(term, sample, running)
            continue
        single = [level for column in columns for level in _without_events(sample, [column])]
        yield from single or _without_events(sample, columns)


def _bands_without_events(term: Term, sample: Sample, running: bool) -> Iterator[str]:
    rows = np.flatnonzero(sample.event)
    just_before = 1 - 2 * TIE / np.maximum(sample.duration[rows], 4 * TIE)
    events = sample.at(rows, just_before if running else 0.0)
    for factor in term.factors:
        seen = set(np.unique(factor.codes(events, len(rows)))) if factor.levels else set()
        for code, level in enumerate(factor.levels or ()):
            if code not in seen:
                yield f"{factor.name} = {some([level])}"


def _without_events(sample: Sample, columns: list[str]) -> list[str]:
    codes, first = distinct([sample.data[name] for name in columns], sample.size)
    measured = any(sample.data[name].dtype.kind in "fiu" for name in columns)
    # Most values of a measurement have no events, and that is no trouble.
    if len(first) > (min(12, max(2, sample.size // 3)) if measured else _MOST_LEVELS):
        return []
    empty = first[np.bincount(codes[sample.event], minlength=len(first)) == 0]
    return [
        " and ".join(f"{name} = {some([sample.data[name].iloc[row]])}" for name in columns)
        for row in empty
    ]
