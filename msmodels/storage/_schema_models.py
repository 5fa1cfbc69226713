"""Records for models and their transitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.adapters._external import ExternalTransition
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._layout import Clocks, State
from msmodels.prediction._combine import CombinedModel, combine
from msmodels.prediction._model import MultiStateModel
from msmodels.prediction.setup._graph import build_graph
from msmodels.regression.base._transition import FittedTransition
from msmodels.storage._codec import Kind, Writer
from msmodels.storage._functions import Named
from msmodels.storage._schema_fits import refuse_ids
from msmodels.transitions._parts import Part
from msmodels.transitions._transition import (
    Composed,
    Function,
    Number,
    Place,
    Product,
    Sum,
    Transition,
)
from msmodels.transitions.forms._given import Constant, Cumulative, Gompertz, Piecewise, Weibull
from msmodels.transitions.forms._nelson_aalen import NelsonAalenTransition
from msmodels.transitions.forms._rate_table import RateTable

_MOST_PIECES = 100_000


class Placed(Composed):
    """A foreign fit or a Nelson-Aalen estimate, as the parts that it had at one place in a model.

    The original keeps rows of data with which to check a placing. Those are not stored.
    """

    def __init__(
        self, label: str, place: Place, parts: list[Part], timescales: Any, params: Any, cov: Any
    ) -> None:
        self._label, self._place, self._stored = label, place, parts
        self.timescales, self.params, self.cov = timescales, params, cov

    def __repr__(self) -> str:
        return self._label

    def _parts(self, place: Place) -> list[Part]:
        was = self._place
        read = {name for part in self._stored for name in part.columns or ()}
        now_clocks = read.intersection(place.clocks).difference(was.clocks)
        moved = (place.origin, place.target) != (was.origin, was.target)
        if place.origin is not None and (moved or now_clocks):
            raise MsmodelsError(
                f"The {self!r} was saved for {was.origin} -> {was.target} with the clocks "
                f"[{some(was.clocks)}], and cannot be checked for any other use. Build that model "
                "from the original fit."
            )
        return list(self._stored)


@dataclass(frozen=True)
class _Model:
    transitions: Mapping[State, Mapping[State, Transition]]
    clocks: Clocks
    counts: Mapping[str, tuple[State, ...]]


@dataclass(frozen=True)
class _Combined:
    models: Mapping[str, Any]
    stop: Mapping[str, Any]


def describe_model(model: MultiStateModel, writer: Writer) -> _Model | _Combined:
    """A model's storable form. Its transitions are written here, so that a refusal names them."""
    if isinstance(model, CombinedModel):
        models = {name: describe_model(one, writer) for name, one in model._models.items()}
        return _Combined(models, model._stop)
    transitions, clocks = model.transitions, model._graph.clocks
    for origin, targets in transitions.items():
        for target, transition in targets.items():
            try:
                targets[target] = _storable(transition, Place(origin, target, clocks))
                writer.write(targets[target])
            except MsmodelsError as error:
                raise MsmodelsError(f"{origin} -> {target}: {error}") from None
    return _Model(transitions, clocks, model._graph.counts)


def _storable(transition: Any, place: Place) -> Transition:
    kind = type(transition)
    if kind in (Sum, Product):
        return kind(_storable(transition.left, place), _storable(transition.right, place))
    if kind in (ExternalTransition, NelsonAalenTransition):
        parts = transition._parts(place)
        refuse_ids({name for part in parts for name in part.columns or ()})
        own = transition.timescales, transition.params, transition.cov
        return Placed(repr(transition), place, parts, *own)
    if not any(kind is known.cls for known in KINDS):
        raise MsmodelsError(
            f"A {kind.__name__} is code, which a model file cannot hold. Use it through a function "
            "written with def, and pass that to ms.load; its parameters then count as known."
        )
    return transition


def _model(transitions: Any, clocks: Clocks, counts: Any) -> MultiStateModel:
    """Clocks and counts were settled when the model was first built."""
    model = MultiStateModel.__new__(MultiStateModel)
    model._transitions, model._graph = transitions, build_graph(transitions, clocks, counts)
    return model


def _pair(kind: type[Sum | Product]) -> Callable[..., Transition]:
    """A few records that each use the last one twice would make an endless hazard."""

    def build(left: Transition, right: Transition) -> Transition:
        (m, a), (n, b) = (vars(side).get("_size", (1, 1)) for side in (left, right))
        parts, pieces = (m + n, a + b) if kind is Sum else (m * n, a * n + b * m)
        if pieces > _MOST_PIECES:
            raise MsmodelsError(f"A hazard is too large: it has over {_MOST_PIECES:,} pieces.")
        pair = kind(left, right)
        vars(pair)["_size"] = parts, pieces
        return pair

    return build


def _placed_fields(placed: Placed) -> dict[str, Any]:
    known = placed.params is not None
    return {
        "label": repr(placed),
        "origin": placed._place.origin,
        "target": placed._place.target,
        "clocks": placed._place.clocks,
        "parts": placed._stored,
        "timescales": placed.timescales,
        "names": list(placed.params.index) if known else None,
        "params": placed.params.to_numpy() if known else None,
        "cov": None if placed.cov is None else placed.cov.to_numpy(),
    }


def _placed(*, origin: State, target: State, clocks: Clocks, names: Any, **own: Any) -> Placed:
    index = pd.Index(names or [], tupleize_cols=False)
    if own["params"] is not None:
        own["params"] = pd.Series(own["params"], index, copy=True)
    if own["cov"] is not None:
        own["cov"] = pd.DataFrame(own["cov"], index, index, copy=True)
    return Placed(place=Place(origin, target, clocks), **own)


def _table_fields(table: RateTable) -> dict[str, Any]:
    columns = {
        name: column.tolist() if name in table.by else column.to_numpy(dtype=float)
        for name, column in table.frame.items()
    }
    names = {"timescales": table.timescales, "by": table.by, "rate": table.rate_column}
    return {"columns": columns, **names, "per": table.per}


def _function_fields(transition: Any) -> dict[str, Any]:
    return {
        "function": Named.of(transition.function),
        "timescale": transition.timescales[0] if transition.timescales else None,
        "columns": None if transition.columns is None else sorted(transition.columns),
        "breaks": {clock: np.asarray(at, float) for clock, at in transition.breaks.items()},
    }


KINDS = [
    Kind("model", _Model, "transitions clocks counts", _model),
    Kind("combined model", _Combined, "models stop", combine),
    Kind("number", Number, "value"),
    Kind("constant", Constant, lambda hazard: {"rate": hazard.value}),
    Kind("weibull", Weibull, "shape scale timescale"),
    Kind("gompertz", Gompertz, "level slope timescale"),
    Kind("piecewise", Piecewise, "breaks rates timescale"),
    Kind("cumulative", Cumulative, "times values timescale interpolate"),
    Kind(
        "rate table",
        RateTable,
        _table_fields,
        lambda columns, **names: RateTable(pd.DataFrame(columns), **names),
    ),
    Kind("function", Function, _function_fields),
    Kind("sum", Sum, "left right", _pair(Sum)),
    Kind("product", Product, "left right", _pair(Product)),
    Kind(
        "fitted hazard",
        FittedTransition,
        lambda own: {"fit": own.fitted},
        lambda fit: FittedTransition(fit),
    ),
    Kind("placed hazard", Placed, _placed_fields, _placed),
]
