"""Writing a model or a fit to a model file."""

import os
import platform
import warnings
from importlib import metadata
from pathlib import Path

from msmodels._atomic import atomic_file
from msmodels._version import __version__
from msmodels.errors import MsmodelsError, MsmodelsWarning
from msmodels.population._population import Population
from msmodels.prediction._model import MultiStateModel
from msmodels.regression.base._results import HazardResults
from msmodels.storage._archive import pack
from msmodels.storage._codec import Writer
from msmodels.storage._load import from_bytes
from msmodels.storage._schema import SCHEMA, describe_model, describe_population

_LIBRARIES = ("numpy", "scipy", "pandas", "patsy", "statsmodels")


def save(obj: MultiStateModel | Population | HazardResults, path: str | os.PathLike[str]) -> None:
    file = Path(os.path.realpath(Path(path).expanduser()))
    try:
        content = _to_bytes(obj)
        with atomic_file(file) as temporary:
            temporary.write_bytes(content)
    except MsmodelsError as error:
        raise MsmodelsError(f"Cannot save {file.name}. {error}") from None
    except OSError as error:
        raise MsmodelsError(f"Cannot save {file}: {error.strerror or error}.") from error


def _to_bytes(obj: MultiStateModel | Population | HazardResults) -> bytes:
    writer = Writer(SCHEMA)
    with warnings.catch_warnings():
        # They were given when the model was built.
        warnings.simplefilter("ignore", MsmodelsWarning)
        if isinstance(obj, Population):
            writer.write(describe_population(obj, writer))
        else:
            writer.write(describe_model(obj, writer) if isinstance(obj, MultiStateModel) else obj)
        document = {
            "written_by": _versions(),
            "functions": sorted(writer.functions),
            "records": writer.records,
        }
        content = pack(document, writer.arrays)
        # A file that will not load must be found out now, while the data are at hand.
        from_bytes(content, writer.functions)
    return content


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"msmodels": __version__, "python": platform.python_version(), **libraries}
