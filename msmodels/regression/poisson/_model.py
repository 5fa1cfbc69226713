"""``ms.poisson``: choose the records, link and offset, build the design, and fit.

statsmodels' GLM gives the split fit's numbers too, but more slowly and from the whole design at
once, and it has no continuous-time likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from msmodels._messages import collected_warnings, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.formula._design import BARE_FUNCTIONS, UNKNOWN_OFFSET, Design, Offset, offset_formula
from msmodels.formula._parse import formula_columns
from msmodels.inputs._caller import callers_variables
from msmodels.lexis._lexis import Lexis
from msmodels.numerics._arrays import Floats
from msmodels.numerics.parallel._chunks import Executor
from msmodels.regression.base._fitted import Extra, TransitionCheck
from msmodels.regression.base._model import (
    HazardModel,
    build_design,
    optional_columns,
    refuse_outcomes,
    used_columns,
)
from msmodels.regression.base._sample import Sample, WeightedRecords, select
from msmodels.regression.poisson._fitted import LINKS, Link, PoissonFit
from msmodels.regression.poisson._likelihood import Chunk
from msmodels.regression.poisson._maximise import search
from msmodels.regression.poisson._penalty import penalties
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
    lex: Lexis,
    from_state: Any = None,
    to_state: Any = None,
    link: str = "log",
    weights: Any = None,
    offset: Any = None,
    exact: bool | None = None,
    missing: str = "raise",
) -> "PoissonModel":
    """A model for transition rates that depend on any timescales and covariates.

    Parameters
    ----------
    formula : str
        The right-hand side only, such as ``"Ns(Age, n_knots=5) + sex"``. It sees the columns of
        ``lex``, the caller's variables, `Ns`, `Ps`, ``band``, ``np`` and patsy's functions.
    lex : Lexis
        The follow-up.
    from_state, to_state : label or list of labels, optional
        The transitions to model. By default, all into absorbing states. Tell several origins
        apart with ``lex_state`` in the formula, and several destinations with ``lex_target``
        after ``lex.stack()``.
    link : {"log", "identity"}
        Whether the terms multiply the rate or add to it.
    weights : str or array_like, optional
        Sampling weights. They bring errors clustered by person.
    offset : str, float or array_like, optional
        A known part of the log rate (with the identity link, of the rate): a column, an
        expression or values. Time at risk is accounted for already.
    exact : bool, optional
        Whether terms follow the timescales along each record, or keep their values at its
        start. By default they keep them only if ``lex`` has been split.
    missing : {"raise", "drop"}
        What to do about records with a missing value in a column that the model uses.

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
    columns = used_columns(formula, lex)
    if link not in tuple(LINKS):
        raise unknown("link", link, LINKS)
    if not isinstance(exact, bool | np.bool_ | None):
        raise MsmodelsError(f"exact must be True, False or None, not {exact!r}.")
    exact = not lex.breaks if exact is None else bool(exact)
    formulas, available = [formula], lex._prototypes.data.columns
    if isinstance(offset, str):
        formulas.append(offset_formula(offset, available))
        columns += formula_columns(formulas[1], available)
    refuse_outcomes(columns)
    choose = select if lex._partitions is None else select_by_partition
    # An offset of the log time at risk has a clearer message of its own, below.
    with collected_warnings() as about_columns:
        sample = choose(
            lex,
            from_state,
            to_state,
            columns=columns,
            optional=optional_columns(lex, *formulas),
            weights=weights,
            offset=None if isinstance(offset, str) else offset,
            missing=missing,
        )
    design = build_design(formula, sample, env, exact=exact)
    if not design.names:
        raise MsmodelsError(f"The formula {formula!r} has nothing to estimate. Use '1'.")
    penalties(design)
    known = None
    if isinstance(offset, str):
        known = Offset(build_design(formulas[1], sample, BARE_FUNCTIONS | env, exact=exact))
        factor = known.terms[0].factors[0]
        if factor.levels is not None or factor.width != 1:
            raise MsmodelsError(f"The offset {offset!r} must give one number for each record.")
        # Models are compared by the offset at each record's start.
        sample = replace(sample, offset=known.values(sample.starts, sample.size))
    elif offset is not None:
        known = Offset(constant=float(offset) if isinstance(offset, Real) else None)
    if sample.offset is not None:
        _refuse_log_time(sample.offset, sample.duration)
    for message in about_columns:
        warn(message)
    label = str(offset) if known and known.known else "given values"
    return PoissonModel(formula, sample, design, LINKS[link], exact, known, label)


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
    ) -> None:
        super().__init__(formula, sample, design)
        self._link, self._exact = link, exact
        self._offset, self._offset_label = offset, offset_label

    def fit(
        self, cov_type: str = "nonrobust", *, executor: Executor | None = None
    ) -> PoissonResults:
        """Maximise the likelihood.

        Parameters
        ----------
        cov_type : {"nonrobust", "cluster"}
            ``"cluster"`` gives sandwich errors clustered by person, as weights always do.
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
        cov_type = self._cov_type(cov_type)
        records = self._records()
        predictor = self._predictor(exact=self._exact).with_steps(records)
        varies = bool(predictor.varying)
        size = max(_PILOT[varies], len(records) // 100, min(len(records) // 30, _LARGE_PILOT))
        pilot = records.thinned(size, size if varies else 2 * size)
        chunks: Sequence[Chunk] = records.chunks(
            min(max(_CHUNK[varies], len(records) // _CHUNKS + 1), _LARGEST_CHUNK)
        )
        if isinstance(self._sample, Subsample):
            partitions = self._sample.partitions.then(self._reader())
            chunks = partitions.parts
            executor = partitions.executor if executor is None else executor
        found = search(
            predictor,
            self._link,
            pilot,
            self._sample.unit,
            chunks,
            executor,
            self._sample.totals().records,
        )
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
        if self._offset is not None:
            extra["offset"] = self._offset_label
        if cov_type == "cluster":
            solution = replace(solution, cov=found.clustered())
        if not self._exact:
            # As Poisson counts, with the constants that R and statsmodels include.
            weights, lengths = records.weights[records.event], records.duration[records.event]
            solution = replace(solution, llf=float(solution.llf + weights @ np.log(lengths)))
            extra["deviance"] = float(-2 * (solution.llf + weights.sum()))
            if found.null_llf is not None:
                gain = found.solution.llf - found.null_llf
                extra["null_deviance"] = extra["deviance"] + 2 * gain
        fitted = self._conclude(
            PoissonFit,
            solution,
            cov_type,
            partial(self._check, records, solution.params),
            exact=self._exact,
            df=None if found.edf is None else float(found.edf.sum()),
            extra=extra,
            centre=self._typical_row(0.5 if self._exact else 0.0),
            link=self._link,
            offset=self._offset,
        )
        return PoissonResults(fitted, self)

    def _records(self) -> WeightedRecords:
        records = self._reader()(self._sample)
        if isinstance(self._sample, Subsample):
            return replace(records, weights=records.weights * self._sample.stands_for)
        return records

    def _reader(self) -> partial[WeightedRecords]:
        offset = self._offset or Offset()
        columns = self._design.columns | offset.columns
        return partial(Sample.arrays, columns=columns, with_offset=not offset.design)

    def _predictor(self, exact: bool) -> Predictor:
        timescales, offset = tuple(self._sample.layout.timescales), self._offset or Offset()
        running, held = (timescales, ()) if exact else ((), timescales)
        return Predictor(self._design, offset.terms, running, held)

    def _check(self, records: WeightedRecords, params: Floats) -> TransitionCheck:
        if self._offset is not None and not self._offset.known:
            return TransitionCheck(error=UNKNOWN_OFFSET)
        predictor = self._predictor(exact=True)
        if self._exact or not predictor.varying:
            return TransitionCheck()
        both = SplitCheck(self._predictor(exact=False), predictor, self._link, params)
        warning = both.warning(records, self.endog_names)
        return TransitionCheck(warning=warning)


def _refuse_log_time(offset: Floats, duration: Floats) -> None:
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(duration)
        if np.ptp(logs) > 1e-6 and np.ptp(offset - logs) < 1e-9:
            raise MsmodelsError(
                "The offset is the log of the time at risk, which ms.poisson accounts for "
                "already. Leave it out."
            )
