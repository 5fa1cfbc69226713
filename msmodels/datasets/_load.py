"""``datasets.load``: find a public data set in a folder, an installed R package or on CRAN."""

import http.client
import io
import os
import re
import shutil
import subprocess
import tarfile
import tempfile
import urllib.error
import urllib.request
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import pandas as pd

from msmodels._atomic import atomic_file
from msmodels._messages import require, unknown
from msmodels.datasets._catalogue import CATALOGUE, VERSIONS, Dataset
from msmodels.errors import MsmodelsError
from msmodels.inputs.files._options import ReadOptions
from msmodels.inputs.files._r import r_frame
from msmodels.inputs.files._read_table import read_table

_MIRROR = "https://cloud.r-project.org"
_MAX_BYTES = 100 * 2**20
_TIMEOUT = 60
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
        "DMlate", "diet", "nickel", "ewrates", "mgus2", "prothr", "ebmt4", "GLHS", "sire",
        "popmort", "cav" or "twenty_two".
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
    folder = os.environ.get("MSMODELS_DATA")
    if folder and (file := Path(folder).expanduser() / f"{name}.csv").is_file():
        return dataset.checked(read_table(file), file)
    problems = []
    for source in (_from_r, _from_cache) if dataset.package else ():
        try:
            if (frame := source(dataset)) is not None:
                return frame
        except MsmodelsError as error:
            problems.append(str(error))
    if download and dataset.package:
        return _download(dataset, mirror)
    others = f", install the R package {dataset.package}, or pass download=True"
    not_found = (
        f"The data set {name} is not shipped with msmodels and was not found. Put "
        f"{name}.csv in the folder named by MSMODELS_DATA (now {folder or 'not set'})"
        f"{others if dataset.package else ''}."
    )
    raise MsmodelsError(" ".join([not_found, *problems]))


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


def _from_cache(dataset: Dataset) -> pd.DataFrame | None:
    file = _cache_file(dataset)
    return _from_archive(dataset, file.read_bytes(), file) if file.is_file() else None


def _download(dataset: Dataset, mirror: str | None) -> pd.DataFrame:
    require("rdata", "Reading data from CRAN", "r")
    mirror = (mirror or os.environ.get("MSMODELS_CRAN") or _MIRROR).rstrip("/")
    if not mirror.startswith(("https://", "http://")):
        raise MsmodelsError(f"The mirror must start with https:// or http://, unlike {mirror!r}.")
    problem = MsmodelsError(f"{mirror} has no source archive of the R package {dataset.package}.")
    for url in _urls(str(dataset.package), f"{mirror}/src/contrib"):
        if (archive := _fetch(url)) is None:
            continue
        try:
            frame = _from_archive(dataset, archive, url)
        except MsmodelsError as error:
            problem = error
            continue
        _write_cache(_cache_file(dataset), archive)
        return frame
    raise problem


def _cache_file(dataset: Dataset) -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "msmodels")
    return Path(os.environ.get("MSMODELS_CACHE") or home).expanduser() / f"{dataset.package}.tar.gz"


def _write_cache(file: Path, archive: bytes) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(file) as temporary:
            temporary.write_bytes(archive)
    except OSError as error:
        raise MsmodelsError(
            f"Cannot keep the download in {file.parent} ({error}). Set MSMODELS_CACHE to a folder "
            "that can be written."
        ) from None


def _urls(package: str, contrib: str) -> Iterator[str]:
    """The known version among the old ones, and then whichever is current."""
    yield f"{contrib}/Archive/{package}/{package}_{VERSIONS[package]}.tar.gz"
    index = (_fetch(f"{contrib}/PACKAGES") or b"").decode("utf-8", "replace")
    current = re.search(rf"^Package: {package}\r?\nVersion: ([\d.-]+)", index, re.MULTILINE)
    yield f"{contrib}/{package}_{current[1] if current else VERSIONS[package]}.tar.gz"


def _fetch(url: str) -> bytes | None:
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
            content: bytes = response.read(_MAX_BYTES + 1)
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError):
            error.close()
            if error.code == 404:
                return None
        raise MsmodelsError(
            f"Cannot download {url} ({error}). Check the connection, or pass another mirror=."
        ) from None
    if len(content) > _MAX_BYTES:
        raise MsmodelsError(f"{url} is larger than {_MAX_BYTES:,} bytes, so it is not the archive.")
    return content


def _from_archive(dataset: Dataset, archive: bytes, source: object) -> pd.DataFrame:
    """From an R package's source archive, which is read in memory. Nothing is run."""
    require("rdata", "Reading data from CRAN", "r")
    try:
        frame = r_frame(_data_file(dataset, archive), dataset.name, ReadOptions(dataset.name))
    except Exception as error:  # tarfile, gzip and rdata each have their own
        raise MsmodelsError(
            f"{source} is damaged or lacks {dataset.name} ({type(error).__name__}: {error}). "
            "Download it again, or from another mirror=."
        ) from None
    return dataset.checked(frame, source)


def _data_file(dataset: Dataset, archive: bytes) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(archive), mode="r:gz") as tar:
        for member in tar:
            path = PurePosixPath(member.name)
            if member.offset_data + member.size > 10 * _MAX_BYTES:
                break
            if (
                member.isfile()
                and path.parent == PurePosixPath(str(dataset.package), "data")
                and path.stem in (dataset.name, dataset.topic)
                and path.suffix.lower() in (".rda", ".rdata")
                and (stream := tar.extractfile(member))
            ):
                return stream.read()
    raise LookupError("no such file in its data folder")
