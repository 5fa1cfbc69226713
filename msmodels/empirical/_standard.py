"""Direct standardisation: estimates within levels, averaged with a standard's weights."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_parameters
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._intervals import limits, poisson_limits
from msmodels.reporting._groups import ESTIMATES, Groups

#: What users pass as ``standard=``.
StandardSpec = tuple[str, Mapping[Any, float] | pd.Series] | None


@dataclass(frozen=True, eq=False)
class Standard:
    column: str
    levels: list[Hashable]
    #: They add up to 1.
    weights: Floats

    @classmethod
    def read(cls, spec: Any) -> "Standard":
        column, given = spec if isinstance(spec, tuple | list) and len(spec) == 2 else (None, None)
        if not isinstance(column, str) or not isinstance(given, Mapping | pd.Series):
            raise MsmodelsError(
                "standard must be a column and the weight of each of its levels, as in "
                "('age_group', {'young': 0.6, 'old': 0.4})."
            )
        pairs = list(given.items())
        weights = as_parameters([weight for _, weight in pairs], "The standard's weights", least=0)
        if not weights.any():
            raise MsmodelsError("The standard's weights are all 0.")
        return cls(column, [level for level, _ in pairs], weights / weights.sum())

    def shares(self, values: pd.Series, groups: Groups, group: Ints) -> Floats:
        """The weight of each cell with follow-up, given its level and its group."""
        found = values.tolist()
        places = {_key(level): place for place, level in enumerate(self.levels)}
        if len(places) < len(self.levels):
            raise MsmodelsError(f"The standard names a level twice: {some(self.levels, 12)}.")
        place = np.array(
            [places.get(_key(x), places.get(getattr(x, "left", x), -1)) for x in found], np.intp
        )
        if (place < 0).any():
            raise MsmodelsError(
                f"The standard has no weight for {self.column} = {_some(values[place < 0])}. Its "
                f"levels are {_some(pd.Series(self.levels))}. Give each level a weight (0 leaves "
                "it out), or leave those records out."
            )
        lacking = np.tile(self.weights > 0, (len(groups), 1))
        lacking[group, place] = False
        lacking[np.bincount(group, minlength=len(groups)) == 0] = False
        for number, level in np.argwhere(lacking)[:1]:
            raise MsmodelsError(
                f"There is no follow-up at {self.column} = {self.levels[level]}"
                f"{groups.place(number)}, which has weight in the standard. Join it to another "
                "level, or leave it out of the standard."
            )
        return self.weights[place]


def _key(level: Hashable) -> Hashable:
    """Intervals match by their ends, whichever is closed."""
    return (level.left, level.right) if isinstance(level, pd.Interval) else level


def _some(levels: pd.Series) -> str:
    return some((str(x) if isinstance(x, pd.Interval) else x for x in levels.unique()), 12)


def standardised_rates(
    table: pd.DataFrame, standard: Standard, per: float, ci: float
) -> pd.DataFrame:
    """A result of ``rates``, with the standard's column averaged out."""
    keys = list(table.columns[: table.columns.get_loc("events")])
    keys.remove(standard.column)
    groups, group = Groups.of(table, keys)
    totals = table[["events", "exposure"]].groupby(group).sum().reset_index(drop=True)
    followed = ((table["exposure"] > 0) | (table["events"] > 0)).to_numpy()
    cells, group = table[followed], group[followed]
    share = standard.shares(cells[standard.column], groups, group)
    cells, group, share = cells[share > 0], group[share > 0], share[share > 0]
    one_event = share * per / cells["exposure"].where(cells["exposure"] > 0).to_numpy()
    variance = (share * cells["se"]) ** 2 if "se" in cells else one_event**2 * cells["events"]
    known = np.where(totals["exposure"] > 0, 1.0, np.nan)
    estimate = known * np.bincount(group, share * cells["estimate"], len(groups)).astype(float)
    se = known * np.sqrt(np.bincount(group, variance, len(groups)))
    lower, upper = limits(estimate, se, ci, "log")
    # With no event the log scale has no limits. Fay and Feuer's puts events where they weigh most.
    heaviest = np.zeros(len(groups))
    np.fmax.at(heaviest, group, one_event)
    upper = np.where(estimate == 0, heaviest * poisson_limits([0], ci)[1], upper)
    columns = dict(zip(ESTIMATES, (estimate, se, lower, upper), strict=True))
    result = pd.concat([groups.keys, totals], axis=1).assign(**columns)
    result.attrs = table.attrs
    return result
