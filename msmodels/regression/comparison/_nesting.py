"""Whether one model contains another.

Both designs are evaluated at the same moments of the same persons' follow-up. The models nest
if the large design spans every column of the small one there.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.regression.base._fitted import Fitted, LikelihoodKind
from msmodels.regression.base._sample import GOLDEN, Sample
from msmodels.regression.comparison._comparable import Candidate, Piece, describe_outcome
from msmodels.regression.panel._fitted import PanelFit
from msmodels.regression.panel._visits import Visits
from msmodels.regression.poisson._grouped import Counts

Pair = tuple[State, State]

_FEWEST_MOMENTS, _MOST_MOMENTS = 2_000, 20_000
_TOLERANCE = 1e-7


class _Moments(NamedTuple):
    """Moments of follow-up: records of a fit's sample, and shares of their lengths."""

    rows: Ints
    shares: Floats


def why_not_nested(small: Candidate, large: Candidate) -> str | None:
    """The reason, or None if they nest. The models must be comparable."""
    if reason := _forms_differ(small, large):
        return reason
    inner, outer, baselines = [], [], []
    for piece, other, transition in _rates(small, large):
        here, there = _common_moments(piece, other)
        narrow, narrow_offset = _predictors(small, piece, here, transition)
        wide, wide_offset = _predictors(large, other, there, transition)
        inner.append(np.column_stack([narrow, narrow_offset - wide_offset]))
        outer.append(np.hstack([wide, _absorbed_time(large, other, there, piece.fitted.exact)]))
        baselines.append(_baseline_numbers(large, other, there))
    outside = _outside_span(np.vstack(inner), np.vstack(outer), np.concatenate(baselines))
    if not outside.any():
        return None
    designs = [fit._fitted.design for fit in small.fits]
    names = [t.name for d in designs for t in d.terms for _ in d.names[t.slice]] + ["offset"]
    terms = list(dict.fromkeys(names[i] for i in np.flatnonzero(outside)))
    splines = any("Ns(" in term or "Ps(" in term for term in terms)
    advice = " (splines with different knots do not nest: pass the same knots=)" * splines
    return f"no combination of the large model's terms gives {some(terms)}{advice}"


def _rates(small: Candidate, large: Candidate) -> Iterator[tuple[Piece, Piece, Pair | None]]:
    """The pieces of both models for each rate. A panel fit's piece has one for each transition."""
    for outcome, piece in small.pieces.items():
        for pair in piece.fitted.transitions if isinstance(piece.fitted, PanelFit) else [None]:
            yield piece, large.pieces[outcome], pair


def _forms_differ(small: Candidate, large: Candidate) -> str | None:
    shapes: dict[str, str | None] = {}
    for outcome, piece in small.pieces.items():
        inner, outer = piece.fitted, large.pieces[outcome].fitted
        if reason := outer.why_not_special_case(inner):
            return f"for {describe_outcome(outcome)}, {reason}"
        # Constant rates all have a sigma of 1.
        shape = inner.key if _has_ancillary(inner) else None
        if _has_ancillary(outer) and shapes.setdefault(outer.key, shape) != shape:
            return "it gives several transitions their own sigma, which the large one shares"
    return None


def _has_ancillary(fitted: Fitted) -> bool:
    return len(fitted.params) > len(fitted.design.names)


def _common_moments(one: Piece, other: Piece) -> tuple[_Moments, _Moments]:
    ours, theirs = _spread(one), _spread(other)
    there, here = _find(ours, one, other), _find(theirs, other, one)
    return (
        _Moments(np.r_[ours.rows, here.rows], np.r_[ours.shares, here.shares]),
        _Moments(np.r_[there.rows, theirs.rows], np.r_[there.shares, theirs.shares]),
    )


def _spread(piece: Piece) -> _Moments:
    """Moments all over the follow-up, and in the records with events."""
    sample = piece.sample
    rows = piece.rows[sample.duration[piece.rows] > 1e-7 * sample.duration.max()]
    chosen = [part[:: 1 + len(part) // _MOST_MOMENTS] for part in (rows, rows[sample.event[rows]])]
    rows = np.concatenate(chosen)
    rows = np.resize(rows, max(len(rows), _FEWEST_MOMENTS * bool(len(rows))))
    return _Moments(rows, 0.01 + 0.98 * (GOLDEN * np.arange(len(rows)) % 1))


def _find(moments: _Moments, source: Piece, target: Piece) -> _Moments:
    """The same moments among another fit's records, which may be split or ordered otherwise."""
    here, there = source.sample, target.sample
    if isinstance(here, Counts | Visits):
        return _Moments(_same_rows(here, there)[moments.rows], moments.shares)
    timescales = [
        name
        for name, restart in here.layout.timescales.items()
        if restart is None and name in there.layout.timescales
    ]
    unmatched = MsmodelsError(
        "The two models' records cannot be matched by id and time, so their nesting cannot be "
        "checked. Fit both to the same Lexis."
    )
    if not timescales:
        raise unmatched
    codes, ids = pd.factorize(there.data["lex_id"].iloc[target.rows])
    starts = there.data[timescales[0]].to_numpy(dtype=float)
    records = pd.DataFrame({"id": codes, "time": starts[target.rows], "row": target.rows})
    frame = here.at(moments.rows, moments.shares)
    wanted = pd.DataFrame({"id": ids.get_indexer(frame["lex_id"]), "time": frame[timescales[0]]})
    wanted = wanted.sort_values("time")
    found = pd.merge_asof(wanted, records.sort_values("time"), on="time", by="id")
    found = found.set_axis(wanted.index).sort_index()
    if found["row"].isna().any():
        raise unmatched
    rows = found["row"].to_numpy(dtype=np.intp)
    shares = (found["time"].to_numpy() - starts[rows]) / there.duration[rows]
    if (shares > 1 + 1e-3).any():
        raise unmatched
    return _Moments(rows, shares)


def _same_rows(here: Sample, there: Sample) -> Ints:
    """Cells and intervals are never split, so each is found by its label and its number there."""
    ids = [one.data["lex_id"] for one in (here, there)]
    ours, theirs = (
        pd.MultiIndex.from_arrays([x, x.groupby(x, observed=True).cumcount()]) for x in ids
    )
    rows = theirs.get_indexer(ours)
    if (rows < 0).any() or not np.allclose(here.duration, there.duration[rows], 1e-9, 0):
        raise MsmodelsError(
            "The two models' rows cannot be matched, so their nesting cannot be checked. Fit both "
            "to the same table."
        )
    return rows


def _predictors(
    model: Candidate, piece: Piece, moments: _Moments, transition: Pair | None
) -> tuple[Floats, Floats]:
    """The whole model's design and offset at these moments; other fits' columns are 0."""
    fitted, size = piece.fitted, len(moments.rows)
    rows = piece.sample.at(moments.rows, moments.shares if fitted.exact else 0.0)
    frame = rows if fitted.exact else replace(piece.sample.starts, data=rows)
    own = fitted.only(*transition) if transition and isinstance(fitted, PanelFit) else fitted
    blocks = [np.zeros((size, len(fit._fitted.design.names))) for fit in model.fits]
    block = blocks[[fit._fitted for fit in model.fits].index(fitted)]
    for term in own.design.terms:
        term.fill(frame, size, block[:, term.slice])
    if fitted.offset is None:
        return np.hstack(blocks), np.zeros(size)
    if fitted.offset.known:
        return np.hstack(blocks), fitted.offset.values(frame, size)
    assert piece.sample.offset is not None
    return np.hstack(blocks), piece.sample.offset[moments.rows]


def _absorbed_time(model: Candidate, piece: Piece, moments: _Moments, running: bool) -> Floats:
    """For each fit, its timescale if a Cox baseline absorbs that: age at entry is then age."""
    fitted, times = piece.fitted, np.zeros((len(moments.rows), len(model.fits)))
    if fitted.likelihood_kind is LikelihoodKind.PARTIAL and (running or fitted.exact):
        number = [fit._fitted for fit in model.fits].index(fitted)
        times[:, number] = piece.sample.at(*moments)[fitted.timescales[0]]
    return times


def _baseline_numbers(model: Candidate, piece: Piece, moments: _Moments) -> Ints:
    """Which Cox baseline each moment belongs to, or -1."""
    if (codes := piece.model._baseline_codes()) is None:
        return np.full(len(moments.rows), -1)
    number = [fit._fitted for fit in model.fits].index(piece.fitted)
    return codes[moments.rows] * len(model.fits) + number


def _outside_span(inner: Floats, outer: Floats, baselines: Ints) -> Bools:
    """Which inner columns the outer ones do not span. A Cox baseline absorbs any constant."""
    both = np.hstack([outer, inner])
    sizes = np.linalg.norm(both, axis=0)
    both /= np.where(sizes > 0, sizes, 1.0)
    _, first, place = np.unique(baselines, return_index=True, return_inverse=True)
    both -= both[first[place]] * (baselines >= 0)[:, None]
    reduced = np.asarray(np.linalg.qr(both, mode="r"))
    outer, inner = reduced[:, : outer.shape[1]], reduced[:, outer.shape[1] :]
    if outer.size:
        vectors, values, _ = linalg.svd(outer, full_matrices=False)
        basis = vectors[:, values > 1e-11]
        inner = inner - basis @ (basis.T @ inner)
    return np.linalg.norm(inner, axis=0) > _TOLERANCE
