"""Whether models made of one or several fits have likelihoods that can be compared."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.regression.base._fitted import Fitted, LikelihoodKind
from msmodels.regression.base._model import HazardModel
from msmodels.regression.base._results import HazardResults
from msmodels.regression.base._sample import Sample
from msmodels.regression.panel._visits import Visits
from msmodels.regression.poisson._grouped import Counts
from msmodels.regression.poisson._subsample import Subsample

#: An origin, and the destinations that count as its event. With no origin, what is modelled.
Outcome = tuple[State, frozenset[State]]


@dataclass(frozen=True, eq=False)
class Piece:
    """The records with which one fit models one outcome."""

    fitted: Fitted
    model: HazardModel
    rows: Ints

    @property
    def sample(self) -> Sample:
        return self.model._sample

    def follow_up(self) -> Floats:
        """Sums that tell follow-up apart, whatever its order, ids and splitting."""
        sample, rows = self.sample, self.rows
        weights = 1.0 if sample.weights is None else sample.weights[rows]
        time = np.bincount(sample.persons[rows], sample.duration[rows] * weights)
        events = np.bincount(sample.persons[rows], sample.counts[rows] * weights)
        return np.array([events.sum(), time.sum(), time @ time, time @ events])

    def visits(self) -> dict[object, float]:
        """The time between visits, by what is known of the states at both ends."""
        sample = self.sample
        assert isinstance(sample, Visits)
        space, count = sample.space, len(sample.space.labels)
        known = [
            (frozenset(compress(space.states, meant)), bool(entries.any()))
            for meant, entries in zip(space.meanings, space.entries, strict=True)
        ]
        before, after = sample.codes
        time = np.bincount(before.astype(np.intp) * count + after, sample.duration)
        found: dict[object, float] = defaultdict(float)
        for cell in np.flatnonzero(time):
            found[known[cell // count], known[cell % count]] += time[cell]
        return found

    def splitting(self) -> Floats:
        """A split fit's likelihood holds the log length of each record with an event."""
        duration = self.sample.duration[self.rows]
        return np.array([len(duration), duration[self.sample.event[self.rows]].sum()])


@dataclass(frozen=True, eq=False)
class Candidate:
    """One model in a comparison."""

    name: Hashable
    fits: Sequence[HazardResults]
    pieces: dict[Outcome, Piece]

    @classmethod
    def of(cls, name: Hashable, given: Any) -> "Candidate":
        fits = list(given) if isinstance(given, list | tuple) else [given]
        if not fits:
            raise MsmodelsError(f"The model {name!r} is an empty list of fits.")
        pieces: dict[Outcome, Piece] = {}
        covered: set[tuple[State, State]] = set()
        for fit in fits:
            sample = model_of(fit, f"The model {name!r}")._sample
            if twice := covered.intersection(sample.transitions):
                raise MsmodelsError(
                    f"The model {name!r} has more than one fit of {describe(tuple(twice))}. A "
                    "list is one model, with each transition in it once."
                )
            covered.update(sample.transitions)
            for outcome, rows in _outcomes(sample).items():
                if outcome in pieces:
                    raise MsmodelsError(
                        f"The model {name!r} has more than one fit of {describe_outcome(outcome)}. "
                        "A list is one model, with each outcome in it once."
                    )
                pieces[outcome] = Piece(fit._fitted, fit.model, rows)
        return cls(name, fits, pieces)

    @property
    def llf(self) -> float:
        return sum(fit.llf for fit in self.fits)

    @property
    def df(self) -> float:
        return sum(fit._fitted.statistics.df for fit in self.fits)

    @property
    def weighted(self) -> bool:
        return any(fit._fitted.statistics.weighted for fit in self.fits)

    @property
    def penalised(self) -> bool:
        return self.df != sum((~fit._fitted.aliased).sum() for fit in self.fits)


def model_of(fit: Any, subject: str) -> HazardModel:
    """The model behind one of our results, with its records."""
    if not isinstance(fit, HazardResults):
        unfitted = " Call .fit() on it first." if isinstance(fit, HazardModel) else ""
        raise MsmodelsError(
            f"{subject} must be a result of ms.poisson, ms.cox, ms.parametric or ms.panel, not a "
            f"{type(fit).__name__}.{unfitted}"
        )
    if not isinstance(getattr(fit.model, "_sample", None), Sample):
        raise MsmodelsError(
            f"{subject} does not hold its records, which this needs. Fit it again to a Lexis."
        )
    if isinstance(fit.model._sample, Subsample):
        raise MsmodelsError(
            f"{subject} was fitted to partitioned follow-up, and this needs the records to check "
            "that fits are comparable. Use each fit's llf and aic or wald_test_terms(), or fit to "
            "lex.collect()."
        )
    return fit.model


def _outcomes(sample: Sample) -> dict[Outcome, Ints]:
    def rows(column: str, state: State) -> Bools:
        return sample.data[column].isin([state]).to_numpy()

    if isinstance(sample, Visits):  # Models with different transitions explain the same visits.
        return {(None, frozenset(["the visits"])): np.arange(sample.size)}
    if isinstance(sample, Counts):
        origin, target = sample.transitions[0] if sample.transitions else (None, sample.name)
        return {(origin, frozenset([target])): np.arange(sample.size)}
    if sample.stacked:
        return {
            (a, frozenset([b])): np.flatnonzero(rows("lex_state", a) & rows("lex_target", b))
            for a, b in sample.transitions
        }
    return {
        (origin, frozenset(b for a, b in sample.transitions if a == origin)): np.flatnonzero(
            rows("lex_state", origin)
        )
        for origin in dict.fromkeys(a for a, _ in sample.transitions)
    }


def describe_outcome(outcome: Outcome) -> str:
    origin, targets = outcome[0], " or ".join(sorted(map(str, outcome[1])))
    return targets if origin is None else f"{origin} -> {targets}"


def require_comparable(models: Sequence[Candidate]) -> None:
    first = models[0]
    for other in models[1:]:
        if reason := _difference(first, other):
            raise MsmodelsError(
                f"The likelihoods of {first.name!r} and {other.name!r} are not comparable: {reason}"
            )


def _difference(first: Candidate, second: Candidate) -> str | None:
    kinds = [{fit._fitted.likelihood_kind for fit in m.fits} for m in (first, second)]
    for kind in (kinds[0] ^ kinds[1]) & {LikelihoodKind.GROUPED, LikelihoodKind.PANEL}:
        return f"only one has {kind.value}, so they are of different data."
    if first.pieces.keys() != second.pieces.keys():
        one, other = (", ".join(map(describe_outcome, m.pieces)) for m in (first, second))
        return (
            f"they model different transitions ({one}; against {other}), and so different "
            "records or events. Give each model as a list of fits that cover the same transitions."
        )
    for outcome, piece in first.pieces.items():
        if reason := _piece_difference(piece, second.pieces[outcome]):
            return f"for {describe_outcome(outcome)}, {reason}"
    a, b = (sum(fit.model._risk_set_llf() for fit in m.fits) for m in (first, second))
    if not np.isclose(a, b, rtol=1e-10):
        return (
            "their risk sets differ. Cox fits need the same timescale, strata and method for "
            "ties; separate fits of two states match one fit with strata='lex_state'."
        )
    return None


def _piece_difference(one: Piece, other: Piece) -> str | None:
    kind, other_kind = one.fitted.likelihood_kind, other.fitted.likelihood_kind
    if kind is not other_kind:
        remedy = (
            "Compare their predictions instead."
            if LikelihoodKind.PARTIAL in (kind, other_kind)
            else "Fit the Poisson model with exact=True."
        )
        return f"one has {kind.value}, and the other {other_kind.value}. {remedy}"
    source = {LikelihoodKind.GROUPED: "table", LikelihoodKind.PANEL: "table"}.get(kind, "Lexis")
    a, b = one.follow_up(), other.follow_up()
    if not np.allclose(a, b, rtol=1e-9, atol=0):
        return (
            f"they were fitted to different records or weights ({a[0]:,.6g} events in "
            f"{a[1]:,.6g} time at risk; against {b[0]:,.6g} in {b[1]:,.6g}). Fit both to one "
            f"{source}, with any records that have missing values taken out first."
        )
    if kind is LikelihoodKind.PANEL:
        ours, theirs = one.visits(), other.visits()
        if ours.keys() != theirs.keys() or not all(np.isclose(ours[k], theirs[k]) for k in ours):
            return "they see different states. Give both the same state, exact and censored."
    split = kind is LikelihoodKind.SPLIT
    if split and not np.allclose(one.splitting(), other.splitting(), 1e-9, 0):
        return (
            "they were fitted to different records, split in different ways. Fit both to one "
            "split Lexis, or with exact=True."
        )
    return None
