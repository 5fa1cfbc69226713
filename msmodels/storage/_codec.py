"""Objects to and from a list of JSON records.

A record is ``{"kind": ..., field: value, ...}``. It refers to earlier records and to arrays by
number, so an object that is used twice is stored once. Only the kinds in a schema can be built:
the file never names a class or a module.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula import _values
from msmodels.formula._design import Design
from msmodels.storage._archive import Arrays
from msmodels.storage._formula_check import check_factor
from msmodels.storage._functions import Functions, Named, UserFunction

_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}

#: The fields of a record, as objects.
Fields = Mapping[str, object]


@dataclass(frozen=True)
class Kind:
    """One kind of record. Its name and field names are the format, and may never change.

    ``fields`` is a function from an object to its fields, or their names. ``build`` takes the
    fields as keywords; by default it is the class. ``attributes`` maps a field to the attribute
    and keyword that hold it, where the code's name is not the file's.
    """

    name: str
    cls: type
    fields: str | Callable[..., Fields]
    build: Callable[..., object] | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)

    def take_apart(self, obj: object) -> Fields:
        if callable(self.fields):
            return self.fields(obj)
        return {name: getattr(obj, self.attributes.get(name, name)) for name in self.fields.split()}

    def put_together(self, fields: Fields) -> object:
        keywords = {self.attributes.get(name, name): value for name, value in fields.items()}
        return (self.build or self.cls)(**keywords)


class Writer:
    def __init__(self, schema: Iterable[Kind]) -> None:
        self.records: list[dict[str, object]] = []
        self.arrays: Arrays = []
        self.functions = Functions()
        self._kinds = {kind.cls: kind for kind in schema}
        self._written: dict[
            int, tuple[object, object]
        ] = {}  # holds each object, so that ids stay apart

    def write(self, value: object) -> object:
        """A value as JSON. The objects and arrays in it are added to the lists."""
        if type(value) in self._kinds or isinstance(value, Design | np.ndarray):
            if id(value) not in self._written:
                self._written[id(value)] = value, self._shared(value)
            return self._written[id(value)][1]
        if isinstance(value, Named):
            self.functions.add(value)
            return {"function": value.name}
        if isinstance(value, Mapping):
            return {"pairs": [[self.write(k), self.write(v)] for k, v in value.items()]}
        if isinstance(value, list | tuple):
            items = [self.write(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        return _label(value)

    def _shared(self, value: object) -> object:
        if isinstance(value, np.ndarray):
            if value.dtype.kind not in _DTYPES:
                return _label(value)
            self.arrays.append(value.astype(_DTYPES[value.dtype.kind], copy=False))
            return {"array": len(self.arrays) - 1}
        if isinstance(value, Design):
            record = {"kind": "design", **_checked(value.to_dict())}
            for factor in value.factors:
                for name, function in factor.expression.functions.values():
                    self.functions.add(Named(name, function))
        else:
            kind = self._kinds[type(value)]
            fields = kind.take_apart(value)
            record = {"kind": kind.name, **{k: self.write(v) for k, v in fields.items()}}
        self.records.append(record)
        return {"record": len(self.records) - 1}


def _label(value: Any) -> object:
    try:
        stored = _values.encode(value)
        back = _values.decode(stored)
        if np.ndim(value) or back == value or back != back:
            return stored
    except MsmodelsError:
        pass
    raise MsmodelsError(
        f"{value!r}, of type {type(value).__name__}, cannot be stored. Labels can be text, "
        "numbers, truth values or tuples of them."
    )


def _checked(design: dict[str, Any]) -> dict[str, Any]:
    for factor in design["factors"]:
        check_factor(factor)
    return design


class Reader:
    def __init__(
        self, schema: Iterable[Kind], arrays: Arrays, functions: Mapping[str, UserFunction]
    ) -> None:
        self._kinds = {kind.name: kind for kind in schema}
        self._arrays, self._functions = arrays, functions
        self._objects: list[object] = []

    def build(self, records: list[dict[str, Any]]) -> object:
        """Build each record in turn. The last is what was saved."""
        for record in records:
            self._objects.append(self._object(record))
        return self._objects[-1]

    def _object(self, record: dict[str, Any]) -> object:
        if record["kind"] == "design":
            return Design.from_dict(_checked(record), self._functions)
        if record["kind"] not in self._kinds:
            raise MsmodelsError(
                f"It holds a {record['kind']!r}, unknown to this release. Upgrade msmodels."
            )
        kind = self._kinds[record["kind"]]
        fields = {name: self._read(value) for name, value in record.items() if name != "kind"}
        return kind.put_together(fields)

    def _read(self, stored: Any) -> object:
        match stored:
            case list():
                return [self._read(item) for item in stored]
            case {"record": int(number)}:
                return self._objects[number]
            case {"array": int(number)}:
                return self._arrays[number]
            case {"function": str(name)}:
                return self._functions[name]
            case {"tuple": list(items)}:
                return tuple(map(self._read, items))
            case {"pairs": list(pairs)}:
                return {self._read(key): self._read(value) for key, value in pairs}
        return _values.decode(stored)
