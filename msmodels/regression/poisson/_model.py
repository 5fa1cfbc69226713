"""``ms.poisson``: choose the records, link and offset, build the design, and fit.

statsmodels' GLM gives the split fit's numbers too, but more slowly and from the whole design at
once, and it has no continuous-time likelihood.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, issparse, vstack

from msmodels._messages import collected_warnings, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.formula._design import UNKNOWN_OFFSET, Design, Offset
from msmodels.formula._parse import formula_columns
from msmodels.inputs._caller import callers_variables
from msmodels.lexis.partitions._partitions import refuse_array
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._newton import DECREMENT, Evaluation
from msmodels.numerics.inference._sandwich import sum_by_cluster
from msmodels.numerics.parallel._chunks import Executor
from msmodels.regression.base._fitted import Extra, TransitionCheck
from msmodels.regression.base._model import (
    HazardModel,
    build_design,
    known_columns,
    optional_columns,
    refuse_outcomes,
)
from msmodels.regression.base._offset import offset_formulas, read_offset
from msmodels.regression.base._options import MAXITER, Groups, require_clusters
from msmodels.regression.base._sample import Sample, WeightedRecords, select
from msmodels.regression.poisson._excess import excess_events, warn_of_no_excess
from msmodels.regression.poisson._fitted import LINKS, Link, PoissonFit
from msmodels.regression.poisson._grouped import (
    Counts,
    as_counts_table,
    layout_of,
    read_counts,
    refuse_plain_table,
)
from msmodels.regression.poisson._likelihood import Chunk, Plan, PoissonLikelihood
from msmodels.regression.poisson._maximise import Search, search_for
from msmodels.regression.poisson._penalty import penalties
from msmodels.regression.poisson._population import Population, PopulationFit
from msmodels.regression.poisson._population_results import PopulationResults
from msmodels.regression.poisson._predictor import Predictor
from msmodels.regression.poisson._results import PoissonResults
from msmodels.regression.poisson._split_check import SplitCheck
from msmodels.regression.poisson._subsample import Subsample, select_by_partition

#: Records in a chunk at least, and in the pilot sample, with time-varying terms and without.
_CHUNK = {True: 2**14, False: 2**17}
_LARGEST_CHUNK, _CHUNKS = 2**17, 8
_PILOT = {True: 1000, False: 4000}
_LARGE_PILOT = 8000


def poisson(
    formula: str,
    lex: Any,
    from_state: Any = None,
    to_state: Any = None,
    link: str = "log",
    weights: Any = None,
    offset: Any = None,
    exact: bool | None = None,
    missing: str = "raise",
    *,
    background: Any = None,
    transitions: Any = None,
    events: Any = None,
    exposure: Any = None,
    timescales: Any = None,
) -> "PoissonModel":
    """A model for transition rates that depend on any timescales and covariates.

    Parameters
    ----------
    formula : str
        The right-hand side only, such as ``"Ns(Age, n_knots=5) + sex"``. It sees the columns of
        ``lex``, the caller's variables, `Ns`, `Ps`, ``band``, ``np`` and patsy's functions.
    lex : Lexis or table
        The follow-up, or with ``events`` a table of grouped counts.
    from_state, to_state : label or list of labels, optional
        The transitions to model. By default, all into absorbing states. Tell several origins
        apart with ``lex_state`` in the formula, and several destinations with ``transitions``.
    link : {"log", "identity"}
        Whether the terms multiply the rate or add to it.
    weights : str or array_like, optional
        Sampling weights. They bring errors clustered by person.
    offset : str, float, array_like, RateTable or DataFrame, optional
        A known part of the log rate (with the identity link, of the rate): a column, an
        expression or values. Time at risk is accounted for already. Or a population's rates, as
        in `smr`: the rate is then theirs times ``exp(terms)``, which is the SMR.
    exact : bool, optional
        Whether terms follow the timescales along each record, or keep their values at its
        start. By default they keep them only if ``lex`` has been split.
    missing : {"raise", "drop"}
        What to do about records with a missing value in a column that the model uses.
    background : RateTable or DataFrame, optional
        A population's rates, as in `smr`. The rate is then theirs plus ``exp(terms)``, which is
        the excess. A table follows the timescales within split records too.
    transitions : list of (from, to), optional
        In place of ``from_state`` and ``to_state``: one joint fit of exactly these pairs, each with
        its own copy of the records at risk. The factor ``lex_transition`` tells them apart.
    events, exposure : str or array_like, optional
        For grouped counts, with a plain table in place of ``lex``: each row's number of events and
        its time at risk. ``from_state`` and ``to_state`` may then name their transition.
    timescales : str or list of str, optional
        The columns of that table which are clocks, at the midpoints of the cells or as intervals.

    Returns
    -------
    PoissonModel
        Call its ``fit`` method.

    Examples
    --------
    >>> import msmodels as ms, pandas as pd
    >>> data = pd.DataFrame({"t": [2, 3, 1, 3], "to": list("DHDD"), "group": list("aabb")})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.poisson("group", lex).fit().params.round(3)
    Intercept    -1.609
    group[T.b]    0.916
    dtype: float64
    """
    env = callers_variables()
    if link not in tuple(LINKS):
        raise unknown("link", link, LINKS)
    if not isinstance(exact, bool | np.bool_ | None):
        raise MsmodelsError(f"exact must be True, False or None, not {exact!r}.")
    grouped = any(option is not None for option in (events, exposure, timescales))
    if grouped:
        for_records = {"weights": weights, "exact": exact, "transitions": transitions}
        lex, exact = as_counts_table(lex, events, exposure, **for_records), False
        available, records = list(lex.columns), FollowUp(lex, layout_of(timescales))
        choose: Callable[..., Sample] = partial(read_counts, spec=(events, exposure, timescales))
    else:
        refuse_plain_table(lex)
        available, exact = known_columns(lex), not lex.breaks if exact is None else bool(exact)
        records = lex._prototypes._records
        choose = select if lex._partitions is None else select_by_partition
    population = Population.read(records, offset, background, link)
    table, offset = (offset, None) if population and background is None else (background, offset)
    formulas = [formula, *offset_formulas(offset, available)]
    columns = [name for one in formulas for name in formula_columns(one, available)]
    columns += population.columns if population else []
    refuse_outcomes(columns)
    # An offset of the log time at risk has a clearer message of its own, below.
    with collected_warnings() as about_columns:
        sample = choose(
            lex,
            from_state,
            to_state,
            columns=columns,
            optional=optional_columns(available, *formulas)
            - set(population.columns if population else ()),
            weights=weights,
            offset=None if isinstance(offset, str) else offset,
            missing=missing,
            pairs=transitions,
        )
    if population:
        population.check(sample, table)
    design = build_design(formula, sample, env, exact=exact)
    if not design.names:
        raise MsmodelsError(f"The formula {formula!r} has nothing to estimate. Use '1'.")
    penalties(design)
    sample, known, label = read_offset(offset, sample, env, exact, "ms.poisson")
    for message in about_columns:
        warn(message)
    return PoissonModel(formula, sample, design, LINKS[link], exact, known, label, population)


class PoissonModel(HazardModel):
    """A Poisson model and its records, made by :func:`msmodels.poisson`.

    Examples
    --------
    >>> import msmodels as ms, pandas as pd
    >>> data = pd.DataFrame({"t": [2, 3, 1, 3], "to": list("DHDD")})
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.poisson("1", lex)
    <PoissonModel of H -> D ~ 1: 3 events; call .fit()>
    """

    def __init__(
        self,
        formula: str,
        sample: Sample,
        design: Design,
        link: Link,
        exact: bool,
        offset: Offset | None,
        offset_label: str,
        population: Population | None = None,
    ) -> None:
        super().__init__(formula, sample, design)
        self._link, self._exact = link, exact
        self._offset, self._offset_label = offset, offset_label
        self._population = population
        #: That of the latest fit, so that `loglike` integrates as the fit did.
        self._plan: Plan | None = None

    def fit(
        self,
        cov_type: str = "nonrobust",
        *,
        start_params: ArrayLike | None = None,
        maxiter: int = MAXITER,
        tol: float = DECREMENT,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        disp: bool = False,
        executor: Executor | None = None,
    ) -> PoissonResults:
        """Maximise the likelihood.

        Parameters
        ----------
        cov_type : {"nonrobust", "cluster"}
            ``"cluster"`` gives sandwich errors, by person unless there are ``groups``, with no
            small-sample factor. A weighted fit always has them.
        start_params : array_like or pandas.Series, optional
            Where Newton's method starts. As in statsmodels, they may be the first argument.
        maxiter : int
            The most steps that it takes. A fit that needs more warns, and is not ``converged``.
        tol : float
            It stops after a step whose squared length, in standard errors, is below this.
        groups : str or array_like, optional
            The clusters, such as families or centres: a column, an expression, or a value for
            each record. They imply ``cov_type="cluster"``.
        cov_kwds : dict, optional
            statsmodels' spelling of the same: ``{"groups": ...}``.
        disp : bool
            For code written for statsmodels. Nothing is printed either way.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where chunks of persons are worked on. The result is the same with any or none.

        Returns
        -------
        PoissonResults

        Examples
        --------
        >>> import msmodels as ms, pandas as pd
        >>> data = pd.DataFrame({"t": [2, 3, 1, 3], "to": list("DHDD")})
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.poisson("1", lex).fit(cov_type="cluster").bse.round(3)
        Intercept    0.416
        dtype: float64
        """
        options = self._options(cov_type, start_params, maxiter, tol, groups, cov_kwds)
        records = self._records()
        chunks, usual = self._chunks(records)
        executor = usual if executor is None else executor
        found = self._search(records).run(chunks, executor, options.newton)
        self._plan = found.plan
        if found.at_zero:
            warn(
                f"In the fit of {self.endog_names}, the additive rate reaches 0 in some records, "
                "and is held there. Standard errors are unreliable, and the rate may be negative "
                "beyond the data. Let the terms bend, or use the log link."
            )
        solution = found.solution
        extra: Extra = {"quadrature_error": found.error} if self._exact else {}
        if found.edf is not None:
            extra["edf"] = found.edf.tolist()
        if isinstance(self._sample, Counts):
            extra["events"] = self._sample.name
        if self._offset is not None:
            extra["offset"] = self._offset_label
        robust = None
        if options.cov_type == "cluster":
            robust = found.clustered(
                options.groups and self._group_scores(solution.params, options.groups)
            )
        if not self._exact:
            solution = replace(solution, llf=solution.llf + self._constant(records))
            extra["deviance"] = 2 * (self._saturated(records) - solution.llf)
            if found.null_llf is not None:
                gain = found.solution.llf - found.null_llf
                extra["null_deviance"] = extra["deviance"] + 2 * gain
        population = self._population
        if population and population.additive and solution.unbounded.any():
            warn_of_no_excess(solution, self._sample, self._design, self._exact)
            solution = replace(solution, unbounded=np.zeros_like(solution.unbounded))  # said once
        kind: Callable[..., PoissonFit] = PoissonFit
        fitted = self._conclude(
            partial(PopulationFit, population=population) if population else kind,
            solution,
            options,
            partial(self._check, records, solution.params),
            robust=robust,
            exact=self._exact,
            df=None if found.edf is None else float(found.edf.sum()),
            extra=extra,
            centre=self._typical_row(0.5 if self._exact else 0.0),
            link=self._link,
            offset=self._offset,
        )
        return (PopulationResults if population else PoissonResults)(fitted, self)

    def _objective(self) -> Callable[[Floats], Evaluation]:
        records = self._records()
        search, constant = self._search(records), self._constant(records)
        chunks, executor = self._chunks(records)
        inverse = search.predictor.inverse

        def evaluate(params: Floats) -> Evaluation:
            likelihood = PoissonLikelihood(search.plan_at(params, self._plan), chunks, executor)
            llf, score, information = likelihood.evaluate(inverse @ params)
            return llf + constant, score @ inverse, inverse.T @ information @ inverse

        return evaluate

    def _scores(self, sample: Sample, params: Floats, runs: Ints) -> Floats | csr_array:
        likelihood, inverse = self._by_run(sample, params, runs)
        chunks = list(likelihood.cluster_scores(inverse @ params))
        scores = vstack(chunks, "csr") if issparse(chunks[0]) else np.vstack(chunks)
        return scores @ csr_array(inverse)

    def _expected(self, sample: Sample, params: Floats, runs: Ints) -> Floats:
        likelihood, inverse = self._by_run(sample, params, runs)
        return np.concatenate(list(likelihood.expected(inverse @ params)))

    def _by_run(
        self, sample: Sample, params: Floats, runs: Ints
    ) -> tuple[PoissonLikelihood, Floats]:
        """The likelihood with runs for persons, and what turns ``params`` into its coefficients."""
        plan = self._search(self._records()).plan_at(params, self._plan)
        chunks = replace(self._reader()(sample), person=runs).chunks(_LARGEST_CHUNK)
        return PoissonLikelihood(plan, self._with_population(chunks)), plan.predictor.inverse

    def _group_scores(self, params: Floats, groups: Groups) -> Floats | csr_array:
        """A row for each cluster. One may span partitions."""
        if groups.codes is not None:
            return self._cluster_scores(self._sample, params, groups.codes)
        refuse_array(groups.spec, "groups")
        scores, labels = [], []
        for sample in self._sample.parts():
            codes, seen = pd.factorize(sample.groups(groups.spec))
            scores.append(csr_array(self._cluster_scores(sample, params, codes)))
            labels.append(np.asarray(seen, dtype=object))
        codes, seen = pd.factorize(np.concatenate(labels))
        require_clusters(len(seen), groups.name)
        return sum_by_cluster(vstack(scores, "csr"), codes)

    def _constant(self, records: WeightedRecords) -> float:
        """What R and statsmodels add to a split fit's log-likelihood, as one of Poisson counts."""
        weights, lengths = records.weights[records.event], records.duration[records.event]
        in_cells = self._sample.constant if isinstance(self._sample, Counts) else 0.0
        return 0.0 if self._exact else float(weights @ np.log(lengths)) + in_cells

    def _saturated(self, records: WeightedRecords) -> float:
        """The log-likelihood if every count were expected."""
        in_cells = self._sample.constant if isinstance(self._sample, Counts) else 0.0
        return in_cells - float(records.weights[records.event].sum())

    def _search(self, records: WeightedRecords) -> Search:
        predictor = self._predictor(exact=self._exact).with_steps(records)
        varies, sample = bool(predictor.varying), self._sample
        size = max(_PILOT[varies], len(records) // 100, min(len(records) // 30, _LARGE_PILOT))
        pilot = records.thinned(size, size if varies else 2 * size)
        count = sample.totals().records
        if self._population:
            whole = len(pilot)
            pilot = self._population.attach(pilot, tuple(sample.starts.timescales), varies)
            count = count * len(pilot) // whole
        return search_for(predictor, self._link, pilot, sample.unit, count)

    def _chunks(self, records: WeightedRecords) -> tuple[Sequence[Chunk], Executor | None]:
        """All the records, and where they are worked on by default."""
        if isinstance(self._sample, Subsample):
            partitions = self._sample.partitions.then(self._reader())
            return self._with_population(partitions.parts), partitions.executor
        least = _CHUNK[bool(self._predictor(exact=self._exact).varying)]
        chunks = records.chunks(min(max(least, len(records) // _CHUNKS + 1), _LARGEST_CHUNK))
        return self._with_population(chunks), None

    def _with_population(self, chunks: Sequence[Chunk]) -> Sequence[Chunk]:
        """The chunks with the part of any table of rates. Those that it cuts are cut when read."""
        if (population := self._population) is None:
            return chunks
        moving = bool(self._predictor(exact=self._exact).varying)
        timescales = tuple(self._sample.starts.timescales)
        loads = (partial(population.attach, chunk, timescales, moving) for chunk in chunks)
        later = population.cuts(moving) or not self._sample.in_memory
        return [load if later else load() for load in loads]

    def _records(self) -> WeightedRecords:
        records = self._reader()(self._sample)
        if isinstance(self._sample, Subsample):
            return replace(records, weights=records.weights * self._sample.stands_for)
        return records

    def _reader(self) -> partial[WeightedRecords]:
        offset = self._offset or Offset()
        columns = self._design.columns | offset.columns
        columns |= set(self._population.columns if self._population else ())
        return partial(type(self._sample).arrays, columns=columns, with_offset=not offset.design)

    def _predictor(self, exact: bool) -> Predictor:
        timescales, offset = tuple(self._sample.starts.timescales), self._offset or Offset()
        running, held = (timescales, ()) if exact else ((), timescales)
        return Predictor(self._design, offset.terms, running, held)

    def _check(self, records: WeightedRecords, params: Floats) -> TransitionCheck:
        if self._offset is not None and not self._offset.known:
            return TransitionCheck(error=UNKNOWN_OFFSET)
        if isinstance(self._sample, Counts):
            return TransitionCheck(warning=self._sample.clock_warning(self._design.columns))
        predictor = self._predictor(exact=True)
        if self._exact or not predictor.varying:
            return TransitionCheck()
        if population := self._population:
            records = population.attach(records, predictor.timescales, moving=False)
            if population.additive:
                records = excess_events(records, self._predictor(exact=False), params)
        both = SplitCheck(self._predictor(exact=False), predictor, self._link, params)
        warning = both.warning(records, self.endog_names)
        return TransitionCheck(warning=warning)
