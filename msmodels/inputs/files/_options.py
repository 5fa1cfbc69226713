"""The options of ``read_table``, checked once for the readers of all formats."""

import codecs
from dataclasses import dataclass

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError


@dataclass(frozen=True)
class ReadOptions:
    table: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    dayfirst: bool | None = None
    text: tuple[str, ...] = ()
    na_values: frozenset[str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise unknown("decimal mark", self.decimal, ".,")
        if self.sep is not None and len(self.sep) != 1:
            raise MsmodelsError(f"sep must be one character, not {self.sep!r}.")
        if self.header is not None and not (isinstance(self.header, int) and self.header >= 1):
            raise MsmodelsError(f"header is a line number counted from 1, not {self.header!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise unknown("encoding", self.encoding, ["utf-8", "utf-16", "cp1252"]) from None

    def choose(self, kind: str, names: list[str]) -> str:
        """The table asked for, or the only one."""
        if self.table is not None and self.table not in names:
            raise unknown(kind, self.table, names)
        if self.table is None and len(names) != 1:
            remedy = f" ({some(names, 12)}). Choose one with table=" if names else ""
            raise MsmodelsError(f"It holds {len(names) or 'no'} {kind}s{remedy}.")
        return self.table or names[0]
