"""The variables that a formula can see."""

import inspect
import os
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_OURS = tuple(
    os.path.join(_PACKAGE, room, "") for room in ("inputs", "formula", "regression", "diagnostics")
)
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


def capture() -> dict[str, Any]:
    """The variables of whoever called the model function, as they are now."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame = frame.f_back
    if frame is None:
        return {}
    variables = dict(frame.f_locals)
    # A comprehension has its own frame, without the locals that only the formula's text names.
    while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back is not None:
        frame = frame.f_back
        variables = {**frame.f_locals, **variables}
    return {**frame.f_globals, **variables}
