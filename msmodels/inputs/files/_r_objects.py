"""The objects in an R file as plain vectors and lists with their attributes. No R code is run.

rdata parses the file. Its converter is not used: it fails on a whole workspace for one object,
and ignores the classes that say what a column's numbers mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from msmodels._messages import require
from msmodels.errors import MsmodelsError
from msmodels.inputs.files._encodings import encoding_of

if TYPE_CHECKING:
    from rdata.parser import RObject

#: The flags of a string that give its encoding. R reads its "latin1" as Windows does.
_MARKS = {4: "cp1252", 8: "utf-8", 64: "ascii"}
_MARKED = sum(_MARKS)


@dataclass(frozen=True, eq=False)
class Vector:
    """A vector, with None or NaN for NA; a list of them; or None for anything else."""

    values: "np.ndarray | list[Vector] | None"
    attributes: dict[str, "Vector"] = field(default_factory=dict)

    @property
    def items(self) -> list["Vector"]:
        return self.values if isinstance(self.values, list) else []

    def listed(self, attribute: str) -> list:
        values = self.attributes[attribute].values if attribute in self.attributes else None
        return [] if values is None else list(values)


class RFile:
    """An .rds or .rda file. ``frames`` has its data frames by name, for `vector` to read."""

    def __init__(self, raw: bytes, stem: str) -> None:
        require("rdata", "Reading an R data file", "r")
        from msmodels.inputs.files._r_parser import parse

        try:
            parsed = parse(raw)
        except (NotImplementedError, ValueError, KeyError, RecursionError) as error:
            if isinstance(error, NotImplementedError | ValueError) and "Type" not in str(error):
                raise
            raise MsmodelsError(
                f"It holds an object that only R reads ({error}), or is damaged. Save the data "
                "frame alone, with saveRDS()."
            ) from error
        self._encoding, top = parsed.extra.encoding, parsed.object
        objects = _pairs(top) or {stem: top}
        if _kind(top) == "VEC" and not _is_frame(top):
            names = Vector(None, {"names": self.vector(_pairs(top.attributes).get("names"), None)})
            given = names.listed("names") or [""] * len(top.value)
            pairs = enumerate(zip(given, top.value, strict=True), 1)
            objects = {name or str(i): obj for i, (name, obj) in pairs}
        self.frames = {name: obj for name, obj in objects.items() if _is_frame(obj)}

    def vector(self, obj: "RObject | None", encoding: str | None) -> Vector:
        return _vector(obj, encoding_of(_unmarked(obj), encoding, self._encoding))


def _kind(obj: "RObject | None") -> str:
    return "NIL" if obj is None else obj.info.type.name


def _pairs(obj: "RObject | None") -> dict[str, "RObject"]:
    """The items of a pairlist, such as a workspace or an object's attributes."""
    items = {}
    while obj is not None and _kind(obj) == "LIST":
        if obj.tag is not None:
            symbol = obj.tag.referenced_object or obj.tag
            items[symbol.value.value.decode(errors="replace")] = obj.value[0]
        obj = obj.value[1]
    return items


def _is_frame(obj: "RObject") -> bool:
    classes = _pairs(obj.attributes).get("class") if _kind(obj) == "VEC" else None
    return classes is not None and any(name.value == b"data.frame" for name in classes.value)


def _unmarked(obj: "RObject | None") -> Iterator[bytes]:
    if obj is None:
        return
    if _kind(obj) == "STR":
        yield from (s.value for s in obj.value if s.value and not s.info.gp & _MARKED)
    for part in [*(obj.value if _kind(obj) == "VEC" else ()), *_pairs(obj.attributes).values()]:
        yield from _unmarked(part)


def _vector(obj: "RObject | None", encoding: str) -> Vector:
    kind = _kind(obj)
    values: np.ndarray | list[Vector]
    if obj is None or kind not in ("VEC", "STR", "LGL", "INT", "REAL", "CPLX"):
        return Vector(np.empty(0) if kind == "NILVALUE" else None)
    if kind == "VEC":
        values = [_vector(item, encoding) for item in obj.value]
    elif kind == "STR":
        values = np.array([_text(string, encoding) for string in obj.value], object)
    elif np.ma.is_masked(obj.value):
        values = np.ma.filled(obj.value.astype(object if kind == "LGL" else float), np.nan)
    else:
        values = np.asarray(obj.value)
    attributes = _pairs(obj.attributes)
    return Vector(values, {name: _vector(value, encoding) for name, value in attributes.items()})


def _text(string: "RObject", unmarked: str) -> str | None:
    if string.value is None:
        return None
    try:
        return string.value.decode(_MARKS.get(string.info.gp & _MARKED, unmarked))
    except UnicodeDecodeError:  # a wrong mark, as read.csv(encoding=) can leave
        return string.value.decode("latin-1" if unmarked == "utf-8" else unmarked)
