"""Every kind of record in a model file: here those of models and their transitions.

Each release must read the files of all earlier ones. So add kinds freely, but raise the format
version with a new field, give older files its value in `_migrate`, and never rename or remove
anything.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.adapters._external import ExternalTransition, with_labels
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State
from msmodels.numerics._arrays import Floats
from msmodels.population._population import Population
from msmodels.prediction._combine import CombinedModel, combine
from msmodels.prediction._model import MultiStateModel
from msmodels.prediction.setup._graph import build_graph
from msmodels.regression.base._transition import FittedTransition
from msmodels.regression.poisson._population_results import FittedTerms
from msmodels.storage import _schema_fits, _schema_parts, _schema_populations
from msmodels.storage._codec import Fields, Kind, Writer
from msmodels.storage._functions import Named
from msmodels.timescales._declarations import Timescales, TimescaleSpec
from msmodels.transitions._parts import Part
from msmodels.transitions._transition import (
    BuiltInTransition,
    Function,
    Number,
    Place,
    Product,
    Sum,
    Transition,
)
from msmodels.transitions.forms._counted import CountedRates
from msmodels.transitions.forms._given import Constant, Cumulative, Gompertz, Piecewise, Weibull
from msmodels.transitions.forms._nelson_aalen import NelsonAalenTransition
from msmodels.transitions.forms._rate_table import RateTable
from msmodels.transitions.forms._ratio import Ratio

_MOST_PIECES = 100_000


class Placed(BuiltInTransition):
    """An external fit or a Nelson-Aalen estimate, as the parts that it had at one place in a model.

    The original keeps rows of data with which to check a placing. Those are not stored.
    """

    def __init__(
        self,
        label: str,
        place: Place,
        parts: list[Part],
        timescales: TimescaleSpec | None,
        params: pd.Series | None,
        cov: pd.DataFrame | None,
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
    clocks: Timescales
    counts: Mapping[str, tuple[State, ...]]
    declared: list[str] | None


@dataclass(frozen=True)
class _Combined:
    models: Mapping[str, "_Model | _Combined"]
    stop: Mapping[str, Collection[State]]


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
    declared = model._graph.declared
    return _Model(
        transitions, clocks, model._graph.counts, None if declared is None else sorted(declared)
    )


def describe_population(population: Population, writer: Writer) -> object:
    place = Place(clocks=population._description.graph.clocks)
    stored = {one: _storable(one, place) for one in population._births.values()}
    births = {state: stored[one] for state, one in population._births.items()}
    model = describe_model(population.model, writer)
    return _schema_populations.StoredPopulation.of(population, model, births)


def _storable(transition: Transition, place: Place) -> Transition:
    kind = type(transition)
    if isinstance(transition, Sum | Product):
        left, right = _storable(transition.left, place), _storable(transition.right, place)
        return type(transition)(left, right)
    if kind in (ExternalTransition, NelsonAalenTransition):
        parts = transition._parts(place)
        _schema_fits.refuse_ids({name for part in parts for name in part.columns or ()})
        public = transition.timescales, transition.params, transition.cov
        return Placed(repr(transition), place, parts, *public)
    if not any(kind is known.cls for known in _KINDS):
        raise MsmodelsError(
            f"A {kind.__name__} is code, which a model file cannot hold. Use it through a function "
            "written with def, and pass that to ms.load; its parameters then count as known."
        )
    return transition


def _model(
    transitions: dict[State, dict[State, Transition]],
    clocks: Timescales,
    counts: Mapping[str, tuple[State, ...]],
    declared: list[str] | None,
) -> MultiStateModel:
    """Clocks and counts were settled when the model was first built."""
    model = MultiStateModel.__new__(MultiStateModel)
    told = None if declared is None else frozenset(declared)
    model._transitions, model._graph = transitions, build_graph(transitions, clocks, counts, told)
    return model


def _pair(kind: type[Sum | Product]) -> Callable[..., Transition]:
    """A few records that each use the last one twice would make a hazard of exponential size."""

    def build(left: Transition, right: Transition) -> Transition:
        (m, a), (n, b) = (vars(side).get("_size", (1, 1)) for side in (left, right))
        parts, pieces = (m + n, a + b) if kind is Sum else (m * n, a * n + b * m)
        if pieces > _MOST_PIECES:
            raise MsmodelsError(f"A hazard is too large: it has over {_MOST_PIECES:,} pieces.")
        pair = kind(left, right)
        vars(pair)["_size"] = parts, pieces
        return pair

    return build


def _placed_fields(placed: Placed) -> Fields:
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


def _placed(
    label: str,
    origin: State,
    target: State,
    clocks: Timescales,
    parts: list[Part],
    timescales: TimescaleSpec | None,
    names: list[Hashable] | None,
    params: Floats | None,
    cov: Floats | None,
) -> Placed:
    index = pd.Index(names or [], tupleize_cols=False)
    labelled = with_labels(params, cov, index)
    return Placed(label, Place(origin, target, clocks), parts, timescales, *labelled)


def _table_fields(table: RateTable) -> Fields:
    columns = {
        name: column.tolist() if name in table.by else column.to_numpy(dtype=float)
        for name, column in table.frame.items()
    }
    names = {"timescales": table.timescales, "by": table.by, "rate": table.rate_column}
    return {"columns": columns, **names, "per": table.per}


def _ratio_fields(ratio: Ratio) -> Fields:
    limits = {name: getattr(ratio, name) for name in ("estimate", "lower", "upper", "level")}
    return {**limits, "key": ratio._key}


def _ratio(key: str, **limits: float) -> Ratio:
    """With its key, it shares its draws with the original and with its other copies."""
    ratio = Ratio(**limits)
    vars(ratio)["_key"] = key
    return ratio


def _function_fields(transition: Function) -> Fields:
    return {
        "function": Named.of(transition.function),
        "timescale": next(iter(transition.timescales or ()), None),
        "columns": None if transition.columns is None else sorted(transition.columns),
        "breaks": {clock: np.asarray(at, float) for clock, at in transition.breaks.items()},
    }


_KINDS = [
    Kind("model", _Model, "transitions clocks counts declared", _model),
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
    Kind("ratio", Ratio, _ratio_fields, _ratio),
    Kind("counted rates", CountedRates, "table events key"),
    Kind("function", Function, _function_fields),
    Kind("sum", Sum, "left right", _pair(Sum)),
    Kind("product", Product, "left right", _pair(Product)),
    Kind(
        "fitted hazard",
        FittedTransition,
        lambda hazard: {"fit": hazard.fitted},
        lambda fit: FittedTransition(fit),
    ),
    Kind("fitted terms", FittedTerms, "whole"),
    Kind("placed hazard", Placed, _placed_fields, _placed),
]
SCHEMA = [*_schema_fits.KINDS, *_schema_parts.KINDS, *_schema_populations.KINDS, *_KINDS]
TOP_KINDS = (
    "model",
    "combined model",
    "population",
    "poisson results",
    "population results",
    "cox results",
    "parametric results",
    "panel results",
)
