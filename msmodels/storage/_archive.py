"""The model file as bytes: a zip archive of one JSON document and NumPy arrays.

The archive's comment, which ends the file, is a SHA-256 hash of every byte before the hash.
"""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from msmodels.errors import MsmodelsError

FORMAT = "msmodels model"
VERSION = 2
MAX_BYTES = 2**30
MAX_JSON_BYTES = 2**25

_DOCUMENT = "model.json"
_HASH_SIZE = 64
_DTYPES = ("<f8", "<i8", "|b1")

Arrays = list[np.ndarray]


def pack(document: Mapping[str, object], arrays: Arrays) -> bytes:
    text = json.dumps({"format": FORMAT, "version": VERSION, **document}, indent=1, allow_nan=False)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{number}.npy"), "w") as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
        archive.comment = b"sha256:" + bytes(_HASH_SIZE)
    content = stream.getvalue()[:-_HASH_SIZE]
    return content + _hash(content)


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise MsmodelsError("There is no such file.")
    _check_size("It", path.stat().st_size, MAX_BYTES)
    with path.open("rb") as stream:
        if stream.read(2) != b"PK":
            raise MsmodelsError(
                "It is not a model file. Those are written by .save(); a pickle is never opened."
            )
    return path.read_bytes()


def unpack(content: bytes) -> tuple[dict[str, Any], Arrays]:
    _check_size("It", len(content), MAX_BYTES)
    intact = _hash(memoryview(content)[:-_HASH_SIZE]) == content[-_HASH_SIZE:]
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # The version comes first: a later one may be sealed in another way.
            document = _document(archive)
            if intact:
                return document, _arrays(archive)
    except MsmodelsError:
        raise
    except Exception:  # zipfile, zlib, json and NumPy each have their own
        pass
    raise MsmodelsError("It has been cut short or altered since it was saved. Get a new copy.")


def _hash(content: bytes | memoryview) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise MsmodelsError(f"{what} is too large: {size:,} bytes, where the limit is {limit:,}.")


def _document(archive: zipfile.ZipFile) -> dict[str, Any]:
    if _DOCUMENT not in archive.namelist():
        raise MsmodelsError(f"It is not a model file, or is damaged: it lacks {_DOCUMENT}.")
    _check_size("Its content", sum(member.file_size for member in archive.infolist()), MAX_BYTES)
    _check_size("Its description", archive.getinfo(_DOCUMENT).file_size, MAX_JSON_BYTES)
    if archive.getinfo(_DOCUMENT).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("other methods unpack without a bound")
    with archive.open(_DOCUMENT) as member:
        document: dict[str, Any] = json.loads(member.read(MAX_JSON_BYTES))
    version = document["version"]
    if document["format"] != FORMAT or type(version) is not int or version < 1:
        raise ValueError("not our header")
    if version > VERSION:
        raise MsmodelsError(
            f"It has format version {version}, which is newer than this release can read "
            f"({VERSION}). Upgrade msmodels."
        )
    return document


def _arrays(archive: zipfile.ZipFile) -> Arrays:
    members = [archive.getinfo(f"arrays/{i}.npy") for i in range(len(archive.infolist()) - 1)]
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("arrays are never compressed")
    return [_array(archive.read(member)) for member in members]


def _array(content: bytes) -> np.ndarray:
    """Not ``np.load``, which reserves whatever memory the header asks for."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.str not in _DTYPES:
        raise ValueError("not numbers")
    values = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
    return values.copy().reshape(shape, order="F" if fortran else "C")
