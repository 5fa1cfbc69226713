"""The states of the input: which they are, their order, and which exits are censorings."""

import difflib
from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import MISSING_AS_TEXT, as_array
from msmodels.inputs._states import State, as_state, listed
from msmodels.inputs._table import Table
from msmodels.lexis.records._frame import state_columns
from msmodels.numerics._arrays import Bools, Column, Ints

_SAYS_CENSORED = {"", "cens", "censor", "censored", "censoring"}
_CODE_WORDS = {"yes", "no", "y", "n", "true", "false", "alive", "none", "na", "n/a", "null", "."}


def read_states(
    columns: Table,
    entry: Any,
    exit: Any,
    states: Any,
    censored: Any,
    event: Any,
    first: Bools,
    not_columns: list[State],
) -> dict[str, Column]:
    """The three state columns. ``first`` marks the row with which each person begins.

    ``not_columns`` are labels even if a column has their name.
    """
    declared = None if states is None else declared_order(states, [])
    known = [*(declared or []), *not_columns]
    start, origins = read_labels(columns, entry, "entry_state", known)
    end, exits = read_labels(columns, exit, "exit_state", known)
    if (start < 0).any():
        raise MsmodelsError(
            f"entry_state is missing in {counted((start < 0).sum(), 'row')} "
            f"({name_ids(columns.ids[start < 0])}). If a state is called 'NA' or 'None', read "
            "the file with ms.read_table or keep_default_na=False."
        )
    _check_lone_labels(columns, entry, exit, origins, exits, declared or [], event is not None)
    if declared is None and censored is None:
        _warn_of_flags(columns, entry, exit, origins, exits, event is not None)
    labels = list(dict.fromkeys([*origins, *exits]))
    codes = [] if censored is None else _censoring_codes(censored, labels)
    if (
        codes == [0]
        and set(exits) == {1, 2}
        and set(origins).isdisjoint([0, 1, 2])
        and declared is None
    ):
        warn(
            "censored=0, but exit_state holds only 1 and 2, so nobody is censored. If 1 means "
            "censored, as it may in R's Surv, pass censored=1; if both are events, censored=[]."
        )
    end = np.array([*(-1 if e in codes else labels.index(e) for e in exits), -1])[end]
    moved = (end >= 0) & (end != start)
    if event is not None:
        moved = _given_events(columns, event, end)
    elif censored is None:
        _refuse_bare_codes([e for e in exits if e not in [*origins, *(declared or [])]], moved)
    end = np.where(moved, end, start)
    starters = np.bincount(start[first], minlength=len(labels))
    categories = given_categories(columns, entry, exit)
    order = state_order(labels, start, end, starters, declared, categories)
    warn_if_alike(order)
    place = np.array([order.index(label) if label in order else -1 for label in labels], dtype=int)
    return state_columns(order, place[start], place[end], moved)


def read_labels(
    columns: Table, spec: Any, what: str, known: list[State]
) -> tuple[Ints, list[State]]:
    """Each row's place (-1 if missing) in a list of labels, from a column, array or one label."""
    if _is_lone(columns, spec, known):
        if pd.isna(spec):
            return np.full(len(columns.data), -1), []
        return np.zeros(len(columns.data), dtype=np.intp), [as_state(spec)]
    if isinstance(spec, np.ndarray) and spec.dtype.kind == "U" and spec.ndim == 1:
        spec = _as_coded(spec)
    values = columns.named(spec) if isinstance(spec, str) else columns.aligned(spec, what)
    codes, found = pd.factorize(as_array(values))
    labels = [as_state(label) for label in found]
    real = np.array([label not in MISSING_AS_TEXT or label in known for label in labels], bool)
    places = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)
    return places[codes], list(compress(labels, real))


def _as_coded(texts: np.ndarray) -> np.ndarray | pd.Categorical:
    """A few labels, as from ``np.where``, without making a Python string for each row."""
    labels, codes = np.unique(texts[:100]), np.full(len(texts), -1, dtype=np.int8)
    for code, label in enumerate(labels[:8]):
        codes[texts == label] = code
    return texts if (codes < 0).any() else pd.Categorical.from_codes(codes, labels.tolist())


def declared_order(states: Any, used: Iterable[State], remedy: str = "") -> list[State]:
    """The declared states, which must include the used ones."""
    declared = [as_state(state) for state in listed(states)]
    if len(set(declared)) < len(declared):
        raise MsmodelsError(f"states lists a state twice: {some(declared, 12)}.")
    for label in used:
        if label not in declared:
            raise MsmodelsError(f"{unknown('state', label, declared)} Add it to states={remedy}.")
    return declared


def warn_if_alike(states: list[State]) -> None:
    groups = defaultdict(list)
    for state in states:
        groups[_folded(state)].append(state)
    for group in groups.values():
        if len(group) > 1:
            warn(
                f"The states {some(group)} differ only by case, spaces or type, and are kept "
                "apart. If they are one state, correct the labels."
            )


def _is_lone(columns: Table, spec: object, known: list[State]) -> bool:
    if isinstance(spec, str):
        return spec in known or spec not in columns.data.columns
    return not pd.api.types.is_list_like(spec) or (isinstance(spec, tuple) and spec in known)


def _folded(label: State) -> str:
    return "".join(str(label).casefold().split())


def refuse_misspelt(columns: Table, label: object, what: str, states: list[State]) -> None:
    """Refuse a new label that is nearly the name of an unused column of text."""
    if _is_lone(columns, label, []) and label not in states:
        near = _near_column(columns, label)
        if near is not None and near not in columns.used and columns.data[near].dtype.kind in "OU":
            raise MsmodelsError(
                f"{what}={label!r} is not a column. Did you mean the column {near!r}? If it is a "
                "state, leave that column out of the table."
            )


def _near_column(columns: Table, label: object) -> Hashable:
    names = {_folded(name): name for name in columns.data.columns}
    close = difflib.get_close_matches(_folded(label), names, n=1, cutoff=0.75)
    return names[close[0]] if close and isinstance(label, str) else None


def _check_lone_labels(
    columns: Table,
    entry: object,
    exit: object,
    origins: list[State],
    exits: list[State],
    declared: list[State],
    has_event: bool,
) -> None:
    """A misspelt column name would otherwise become a state."""
    if _is_lone(columns, exit, declared) and exits and exit not in [*origins, *declared]:
        near = _near_column(columns, exit)
        if not has_event or (near is not None and _folded(near) != _folded(exit)):
            raise MsmodelsError(
                f"exit_state={exit!r} is not a column, the entry state or one of states=."
                + (f" Did you mean the column {near!r}?" if near is not None else "")
                + " If it is a state, list it in states=."
            )
    if _is_lone(columns, entry, declared) and entry not in [*exits, *declared]:
        near = _near_column(columns, entry)
        text = near is not None and near != str(exit) and columns.data[near].dtype.kind in "OU"
        if text and columns.data[near].astype(object).isin(exits).any():
            raise MsmodelsError(
                f"entry_state={entry!r} is not a column. Did you mean {near!r}? "
                "If it is a state, list it in states=."
            )


def _warn_of_flags(
    columns: Table,
    entry: object,
    exit: object,
    origins: list[State],
    exits: list[State],
    has_event: bool,
) -> None:
    """A state may be named like a column of flags, which would then be read in its place."""
    for what, spec, own, others in (
        ("entry", entry, origins, exits),
        ("exit", exit, exits, origins),
    ):
        flags = isinstance(spec, str) and spec in columns.data.columns and set(own) == {0, 1}
        if flags and has_event and all(isinstance(label, str) for label in others):
            warn(
                f"{what}_state={spec!r} names a column, so its values {some(own)} are taken for "
                f"states. If {spec!r} itself is the state, list it in states=."
            )


def _censoring_codes(censored: Any, labels: list[State]) -> list[State]:
    codes = listed(censored, labels)
    for code in codes:
        if code not in labels and _folded(code) in map(_folded, labels):
            raise unknown("censoring code", code, labels)
    return codes


def _given_events(columns: Table, event: Any, end: Ints) -> Bools:
    moved = columns.flags(event, "event")
    wrong = moved & (end < 0)
    if wrong.any():
        raise MsmodelsError(
            f"event is true but exit_state is missing or censored in {counted(wrong.sum(), 'row')} "
            f"({name_ids(columns.ids[wrong])}). Give the state to which the event leads."
        )
    return moved


def _refuse_bare_codes(labels: list[State], moved: Bools) -> None:
    """Refuse exit labels that are status codes, or that plainly stand for censoring."""
    words = [_folded(label) for label in labels]
    codes = any(word.isdigit() or word in _CODE_WORDS for word in words)
    if (codes and moved.all()) or {"0", "false", *_SAYS_CENSORED} & set(words):
        raise MsmodelsError(
            f"exit_state holds the codes {some(labels)}, and nothing says which is censoring. "
            "Pass censored= (such as censored=0), or censored=[] if all are states."
        )


def given_categories(columns: Table, *specs: Any) -> list[State]:
    values = [columns.data.get(spec) if isinstance(spec, str) else spec for spec in specs]
    kinds = [as_array(value).dtype for value in values if hasattr(value, "dtype")]
    return [c for kind in kinds if isinstance(kind, pd.CategoricalDtype) for c in kind.categories]


def state_order(
    labels: list[State],
    start: Ints,
    end: Ints,
    starters: Ints,
    declared: list[State] | None,
    categories: list[State],
) -> list[State]:
    """As declared; else starting states (commonest first), later ones, absorbing ones."""
    rank = np.full(len(labels), 3)
    rank[end], rank[start] = 2, 1
    rank -= starters
    used = {label: rank[i] for i, label in enumerate(labels) if rank[i] < 3}
    if declared is not None:
        return declared_order(declared, used, ", or to censored=")
    if all(isinstance(label, int | float) for label in used):
        ordered = sorted(used)  # type: ignore[type-var]
    else:
        ordered = sorted(used, key=lambda label: (used[label], str(label)))
    if all(label in categories for label in used):
        return sorted(ordered, key=categories.index)
    return ordered
