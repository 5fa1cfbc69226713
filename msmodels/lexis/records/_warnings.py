"""Warnings that count records, so that those of several partitions add up to one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from msmodels._messages import some, warn
from msmodels.lexis.records._frame import counted

_NAMED = 5


@dataclass(frozen=True)
class Notice:
    """A message with its counts, and the first few of the persons concerned."""

    #: Makes the text from the ids, as text, and the counts.
    wording: Callable[..., str]
    ids: tuple[Any, ...]
    persons: int
    counts: tuple[int, ...]

    @classmethod
    def of(cls, wording: Callable[..., str], ids: Any, *counts: Any) -> "Notice":
        distinct = pd.Series(ids).drop_duplicates()
        return cls(wording, tuple(distinct.head(_NAMED)), len(distinct), tuple(map(int, counts)))

    @property
    def subject(self) -> str:
        """The same for notices that add up."""
        return self.wording("", *(0 for _ in self.counts))

    def __add__(self, other: "Notice") -> "Notice":
        counts = tuple(a + b for a, b in zip(self.counts, other.counts, strict=True))
        ids = (*self.ids, *other.ids)[:_NAMED]
        return Notice(self.wording, ids, self.persons + other.persons, counts)

    def __str__(self) -> str:
        more = f" and {self.persons - _NAMED:,} more" if self.persons > _NAMED else ""
        return self.wording(f"ids {some(self.ids)}{more}", *self.counts)


def counting(template: str, noun: str, ids: Any) -> Notice:
    """A notice of one ``noun`` for each id given. The template has ``{count}`` and ``{ids}``."""
    return Notice.of(partial(_filled, template, noun), ids, len(ids))


def _filled(template: str, noun: str, ids: str, count: int) -> str:
    return template.format(count=counted(count, noun), ids=ids)


def warn_once_each(messages: Iterable[object]) -> None:
    """Give each distinct warning once, with the total of its counts."""
    merged: dict[object, Any] = {}
    for message in messages:
        if isinstance(message, Notice):
            known = merged.get(message.subject)
            merged[message.subject] = message if known is None else known + message
        else:
            merged[message] = message
    for message in merged.values():
        warn(message)
