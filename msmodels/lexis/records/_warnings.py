"""Warnings that count records, so that those of several partitions add up to one."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import SupportsInt

import pandas as pd

from msmodels._messages import counted, some, warn
from msmodels.numerics._arrays import Column

_NAMED = 5


@dataclass(frozen=True)
class CountedWarning:
    """A message with its counts, and the first few of the persons concerned."""

    #: Makes the text from the ids, as text, and the counts.
    wording: Callable[..., str]
    ids: tuple[Hashable, ...]
    persons: int
    counts: tuple[int, ...]

    @classmethod
    def of(
        cls, wording: Callable[..., str], ids: Column | pd.Series, *counts: SupportsInt
    ) -> "CountedWarning":
        distinct = pd.Series(ids).drop_duplicates()
        return cls(wording, tuple(distinct.head(_NAMED)), len(distinct), tuple(map(int, counts)))

    @property
    def subject(self) -> str:
        """The same for warnings that add up."""
        return self.wording("", *(0 for _ in self.counts))

    def __add__(self, other: "CountedWarning") -> "CountedWarning":
        counts = tuple(a + b for a, b in zip(self.counts, other.counts, strict=True))
        ids = (*self.ids, *other.ids)[:_NAMED]
        return CountedWarning(self.wording, ids, self.persons + other.persons, counts)

    def __str__(self) -> str:
        more = f" and {self.persons - _NAMED:,} more" if self.persons > _NAMED else ""
        return self.wording(f"ids {some(self.ids)}{more}", *self.counts)


def counting(template: str, noun: str, ids: Column | pd.Series) -> CountedWarning:
    """A warning of one ``noun`` for each id given. The template has ``{count}`` and ``{ids}``."""
    return CountedWarning.of(partial(_filled, template, noun), ids, len(ids))


def _filled(template: str, noun: str, ids: str, count: int) -> str:
    return template.format(count=counted(count, noun), ids=ids)


def warn_once_each(messages: Iterable[object]) -> None:
    """Give each distinct warning once, with the total of its counts."""
    merged: dict[object, object] = {}
    for message in messages:
        if isinstance(message, CountedWarning):
            known = merged.get(message.subject)
            merged[message.subject] = (
                known + message if isinstance(known, CountedWarning) else message
            )
        else:
            merged[message] = message
    for message in merged.values():
        warn(message)
