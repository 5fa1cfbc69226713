"""Warnings about a fit: aliased or infinite estimates, and covariates that are not fixed."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from msmodels._messages import some, warn
from msmodels.formula._design import Design
from msmodels.formula._term import Term
from msmodels.numerics._arrays import Bools, Floats, distinct
from msmodels.numerics._ties import TIE
from msmodels.numerics.inference._newton import Solution
from msmodels.regression.base._sample import JOINT, Sample

_MOST_LEVELS = 1000
_RECORDS_TRIED = 200_000


def warn_about_fit(
    solution: Solution, sample: Sample, design: Design, names: Sequence[str], exact: bool
) -> None:
    def named(chosen: Bools) -> str:
        return some(compress(names, chosen), 8)

    where = f"In the fit of {sample.outcome}"
    if solution.aliased.any():
        warn(
            f"{where}, {named(solution.aliased)} is aliased: other terms (or the baseline) "
            f"determine it in these records. It is held at 0. {_advice(solution, sample, design)}"
        )
    if solution.unbounded.any():
        levels = list(dict.fromkeys(_empty_levels(solution.unbounded, sample, design, exact)))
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
        change = np.abs(solution.step) * np.sqrt(np.abs(np.diag(solution.information)))
        warn(
            f"{where}, the estimates did not converge in {solution.iterations} iterations: "
            f"{named(change >= 0.5 * change.max())} was still moving. Do not rely on them; "
            "raise maxiter, or simplify or rescale that term."
        )


def _advice(solution: Solution, sample: Sample, design: Design) -> str:
    """What to do about aliased columns. Leaving out a whole term may change the model."""
    flat = solution.not_estimable[:, : solution.aliased.sum()] != 0
    for direction in flat.T:
        terms = [term for term in design.terms if term.columns and direction[term.slice].any()]
        apart = len({term.columns for term in terms}) == len(terms)
        on_clocks = any(not term.columns.isdisjoint(sample.layout.timescales) for term in terms)
        single = all(len(term.factors) == 1 for term in terms)
        if apart and single and (len(terms) == 3 or (len(terms) == 2 and on_clocks)):
            return (
                f"{some(term.name for term in terms)} share a linear trend, as age, period and "
                "cohort do. The fitted rates and each term's curvature are sound, but the data "
                "cannot say which term the trend belongs to: do not interpret their slopes or "
                "rate ratios one by one."
            )
    if all(
        solution.aliased[t.slice].all() for t in design.terms if solution.aliased[t.slice].any()
    ):
        return "The fit is the same if you take it out of the formula."
    return "The fitted rates are sound. The rest of its term is estimated, and measured against it."


def _empty_levels(unbounded: Bools, sample: Sample, design: Design, exact: bool) -> Iterator[str]:
    """The levels without events, a reference level included, of terms with infinite estimates."""
    for term in design.terms:
        columns = sorted(term.columns)
        if not unbounded[term.slice].any():
            continue
        if any(c in sample.layout.timescales for c in columns):
            yield from _bands_without_events(term, sample, exact)
            continue
        single = [level for column in columns for level in _without_events(sample, [column])]
        yield from single or _without_events(sample, columns)


def _bands_without_events(term: Term, sample: Sample, exact: bool) -> Iterator[str]:
    rows = np.flatnonzero(sample.event)
    just_before = 1 - 2 * TIE / np.maximum(sample.duration[rows], 4 * TIE)
    held = replace(sample.starts, data=sample.at(rows, 0.0))
    events = sample.at(rows, just_before) if exact else held
    for factor in term.factors:
        seen = set(np.unique(factor.codes(events, len(rows)))) if factor.levels else set()
        for code, level in enumerate(factor.levels or ()):
            if code not in seen:
                yield f"{factor.name} = {some([level])}"


def _without_events(sample: Sample, columns: list[str]) -> list[str]:
    codes, first = distinct([sample.data[name] for name in columns], sample.size)
    measured = any(sample.data[name].dtype.kind in "fiu" for name in columns)
    # Most values of a measurement have no events, and that is harmless.
    if len(first) > (min(12, max(2, sample.size // 3)) if measured else _MOST_LEVELS):
        return []
    empty = first[np.bincount(codes[sample.event], minlength=len(first)) == 0]
    return [
        " and ".join(f"{name} = {some([sample.data[name].iloc[row]])}" for name in columns)
        for row in empty
    ]


def time_fixed_warning(
    sample: Sample, columns: Collection[str], in_offset: Collection[str] = ()
) -> str | None:
    """A warning of a covariate that varies with time, though a prediction would keep it fixed."""
    if not (np.diff(sample.persons) == 0).any():
        return None
    return _follows_transitions(sample, columns) or _follows_timescale(sample, columns, in_offset)


def _follows_timescale(
    sample: Sample, columns: Collection[str], in_offset: Collection[str]
) -> str | None:
    data, layout = sample.data.iloc[:_RECORDS_TRIED], sample.layout
    same = np.diff(sample.persons[:_RECORDS_TRIED]) == 0
    updated = {"lex_state", *JOINT, *layout.timescales, *layout.counts, *layout.processes}
    where = f"In the fit of {sample.outcome}"
    for name in sorted(set(columns) - updated):
        if "lex_target" in data:  # The copies of a record may differ, and are not its future.
            same = same & (_changes(data["lex_target"]) == 0)
        if not _changes(data[name])[same].any():
            continue
        if name in in_offset:
            return (
                f"{where}, the offset reads {name!r}, which changes during follow-up, but a "
                "prediction holds it at its value in the start row. Write the offset as an "
                "expression of the clocks; for population rates, use the fitted ratio times a "
                "ms.hazards.RateTable."
            )
        for timescale in layout.timescales:
            if _follows(data[name], data[timescale].to_numpy(dtype=float), same):
                return (
                    f"{where}, {name!r} follows the clock {timescale!r}, but a prediction holds "
                    "it at its value in the start row. To let it run, write it in the formula, as "
                    f"in I({timescale} ** 2) or band({timescale}, ...)."
                )
    return None


def _follows(column: pd.Series, clock: Floats, same: Bools) -> bool:
    """Whether a column is a function of the clock, for all persons or within groups of them."""
    within = _changes(column)[same]
    # In order of the clock, it changes far less than along persons' lives.
    many = np.count_nonzero(within) >= 10
    if many and _changes(column.take(np.argsort(clock))).sum() < within.sum() / 5:
        return True
    # Or all who reach one time with one value go on to the same new value.
    codes = pd.factorize(column)[0]
    moves = pd.DataFrame({"at": clock[1:].round(6), "old": codes[:-1], "new": codes[1:]})[same]
    groups = moves.assign(changed=within > 0).groupby(["at", "old"])
    found = groups.agg(size=("new", "size"), ways=("new", "nunique"), changes=("changed", "sum"))
    shared = found[found["size"] > 1]
    agreed = shared.changes[shared.ways == 1].sum()
    return bool(agreed >= max(6, 0.9 * shared.changes.sum(), 0.1 * np.count_nonzero(within)))


def _changes(column: pd.Series) -> Floats:
    """The size of the change from each value to the next; for labels, 1 or 0."""
    if column.dtype.kind in "fiu":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        sizes = np.nan_to_num(np.abs(np.diff(values)))
        # A difference of clocks, such as the year of birth, is constant only up to rounding.
        return np.where(sizes > 1e-11 * np.abs(values[1:]), sizes, 0)
    coded = isinstance(column.dtype, pd.CategoricalDtype)
    return (np.diff(column.array.codes if coded else pd.factorize(column)[0]) != 0).astype(float)


def _follows_transitions(sample: Sample, columns: Collection[str]) -> str | None:
    """A warning of columns that change at transitions and at no other time."""
    layout, state = sample.layout, sample.data["lex_state"].cat.codes.to_numpy()
    same = np.diff(sample.persons) == 0
    moved = same & (sample.event[:-1] | (np.diff(state) != 0))
    if not moved.any():
        return None
    updated = {"lex_state", *JOINT, *layout.timescales, *layout.counts, *layout.processes}
    changing = []
    for name in sorted(set(columns) - updated):
        changed = same & (np.diff(pd.factorize(sample.data[name])[0]) != 0)
        if changed.any() and moved[changed].all():
            changing.append(name)
    if not changing:
        return None
    return (
        f"In the fit of {sample.outcome}, {some(changing)} changes when a person "
        "makes a transition, but a prediction holds it at its value in the start row. For the "
        "current state use lex_state, and for a number of events a count made by lex.add_counts."
    )
