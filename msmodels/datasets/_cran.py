"""Downloading and caching a data set from CRAN. The archive is read in memory; nothing is run."""

import http.client
import io
import os
import re
import tarfile
import urllib.error
import urllib.request
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import pandas as pd

from msmodels._atomic import atomic_file
from msmodels._messages import require
from msmodels.datasets._catalogue import VERSIONS, Dataset
from msmodels.errors import MsmodelsError
from msmodels.inputs.files._r import r_frames

_MIRROR = "https://cloud.r-project.org"
_MAX_BYTES = 100 * 2**20
_TIMEOUT = 60


def from_cache(dataset: Dataset) -> pd.DataFrame | None:
    file = _cache_file(dataset)
    return _from_archive(dataset, file.read_bytes(), file) if file.is_file() else None


def download(dataset: Dataset, mirror: str | None) -> pd.DataFrame:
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
    require("rdata", "Reading data from CRAN", "r")
    try:
        frame = r_frames(_data_file(dataset, archive), Path("data.rda"))[dataset.name]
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
