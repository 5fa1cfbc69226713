"""rdata's parser, for files that also hold objects it does not know, as a fitted glm does.

Importing this module needs rdata.
"""

import bz2
import gzip
import lzma
import re
import warnings
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectInfo, parse_data
from rdata.parser._parser import BYTECODE_SPECIAL_SET
from rdata.parser._xdr import ParserXDR

_UNPACK = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_RAW = 24
#: Types that rdata lacks, and one that it has and that is stored alike: raw bytes as an S4 object,
#: a package as a namespace, and the base namespace and unbound values as the global environment.
_STAND_INS = {_RAW: 25, 248: 249, 250: 253, 252: 253}
_IN_BYTECODE = {kind.value for kind in BYTECODE_SPECIAL_SET}


def parse(raw: bytes) -> RData:
    compact = dict(DEFAULT_ALTREP_MAP)
    compact |= {b"deferred_string": _deferred_string, b"wrap_list": compact[b"wrap_real"]}
    for signature, unpack in _UNPACK.items():
        if raw.startswith(signature):
            raw = unpack(raw)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown file type|Tag not implemented")
        try:
            return parse_data(raw, altrep_constructor_dict=compact)
        except (NotImplementedError, ValueError):
            if not (header := re.match(rb"(RDX[23]\n)?X\n", raw)):
                raise
        body = memoryview(raw)[header.end() :]
        return _Parser(body, expand_altrep=True, altrep_constructor_dict=compact).parse_all()


class _Parser(ParserXDR):
    """It looks at each object's type first. That is slower, so it is only the second resort."""

    _ahead: int | None = None

    def parse_int(self) -> int:
        ahead, self._ahead = self._ahead, None
        return super().parse_int() if ahead is None else ahead

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        if info_int not in _IN_BYTECODE:
            flags = self.parse_int()
            kind = flags & 0xFF
            if kind == _RAW:
                self.parse_string(self.parse_int())
            self._ahead = flags - kind + _STAND_INS.get(kind, kind)
        return super().parse_R_object(reference_list, bytecode_rep_list, info_int)


def _deferred_string(state: RObject) -> tuple[RObjectInfo, list[RObject]]:
    """``as.character`` of numbers, which R saves as the numbers. rdata would write NA as text."""
    source = state.value[0]
    numbers: np.ndarray = np.ma.filled(np.ma.asarray(source.value, dtype=float), np.nan)
    source.value = np.char.mod("%.15g", numbers).astype(float)
    info, strings = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for place in np.flatnonzero(np.isnan(numbers)):
        strings[place].value = None
    return info, strings
