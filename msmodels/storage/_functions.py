"""A user's functions, of which a model file holds only the names."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import CodeType
from typing import Any

import cloudpickle
from numpy.typing import ArrayLike

from msmodels._messages import some
from msmodels.errors import MsmodelsError

UserFunction = Callable[..., ArrayLike]


@dataclass(frozen=True)
class Named:
    name: str
    function: UserFunction

    @classmethod
    def of(cls, function: UserFunction) -> "Named":
        name = getattr(function, "__name__", None)
        if name is None or not name.isidentifier():
            what = "A lambda" if name == "<lambda>" else f"The function {function!r}"
            raise MsmodelsError(
                f"{what} has no name by which to pass it to ms.load. Write it with def."
            )
        return cls(name, function)


class Functions(dict[str, UserFunction]):
    """The functions met while saving. One name must mean one function."""

    def add(self, named: Named) -> None:
        known = self.setdefault(named.name, named.function)
        if known is not named.function and _identity(known) != _identity(named.function):
            raise MsmodelsError(
                f"Two different functions are called {named.name!r}, so ms.load could not tell "
                "them apart. Give each its own name."
            )


def _identity(value: object, seen: tuple[CodeType, ...] = ()) -> object:
    """A function's code and the values that it sees. Each fit keeps its own copy of a function."""
    if not inspect.isfunction(value):
        try:
            return cloudpickle.dumps(value)
        except Exception:  # what cannot be pickled was not copied either
            return id(value)
    if value.__code__ in seen:
        return value.__code__
    names = inspect.getclosurevars(value)
    defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    used = [v for _, v in sorted({**names.globals, **names.nonlocals}.items())]
    return value.__code__, [_identity(v, (*seen, value.__code__)) for v in (*defaults, *used)]


def require_functions(names: Collection[str], given: Any) -> Mapping[str, UserFunction]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise MsmodelsError("functions must be a dict from each name to its function.")
    if absent := [name for name in names if not callable(given.get(name))]:
        example = ", ".join(f"{name!r}: ..." for name in names)
        raise MsmodelsError(
            f"It needs your own function {some(absent, 20)}, whose code is not stored. Pass "
            f"functions={{{example}}}."
        )
    return {name: given[name] for name in names}
