"""Reading a model file."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from msmodels.errors import MsmodelsError
from msmodels.storage._archive import read_bytes, unpack
from msmodels.storage._functions import UserFunction, require_functions
from msmodels.storage._migrate import migrate


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None
) -> Any:
    """Read a model or a fit that its ``save`` method wrote.

    No code from the file is run: its formulas may only use a short list of functions and syntax.

    Parameters
    ----------
    path : str or path
        The model file.
    functions : dict, optional
        Your own functions that the model calls, in a formula or as a transition, by name.

    Returns
    -------
    MultiStateModel or results
        It predicts, simulates and gives intervals as the saved one did. A fit has no records
        behind it.

    Examples
    --------
    >>> import tempfile, msmodels as ms
    >>> def ageing(frame):
    ...     return frame["Age"] / 1000
    >>> model = ms.MultiStateModel({"Alive": {"Dead": ageing}}, timescales=["Age"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/model.msm")
    ...     ms.load(f"{folder}/model.msm", functions={"ageing": ageing}).timescales
    {'Age': None}
    """
    file = Path(path).expanduser()
    try:
        return from_bytes(read_bytes(file), functions)
    except MsmodelsError as error:
        raise MsmodelsError(f"Cannot load {file}. {error}") from error.__cause__


def from_bytes(content: bytes, functions: Mapping[str, UserFunction] | None) -> object:
    document, arrays = unpack(content)
    # Imported late, so that a bad file is refused without waiting for statsmodels.
    from msmodels.storage._codec import Reader
    from msmodels.storage._schema import SCHEMA, TOP_KINDS

    try:
        if document["records"][-1]["kind"] not in TOP_KINDS:
            raise MsmodelsError("It holds neither a model nor a fit.")
        given = require_functions(document["functions"], functions)
        return Reader(SCHEMA, arrays, given).build(
            migrate(document["records"], document["version"])
        )
    except (MsmodelsError, Warning):
        raise
    except Exception as error:
        raise MsmodelsError(
            f"Its content is not a valid model ({type(error).__name__}: {error})."
        ) from error
