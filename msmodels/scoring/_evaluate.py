"""``ms.evaluate`` and ``ms.cross_validate``: one fold of ready fits, or several of new ones."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmodels._messages import collected_warnings, some, warn
from msmodels.diagnostics._twins import columns_read
from msmodels.empirical._increments import weighted
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records, unstack
from msmodels.lexis.records._frame import firsts, take
from msmodels.lexis.records._persons import by_person, person_sets
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics.inference._intervals import level
from msmodels.numerics.parallel._chunks import Executor, Rng, map_chunks, root_seed, stream
from msmodels.reporting._groups import By, Groups, members
from msmodels.scoring._models import About, Candidate, Move, Risks, observed_moves
from msmodels.scoring._outcomes import Outcomes, censoring_clock, scoring_times
from msmodels.scoring._results import Estimates, Evaluation
from msmodels.scoring._scores import Score, auc, brier


def evaluate(
    models: Mapping[Any, Any],
    lex: Lexis,
    times: ArrayLike | None = None,
    censoring_by: By = None,
    *,
    weights: str | ArrayLike | None = None,
    ci: float = 0.95,
    rng: Rng = None,
    executor: Executor | None = None,
) -> Evaluation:
    """Score models on any records, above all on persons that they were not fitted to.

    It warns if follow-up ends by a clock that the rates depend on.

    Parameters
    ----------
    models : dict
        By name: a fit, a list of fits, a `MultiStateModel` or its ``{from_state: {to_state:
        transition}}``. Another library's fit may stand alone if the records have one transition.
    lex : Lexis
        The follow-up to score on, split or not.
    times : array_like, optional
        Times since each person's entry. With them, the probabilities predicted from each
        person's first record get Brier scores and AUCs, so a model needs every transition.
    censoring_by : str or list of str, optional
        Columns on which censoring depends. Each group of persons, by their values at entry, gets
        its own reverse Kaplan-Meier curve.
    weights : str or array_like, optional
        Sampling weights, the same in all of a person's records.
    ci : float
        The level of the limits, which take the models as given.
    rng : int or numpy.random.Generator, optional
        For models that cannot be solved, and are simulated.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to predict.

    Returns
    -------
    Evaluation
        With ``loglike``, ``brier``, ``auc``, ``difference()``, ``to_frame()`` and ``plot()``.

    Examples
    --------
    >>> import msmodels as ms
    >>> people = {"years": [1, 3, 4, 4], "end": ["Dead", "Dead", "Well", "Well"]}
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    >>> model = ms.MultiStateModel({"Well": {"Dead": 0.1}})
    >>> ms.evaluate({"Tenth": model}, lex).loglike.round(3).tolist()  # 2 log(0.1) - 1.2
    [-5.805]
    """
    _check_names(models, "a fit, a list of fits or a MultiStateModel")
    cohort = _Cohort.read(lex, times, censoring_by, weights, ci)
    seed, answers = root_seed(rng), {}
    for name, model in models.items():
        with About(f"Model {name!r}"):
            answers[name] = [_answer(model, cohort.lex, cohort.moves, cohort.times, seed, executor)]
            _warn_of_censoring(cohort, answers[name])
    return _scored(cohort, answers, [np.arange(len(cohort.weight))])


def cross_validate(
    models: Mapping[Any, Callable[[Lexis], Any]],
    lex: Lexis,
    folds: int | str = 5,
    times: ArrayLike | None = None,
    rng: Rng = None,
    executor: Executor | None = None,
    *,
    censoring_by: By = None,
    weights: str | ArrayLike | None = None,
    ci: float = 0.95,
) -> Evaluation:
    """Score each fold of the persons by models that were fitted to the other folds.

    Log-likelihoods are summed. Brier scores and AUCs are averaged over the folds, with one
    censoring curve from all the persons.

    Parameters
    ----------
    models : dict
        By name, a function from the training `Lexis` to a model as :func:`evaluate` takes it.
        Choose knots and anything else within it, so that the held-out persons have no say.
    lex : Lexis
    folds : int or str
        The number of random folds, or a column that gives each person's fold, such as a centre.
    times, censoring_by, weights, ci
        As in :func:`evaluate`. The weights are for scoring; the functions weight their own fits.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same result on any executor.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run; by default here, one fit after another.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> import msmodels as ms
    >>> ageing = ms.MultiStateModel({"Alive": {"Dead": lambda f: f["t"] / 20}}, ["t"])
    >>> lex = ageing.simulate({"lex_state": "Alive", "t": 0}, 10, n=300, rng=1)
    >>> models = {"Constant": lambda train: ms.poisson("1", train).fit(),
    ...           "Trend": lambda train: ms.poisson("t", train).fit()}
    >>> ms.cross_validate(models, lex, rng=1).loglike.idxmax()
    'Trend'
    """
    _check_names(models, "a function from a Lexis to a model")
    for name, function in models.items():
        if not callable(function):
            raise MsmodelsError(
                f"Model {name!r} must be a function that fits it anew to each training Lexis, as "
                "in lambda train: ms.poisson(formula, train).fit(). ms.evaluate scores ready fits."
            )
    cohort, seed = _Cohort.read(lex, times, censoring_by, weights, ci), root_seed(rng)
    names, fold = _folds(cohort.lex, folds, seed)
    work = partial(_held_out, lex, fold, cohort.moves, cohort.times, seed)
    tasks = [
        (function, number, f"Model {name!r}, with fold {label} held out")
        for name, function in models.items()
        for number, label in enumerate(names)
    ]
    results = list(map_chunks(work, tasks, executor, label="Cross-validating"))
    answers = {}
    for number, name in enumerate(models):
        own = results[number * len(names) : (number + 1) * len(names)]
        answers[name] = [answer for answer, _ in own]
        warned = [messages for _, messages in own if messages]
        for message in warned[0] if warned else ():
            warn(f"{message} ({len(warned)} of the {len(names)} folds gave warnings.)")
        with About(f"Model {name!r}"):
            _warn_of_censoring(cohort, answers[name])
    return _scored(cohort, answers, members(fold, len(names)))


@dataclass(frozen=True)
class _Cohort:
    """The persons to score on, and the checked options."""

    lex: Lexis
    moves: list[Move]
    times: Floats | None
    weight: Floats
    #: Of censoring.
    groups: Groups
    group: Ints
    ci: float

    @classmethod
    def read(
        cls, lex: Lexis, times: Any, censoring_by: By, weights: ArrayLike | None, ci: float
    ) -> "_Cohort":
        weight = weighted(lex, Records.of(checked(lex)._records), weights)[1]
        weight, lex = weight[unstack(lex._records)[1]], lex._unstacked()
        entries = np.flatnonzero(firsts(lex._records.persons()))
        at = None if times is None else scoring_times(times, lex)
        groups = Groups.of(lex.data, censoring_by, rows=entries)
        weight = by_person(lex._records, weight, "weights")
        return cls(lex, observed_moves(lex), at, weight, *groups, level(ci))


@dataclass(frozen=True)
class _Answer:
    """What one model says of the persons of one fold."""

    loglike: Floats
    events: frozenset[tuple[State, frozenset[State]]]
    risks: Risks | None = None
    absorbing: tuple[State, ...] = ()
    #: The columns that its rates read.
    columns: frozenset[str] = frozenset()


def _check_names(models: object, value: str) -> None:
    if not isinstance(models, Mapping) or not models:
        raise MsmodelsError(f"models must be a dict that maps each name to {value}.")


def _answer(
    given: Any,
    lex: Lexis,
    moves: list[Move],
    times: Floats | None,
    seed: int,
    executor: Executor | None = None,
) -> _Answer:
    candidate = Candidate(given, lex, moves)
    if times is None:
        candidate.check_states()  # with times, any state that it lacks is refused
        return _Answer(candidate.loglike(), candidate.events)
    risks, model = candidate.risks(times, seed, executor), candidate.model
    absorbing, read = model._graph.absorbing, columns_read(model)
    return _Answer(candidate.loglike(), candidate.events, risks, absorbing, read)


def _folds(lex: Lexis, folds: int | str, seed: int) -> tuple[list[str], Ints]:
    """The folds' names, and each person's fold."""
    persons = int(lex._records.persons()[-1]) + 1
    if isinstance(folds, str):
        groups, fold = person_sets(lex._records, folds, "folds")
        if len(groups) < 2:
            raise MsmodelsError(f"The column of folds {folds!r} needs at least two values.")
        return [some([key]) for key in groups.keys[folds]], fold
    if not isinstance(folds, Integral) or not 2 <= folds <= persons:
        raise MsmodelsError(
            f"folds must name a column, or be a whole number from 2 to the {persons:,} persons, "
            f"not {folds!r}."
        )
    return [str(k + 1) for k in range(folds)], stream(seed, 0).permutation(persons) % folds


def _held_out(
    lex: Lexis,
    fold: Ints,
    moves: list[Move],
    times: Floats | None,
    seed: int,
    task: tuple[Callable[[Lexis], Any], int, str],
) -> tuple[_Answer, list[str]]:
    """One fold's answer, and the warnings, which another process could not show."""
    function, number, subject = task
    held = fold[lex._records.persons()] == number
    with collected_warnings() as messages, About(subject):
        model, test = function(_subset(lex, ~held)), _subset(lex, held)._unstacked()
        answer = _answer(model, test, moves, times, root_seed(stream(seed, 1, number)))
    return answer, list(map(str, messages))


def _subset(lex: Lexis, kept: Bools) -> Lexis:
    return Lexis._from_records(take(lex.data, np.flatnonzero(kept)), lex._layout)


def _warn_of_censoring(cohort: _Cohort, answers: list[_Answer]) -> None:
    if cohort.times is None:
        return
    columns, absorbing = answers[0].columns, answers[0].absorbing
    if clock := censoring_clock(cohort.lex, columns, absorbing, cohort.times[-1], cohort.group):
        warn(
            f"Follow-up ends by the clock {clock!r}, and the rates depend on it too, so early "
            "entrants stand in for later ones at another risk, which biases Brier scores and "
            f"AUCs. Score the persons who could be followed for {cohort.times[-1]:g}, or give "
            f"censoring_by= bands of {clock!r} at entry."
        )


def _scored(
    cohort: _Cohort, answers: Mapping[Hashable, list[_Answer]], folds: list[Ints]
) -> Evaluation:
    _warn_of_other_events(answers)
    order, weight = np.argsort(np.concatenate(folds)), cohort.weight
    each = np.array([np.concatenate([x.loglike for x in own])[order] for own in answers.values()])
    each = np.where(weight > 0, each, 0.0)
    totals = each @ weight
    with np.errstate(invalid="ignore"):
        influence = weight * (each - totals[:, None] / weight.sum())
    scores, states = {"loglike": Estimates.of(totals, influence)}, []
    if cohort.times is not None:
        every = [one for own in answers.values() for one in own]
        known = dict.fromkeys(state for one in every if one.risks for state in one.risks.prob)
        states = [state for state in dict.fromkeys([*cohort.lex.states, *known]) if state in known]
        scores |= _by_state_and_time(cohort, list(answers.values()), folds, states)
    times = np.empty(0) if cohort.times is None else cohort.times
    return Evaluation(cohort.ci, list(answers), states, times, scores, len(weight), len(folds))


def _warn_of_other_events(answers: Mapping[Hashable, list[_Answer]]) -> None:
    kinds: dict[object, Hashable] = {}
    for name, own in answers.items():
        if not np.isnan(own[0].loglike).all():
            kinds.setdefault(frozenset().union(*(one.events for one in own)), name)
    if len(kinds) > 1:
        warn(
            f"The models {some(kinds.values())} are not for the same transitions. Each "
            "log-likelihood is over the model's own, so they cannot be compared."
        )


def _by_state_and_time(
    cohort: _Cohort, answers: list[list[_Answer]], folds: list[Ints], states: list[State]
) -> dict[str, Estimates]:
    assert cohort.times is not None
    lex, weight = cohort.lex, cohort.weight
    every = [one for own in answers for one in own]
    transient = {k for x in every if x.risks for k in x.risks.prob if k not in x.absorbing}
    outcomes = Outcomes(lex, set(states) - transient, weight, cohort.groups, cohort.group)
    counted = [rows for rows in folds if weight[rows].any()]
    cells: dict[tuple[int, int], tuple[Estimates, Estimates]] = {}
    for j, time in enumerate(cohort.times):
        outcome = outcomes.at(time)
        for i, state in enumerate(states):
            case = outcome.state == (lex.states.index(state) if state in lex.states else -1)
            briers, aucs = [], []
            for own in answers:
                risk, noise = _risk(own, folds, state, j)
                briers.append(brier((case - risk) ** 2 - noise, outcome, weight, counted))
                aucs.append(auc(risk, case, outcome, counted))
            cells[i, j] = _estimates(briers), _estimates(aucs)
    columns = zip(*(cells[key] for key in sorted(cells)), strict=True)
    return dict(zip(("brier", "auc"), map(Estimates.stack, columns), strict=True))


def _risk(answers: list[_Answer], folds: list[Ints], state: State, time: int) -> Floats:
    """Each person's risk, and what its simulation is expected to add to their squared error."""
    values = np.zeros((2, sum(map(len, folds))))
    for answer, rows in zip(answers, folds, strict=True):
        if answer.risks and state in answer.risks.prob:
            risk = answer.risks.prob[state][:, time]
            values[:, rows] = risk, risk * (1 - risk) / (answer.risks.lives - 1)
    return values


def _estimates(scores: Sequence[Score]) -> Estimates:
    return Estimates.of(*(np.array(values) for values in zip(*scores, strict=True)))
