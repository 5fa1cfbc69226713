"""The record of an open population."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from msmodels.inputs._states import State
from msmodels.population._population import Population
from msmodels.prediction._model import MultiStateModel
from msmodels.storage._codec import Kind
from msmodels.transitions._transition import Transition

#: A small table, by column.
_Columns = Mapping[str, list[object]] | None


@dataclass(frozen=True)
class StoredPopulation:
    #: In their storable forms.
    model: object
    births: Mapping[State, Transition]
    newborn: _Columns
    inherit: list[str]
    immigrants: _Columns
    age: str
    calendar: str
    factors: _Columns

    @classmethod
    def of(
        cls, population: Population, model: object, births: Mapping[State, Transition]
    ) -> "StoredPopulation":
        one = population._description
        newborn, immigrants, factors = map(
            _columns, (one.newborn if births else None, one.immigrants, population.factors)
        )
        return cls(
            model, births, newborn, [*one.inherit], immigrants, one.age, one.calendar, factors
        )


def _columns(table: pd.DataFrame | None) -> _Columns:
    if table is None:
        return None
    return {name: x.astype(object).where(x.notna(), None).tolist() for name, x in table.items()}


def _population(model: MultiStateModel, factors: _Columns, **arguments: object) -> Population:
    population = Population(model, **arguments)  # type: ignore[arg-type]
    population.factors = None if factors is None else pd.DataFrame(factors)
    return population


KINDS = [
    Kind(
        "population",
        StoredPopulation,
        "model births newborn inherit immigrants age calendar factors",
        _population,
    )
]
