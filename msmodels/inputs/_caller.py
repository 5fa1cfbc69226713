"""The caller's variables, which formulas and ``@name`` in expressions can use."""

import inspect
from types import FrameType

_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


def callers_variables() -> dict[str, object]:
    """The variables of the nearest caller outside this package, as they are now."""
    frame = inspect.currentframe()
    while frame is not None and _in_package(frame):
        frame = frame.f_back
    if frame is None:
        return {}
    variables = dict(frame.f_locals)
    # A comprehension has its own frame, without the locals that only the formula's text names.
    while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back is not None:
        frame = frame.f_back
        variables = {**frame.f_locals, **variables}
    return {**frame.f_globals, **variables}


def _in_package(frame: FrameType) -> bool:
    """A docstring's example runs under its module's name, but stands for a user's code."""
    module, file = frame.f_globals.get("__name__", ""), frame.f_code.co_filename
    return module.startswith("msmodels.") and not file.startswith("<doctest")
