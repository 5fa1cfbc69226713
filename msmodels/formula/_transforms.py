"""Transforms that remember something of the fit's data: patsy's, and storing them and ours."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula._values import decode, encode
from msmodels.formula.splines._basis import Spline
from msmodels.numerics._arrays import Floats

PATSY_TRANSFORMS = ("center", "standardize", "bs", "cr", "cc", "te")


def _patsy_class(name: str) -> type:
    import patsy.builtins

    return getattr(patsy.builtins, name).__patsy_stateful_transform__


@dataclass(frozen=True, eq=False)
class Memorized:
    """A fitted stateful transform of patsy's kind. Its own objects refuse to be pickled."""

    kind: type
    state: Mapping[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memorized, (self.kind, self.state)

    @cached_property
    def _object(self) -> Any:
        restored: Any = object.__new__(self.kind)
        vars(restored).update(self.state)
        return restored

    @property
    def knots(self) -> Floats | None:
        """Where it bends, if that is known."""
        if self.kind in (_patsy_class("center"), _patsy_class("standardize")):
            return np.empty(0)
        is_spline = self.kind in (_patsy_class("bs"), _patsy_class("cr"))
        return np.unique(self.state["_all_knots"]) if is_spline else None

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._object.transform(*args, **options)


def dump_transform(transform: Spline | Memorized, term: str) -> dict[str, Any]:
    if isinstance(transform, Spline):
        kind = "Ps" if transform.penalised else "Ns"
        return {
            "kind": kind,
            "knots": transform.knots.tolist(),
            "pieces": transform.pieces.tolist(),
        }
    for name in PATSY_TRANSFORMS:
        if transform.kind is _patsy_class(name):
            return {"kind": name, "state": encode(dict(transform.state))}
    raise MsmodelsError(
        f"The term {term} uses your own stateful transform, which cannot be stored. "
        "Write it as a plain function of the columns."
    )


def load_transform(stored: Mapping[str, Any]) -> Spline | Memorized:
    kind = stored["kind"]
    if kind in PATSY_TRANSFORMS:
        return Memorized(_patsy_class(kind), decode(stored["state"]))
    if kind not in ("Ns", "Ps"):
        raise MsmodelsError(f"The stored formula uses an unknown transform, {kind!r}.")
    knots, pieces = np.array(stored["knots"], dtype=float), np.array(stored["pieces"], dtype=float)
    return Spline(knots, pieces, kind == "Ps")


def memorize(fitted: Any) -> Memorized:
    """Keep what a fitted patsy transform has learnt, in plain floats."""
    state = {
        key: value.astype(float) if getattr(value, "dtype", None) == np.longdouble else value
        for key, value in vars(fitted).items()
    }
    return Memorized(type(fitted), state)
