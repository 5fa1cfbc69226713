"""Records for our own fits."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.formula._offset import Offset
from msmodels.lexis.records._layout import Layout
from msmodels.regression.base._fitted import CoxBaseline, Fitted, Lazy, Statistics
from msmodels.regression.cox._results import CoxResults
from msmodels.regression.parametric._results import ParametricResults
from msmodels.regression.poisson._results import PoissonResults
from msmodels.storage._codec import Kind

_AS_THEY_ARE = """
    formula design params cov aliased layout transitions stacked statistics key link
    offset exact timescale strata centre baselines family ancillary ranges
"""


def refuse_ids(columns: Collection[str], id_column: Hashable | None = None) -> None:
    if ids := sorted(name for name in columns if name in ("lex_id", "lex_source", id_column)):
        raise MsmodelsError(
            f"The fit uses {some(ids)}, so the file would hold persons' ids. Fit without it."
        )


def _fit_fields(fit: Fitted) -> dict[str, Any]:
    refuse_ids(fit.columns, fit.layout.id_column)
    refusal, caution = fit.verdict.get()
    fields = {name: getattr(fit, name) for name in _AS_THEY_ARE.split()}
    fields["undetermined"] = fit.not_estimable
    return {"model": fit.kind, **fields, "refusal": refusal, "caution": caution}


def _fit(*, model: str, refusal: Any, caution: Any, **fields: Any) -> Fitted:
    fit = Fitted(kind=model, verdict=Lazy.known((refusal, caution)), **fields)
    size, width = len(fit.names), len(fit.design.names)
    shapes = [(fit.params, (size,)), (fit.cov, (size, size)), (fit.centre, (width,))]
    for curve in fit.baselines:
        steps = len(curve.times)
        shapes += [
            (curve.jumps, (steps,)),
            (curve.variance, (steps,)),
            (curve.slopes, (steps, size)),
        ]
    if any(np.shape(array) != shape for array, shape in shapes):
        raise ValueError("the arrays of a fit do not match its terms")
    return fit


def _layout_fields(layout: Layout) -> dict[str, Any]:
    """Only what describes the clocks. The rest is about records."""
    return {
        "timescales": layout.timescales,
        "durations": sorted(layout.durations),
        "breaks": layout.breaks,
        "counts": layout.counts,
        "derived": layout.derived,
    }


def _layout(*, durations: list[str], **fields: Any) -> Layout:
    return Layout(durations=frozenset(durations), **fields)


def _results(name: str, cls: type) -> Kind:
    return Kind(name, cls, lambda results: {"fit": results._fitted}, lambda fit: cls(fit))


KINDS = [
    _results("poisson results", PoissonResults),
    _results("cox results", CoxResults),
    _results("parametric results", ParametricResults),
    Kind("fit", Fitted, _fit_fields, _fit, {"undetermined": "not_estimable"}),
    Kind("offset", Offset, "design constant"),
    Kind("clocks", Layout, _layout_fields, _layout),
    Kind(
        "statistics",
        Statistics,
        "llf df records persons events exposure dropped cov_type converged weighted extra",
    ),
    Kind("cox baseline", CoxBaseline, "label times jumps variance slopes last earliest"),
]
