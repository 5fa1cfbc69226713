"""Adding up events and exposures. Exposure belongs to a state, and each exit from it repeats it."""

import re

import pandas as pd

from msmodels._messages import some, warn
from msmodels.numerics._arrays import Ints, distinct

#: Exposures that differ by less than this share are one figure, rounded in two ways.
_ROUNDING = 0.01
_KIND_OF_EVENT = re.compile("cause|icd|outcome|event|diagnos", re.IGNORECASE)
_TOTAL = re.compile("total|all|both( sexes)?", re.IGNORECASE)


def pooled(rows: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """``events`` and ``exposure`` by ``cell`` and ``target``.

    A cell is a group, an age and the ``origin`` state. ``rows`` also have the ``width`` of their
    age group, and ``others`` are their columns that are summed over.
    """
    _warn_of_totals(others)
    rows = rows.assign(population=_populations(rows, others))
    leaves = (rows["target"] >= 0) & (rows["target"] != rows["origin"])
    _warn_of_repeats(rows[leaves & (rows["exposure"] > 0)], list(others))
    each = rows.assign(stays=~leaves).groupby(["cell", "population", "target"], as_index=False)
    each = each.agg({"events": "sum", "exposure": "sum", "stays": "any"})
    within = each.groupby(["cell", "population"])
    most, least, total = (within["exposure"].transform(how) for how in ("max", "min", "sum"))
    unequal = least < (1 - _ROUNDING) * most
    if (unequal & each["stays"] & (each["exposure"] > 0)).any():
        # Time is tabulated by where the records ended, those that ended nowhere too.
        each["exposure"] = most = total
    elif unequal.any():
        warn(
            "The transitions out of one state have different exposures at one age, and each rate "
            "uses its own. Each should be all the time spent in the state, not only that of those "
            "who made the transition. If they come from different sources, give them as 'rate'."
        )
    # A population with no row for a transition was at risk of it too.
    each["in_state"] = most
    everyone = each.drop_duplicates(["cell", "population"]).groupby("cell")["in_state"].sum()
    sums = each[~each["stays"]].groupby(["cell", "target"], as_index=False).sum()
    sums["exposure"] += everyone[sums["cell"]].to_numpy() - sums["in_state"]
    return sums[["cell", "target", "events", "exposure"]]


def _populations(rows: pd.DataFrame, others: pd.DataFrame) -> Ints:
    """Whose time each row holds. A column that only describes the transition does not count."""

    def codes(*columns: pd.Series) -> Ints:
        return distinct([rows["cell"], *columns], len(rows))[0]

    def count(*columns: pd.Series) -> int:
        return int(codes(*columns).max(initial=-1)) + 1

    kept = dict(others.items())
    for name in sorted(kept, key=lambda name: -kept[name].nunique()):
        rest = [column for other, column in kept.items() if other != name]
        same_rows = count(rows["target"], *rest) == count(rows["target"], *kept.values())
        if same_rows and count(rows["exposure"], *rest) == count(*rest):
            del kept[name]
    return codes(*kept.values())


def _warn_of_totals(others: pd.DataFrame) -> None:
    for name, column in others.items():
        labels = column.drop_duplicates()
        totals = [label for label in labels if _TOTAL.fullmatch(str(label).strip())]
        if totals and len(labels) > 2:
            warn(
                f"The sum over {name!r} includes {some(totals)}. If that is the total of the "
                "others, everyone counts twice and the errors are too small: drop those rows."
            )


def _warn_of_repeats(rows: pd.DataFrame, names: list[object]) -> None:
    """Rows for one transition that have the same exposure at every age may be the same time."""

    def always(repeated: pd.Series) -> bool:
        in_cell = repeated.groupby([rows["origin"], rows["target"], rows["cell"]]).any()
        return bool(in_cell.groupby(level=[0, 1]).all().any())

    same = ["cell", "target", "exposure"]
    copies = rows.groupby([*same, "population"])["events"].transform("size")
    size = rows.groupby(["cell", "target"])["events"].transform("size")
    # Rows of single persons share an exposure by chance, or by living through the age group.
    not_persons = (rows["exposure"] > rows["width"]) | (rows["events"] > 1) | (size == 2)
    unlabelled = always(
        (copies > 1) & not_persons & ((rows["exposure"] != 1) | (rows["events"] > 1))
    )
    # Made-up populations may be of one size, and copies of a population have its events too.
    telling = rows["exposure"].nunique() > 1 or any(_KIND_OF_EVENT.search(str(n)) for n in names)
    shared = (rows.groupby(same)["events"].transform("size") == size) & (size > copies)
    differ = (rows.groupby(same)["events"].transform("nunique") > 1).any()
    if unlabelled or (telling and differ and always(shared)):
        warn(
            "rates has more than one row for a transition and age with the same exposure, and "
            "they were added up. If they are the same time at risk, as for two causes of death, "
            "it counts twice: add up only their events, or give each its own to_state."
        )
