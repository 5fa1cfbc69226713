"""``datasets.load``: find a public data set in a folder, an installed R package or on CRAN."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from msmodels._messages import unknown
from msmodels.datasets import _cran
from msmodels.datasets._catalogue import CATALOGUE, Dataset
from msmodels.errors import MsmodelsError
from msmodels.inputs.files._read_table import read_table

_EXPORT = """
a <- commandArgs(TRUE); found <- new.env()
suppressWarnings(utils::data(list = a[2:3], package = a[1], envir = found))
x <- as.data.frame(get(a[2], found, inherits = FALSE))
x[] <- lapply(x, function(v) if (is.numeric(v)) sprintf("%.17g", as.double(v)) else v)
utils::write.csv(x, a[4], row.names = FALSE, fileEncoding = "UTF-8")
"""


def load(name: str, *, download: bool = False, mirror: str | None = None) -> pd.DataFrame:
    """Load a public data set, and check its content.

    It is sought as ``<name>.csv`` in the folder named by the environment variable
    ``MSMODELS_DATA``, then in an installed R package, then among earlier downloads.

    Parameters
    ----------
    name : str
        "DMlate", "diet", "nickel", "ewrates", "mgus2", "prothr", "ebmt4", "GLHS" or "twenty_two".
    download : bool
        If it is not found, take the R package's source archive from CRAN, and keep it in the
        folder named by ``MSMODELS_CACHE`` (default: ``~/.cache/msmodels``).
    mirror : str, optional
        The address of a CRAN mirror. Default: ``MSMODELS_CRAN``, or https://cloud.r-project.org.

    Returns
    -------
    DataFrame
        With the same columns and types from any source. Labels are text.

    Examples
    --------
    >>> import msmodels as ms
    >>> try:
    ...     dm = ms.datasets.load("DMlate")
    ... except ms.MsmodelsError:  # not on this machine
    ...     dm = ms.datasets.synthetic_register(10_000, rng=1)
    >>> len(dm)
    10000
    """
    if name not in CATALOGUE:
        raise unknown("data set", name, CATALOGUE)
    dataset = CATALOGUE[name]
    file = _in_folder(dataset)
    if file is not None:
        return dataset.checked(read_table(file), file)
    problems = []
    for source in (_from_r, _cran.from_cache) if dataset.package else ():
        try:
            if (frame := source(dataset)) is not None:
                return frame
        except MsmodelsError as error:
            problems.append(str(error))
    if download and dataset.package:
        return _cran.download(dataset, mirror)
    raise MsmodelsError(" ".join([_not_found(dataset), *problems]))


def _in_folder(dataset: Dataset) -> Path | None:
    folder = os.environ.get("MSMODELS_DATA")
    file = Path(folder or "").expanduser() / f"{dataset.name}.csv"
    return file if folder and file.is_file() else None


def _from_r(dataset: Dataset) -> pd.DataFrame | None:
    """R itself knows where its packages are, and how each keeps its data."""
    rscript = shutil.which("Rscript")
    if rscript is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, file = Path(folder, "export.R"), Path(folder, f"{dataset.name}.csv")
        script.write_text(_EXPORT)
        names = [str(dataset.package), dataset.name, dataset.topic or dataset.name]
        try:
            subprocess.run(
                [rscript, script, *names, file],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=120,
                check=True,
            )
        except (OSError, subprocess.SubprocessError):
            return None
        return dataset.checked(read_table(file), f"The installed R package {dataset.package}")


def _not_found(dataset: Dataset) -> str:
    folder = os.environ.get("MSMODELS_DATA")
    others = f", install the R package {dataset.package}, or pass download=True"
    return (
        f"The data set {dataset.name} is not shipped with msmodels and was not found. Put "
        f"{dataset.name}.csv in the folder named by MSMODELS_DATA (now {folder or 'not set'})"
        f"{others if dataset.package else ''}."
    )
