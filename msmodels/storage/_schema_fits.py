"""How Poisson, Cox, parametric and panel fits are written to a model file, and read back."""

from collections.abc import Collection, Hashable
from functools import partial
from typing import Any

import numpy as np

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Offset
from msmodels.lexis.records._layout import Layout
from msmodels.regression.base._fitted import Fitted, Lazy, Statistics, TransitionCheck
from msmodels.regression.cox._fitted import CoxFit
from msmodels.regression.cox._results import CoxResults
from msmodels.regression.panel._fitted import PanelFit
from msmodels.regression.panel._results import PanelResults
from msmodels.regression.parametric._fitted import ParametricFit
from msmodels.regression.parametric._results import ParametricResults
from msmodels.regression.poisson._fitted import LINKS, Link, PoissonFit
from msmodels.regression.poisson._population import Population, PopulationFit
from msmodels.regression.poisson._population_results import PopulationResults
from msmodels.regression.poisson._results import PoissonResults
from msmodels.storage._codec import Kind
from msmodels.transitions.forms._cox import CoxBaseline
from msmodels.transitions.forms._rate_table import RateTable

_SHARED = """
    formula design params cov aliased layout transitions stacked statistics key offset exact
    centre ranges zero_at_entry entered
"""
#: One record, "fit", holds the first three families, and "panel fit" adds a field to it. Each
#: has some of these fields, and the rest are as here.
_UNUSED = {
    "link": "log",
    "timescale": None,
    "strata": (),
    "baselines": (),
    "auxiliary": 0,
    "family": None,
    "ancillary": (),
}
_FAMILIES: dict[str, tuple[type[Fitted], tuple[str, ...]]] = {
    "poisson": (PoissonFit, ("link",)),
    "cox": (CoxFit, ("timescale", "strata", "baselines", "auxiliary")),
    "parametric": (ParametricFit, ("timescale", "family", "ancillary")),
    "panel": (PanelFit, ("spans",)),
}


def refuse_ids(columns: Collection[str], id_column: Hashable | None = None) -> None:
    if ids := sorted(name for name in columns if name in ("lex_id", "lex_source", id_column)):
        raise MsmodelsError(
            f"The fit uses {some(ids)}, so the file would hold persons' ids. Fit without it."
        )


def _fit_fields(model: str, fit: Fitted) -> dict[str, object]:
    refuse_ids(fit.columns, fit.layout.id_column)
    error, warning = fit.transition_check.get()
    fields = _UNUSED | {
        name: getattr(fit, name) for name in (*_SHARED.split(), *_FAMILIES[model][1])
    }
    if isinstance(link := fields["link"], Link):
        fields["link"] = link.name
    renamed = {"undetermined": fit.not_estimable, "refusal": error, "caution": warning}
    return {"model": model, **fields, **renamed}


def _fit(*, model: str, refusal: str | None, caution: str | None, **stored: Any) -> Fitted:
    cls, used = _FAMILIES[model]
    stored["link"] = LINKS[stored.get("link", "log")]
    fields = {name: value for name, value in stored.items() if name in used or name not in _UNUSED}
    fit = cls(transition_check=Lazy.known(TransitionCheck(refusal, caution)), **fields)
    size, width = len(fit.names), len(fit.design.names)
    shapes = [(fit.params, (size,)), (fit.cov, (size, size)), (fit.centre, (width,))]
    for curve in fields.get("baselines", ()):
        steps = len(curve.times)
        shapes += [
            (curve.jumps, (steps,)),
            (curve.variance, (steps,)),
            (curve.slopes, (steps, size + fields["auxiliary"])),
        ]
    if any(np.shape(array) != shape for array, shape in shapes):
        raise ValueError("the arrays of a fit do not match its terms")
    return fit


def _population_fields(fit: PopulationFit) -> dict[str, object]:
    table, additive = fit.population.table, fit.population.additive
    refuse_ids(table.by, fit.layout.id_column)
    return {"terms": fit.terms_alone(), "table": table, "additive": additive}


def _population_fit(*, terms: PoissonFit, table: RateTable, additive: bool) -> PopulationFit:
    if not isinstance(table, RateTable) or not isinstance(additive, bool):
        raise ValueError("a fit against a population needs its table")
    return PopulationFit(**vars(terms), population=Population(table, additive))


def _layout_fields(layout: Layout) -> dict[str, object]:
    """Only what describes the timescales. The rest is about records."""
    return {
        "timescales": layout.timescales,
        "durations": sorted(layout.durations),
        "breaks": layout.breaks,
        "counts": layout.counts,
        "derived": layout.derived,
    }


def _layout(*, durations: list[str], **fields: Any) -> Layout:
    return Layout(durations=frozenset(durations), **fields)


def _record(model: str) -> str:
    return "panel fit" if model == "panel" else "fit"


def _results(name: str, cls: type) -> Kind:
    return Kind(name, cls, lambda results: {"fit": results._fitted}, lambda fit: cls(fit))


KINDS = [
    _results("poisson results", PoissonResults),
    _results("cox results", CoxResults),
    _results("parametric results", ParametricResults),
    _results("panel results", PanelResults),
    *(
        Kind(
            _record(model),
            cls,
            partial(_fit_fields, model),
            _fit,
            {"undetermined": "not_estimable"},
        )
        for model, (cls, _) in _FAMILIES.items()
    ),
    _results("population results", PopulationResults),
    Kind("population fit", PopulationFit, _population_fields, _population_fit),
    Kind("offset", Offset, "design constant"),
    Kind("clocks", Layout, _layout_fields, _layout),
    Kind(
        "statistics",
        Statistics,
        "llf df records persons events exposure dropped cov_type converged weighted extra",
    ),
    Kind("cox baseline", CoxBaseline, "label times jumps variance slopes last earliest"),
]
