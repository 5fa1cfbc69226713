"""Read ``strata=``: columns, or expressions in the language of formulas."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._design import BARE_FUNCTIONS
from msmodels.formula._parse import formula_columns
from msmodels.lexis._lexis import Lexis
from msmodels.numerics._ties import just_before
from msmodels.regression.base._model import build_design, known_columns
from msmodels.regression.base._sample import Sample
from msmodels.transitions.forms._strata import Stratifier, stratum_formula


def strata_names(strata: Any, lex: Lexis) -> list[str]:
    """The columns and expressions, checked."""
    names = () if strata is None else [strata] if isinstance(strata, str) else strata
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise MsmodelsError(
            "strata must be a column name, an expression or a list of them. Add other values as a "
            "column first, with lex.assign(...)."
        )
    for name in names:
        if name in lex.timescales:
            raise MsmodelsError(
                f"The clock {some([name])} cannot be a stratum: it changes all the time. Split on "
                "it and use its band."
            )
        columns = known_columns(lex)
        if name not in columns and not formula_columns(stratum_formula(name), columns):
            raise unknown("strata column", name, columns)
        parts = [part.strip() for part in name.split("+")]
        if name not in columns and len(parts) > 1 and set(parts) <= set(columns):
            raise MsmodelsError(
                f"For a stratum for each combination, write strata={parts!r}. For the sum, write "
                f'"I({name})".'
            )
    return list(dict.fromkeys(names))


def build_strata(
    names: Sequence[str], sample: Sample, env: Mapping[str, object]
) -> tuple[Stratifier, ...]:
    return tuple(name if name in sample.data else _expression(name, sample, env) for name in names)


def _expression(text: str, sample: Sample, env: Mapping[str, object]) -> Stratifier:
    # The formula's own C must not be taken for a function of the caller's.
    env = {name: value for name, value in env.items() if name != "C" or not callable(value)}
    design = build_design(stratum_formula(text), sample, {**BARE_FUNCTIONS, **env})
    [factor] = design.factors
    clocks = [name for name in sample.layout.timescales if name in design.columns]
    codes = factor.codes(sample.starts, sample.size)
    if (codes < 0).any():
        raise MsmodelsError(
            f"The stratum {text!r} is missing in {(codes < 0).sum():,} records (ids "
            f"{sample.ids(codes < 0)}). Change it, or leave those records out."
        )
    if factor.dependence.varies(clocks):
        rows = np.flatnonzero(sample.duration > 0)
        lengths = sample.duration[rows]
        for share in (0.25, 0.5, 0.75, just_before(lengths) / lengths):
            try:
                steady = (factor.codes(sample.at(rows, share), len(rows)) == codes[rows]).all()
            except MsmodelsError:  # It runs into a level in which no record starts.
                steady = False
            if not steady:
                raise MsmodelsError(
                    f"The stratum {text!r} changes within records. Split them where it steps, "
                    f"with lex.split({clocks[0]}=...), or use its value at entry."
                )
    return design
