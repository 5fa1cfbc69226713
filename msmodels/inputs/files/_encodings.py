"""Decoding text, whose encoding a file may not state."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError

_BYTE_ORDER_MARKS = [
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
]
_EAST_ASIAN = ["gbk", "cp949", "cp950"]  # the same bytes make sense in each
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", *_EAST_ASIAN]
_SAMPLE_SIZE = 100_000


def decode(raw: bytes, encoding: str | None) -> str:
    """The text, with no byte-order mark and with newlines for line ends."""
    encoding = encoding or _unicode_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _mostly_utf8(raw):
            raise _undecodable(raw, error) from None
        text = raw.decode(_code_page(raw, error))
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(texts: Iterable[bytes], given: str | None, stated: str | None = None) -> str:
    """The encoding of a binary file's texts: the user's, or else the first that fits them."""
    raw = b"\n".join(dict.fromkeys(text for text in texts if not text.isascii()))
    for encoding in [given] if given else [stated or "utf-8", "utf-8"]:
        try:
            raw.decode(encoding)
        except LookupError:
            continue
        except UnicodeDecodeError as error:
            failure = error
        else:
            return encoding
    if not given and not _mostly_utf8(raw):
        with suppress(MsmodelsError):  # its message counts lines
            return _code_page(raw, failure)
    raise MsmodelsError(
        f"The text {raw[max(failure.start - 10, 0) : failure.end + 10]!r} is not in the encoding "
        f"{given or 'utf-8'}. Pass the file's own as encoding=, such as 'cp1252'."
    )


def _unicode_encoding(raw: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(marks):
            return encoding
    start = raw[:1000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise MsmodelsError(
            "It is not text. Other kinds of file are known by their endings: .xlsx, .parquet, "
            ".dta, .sas7bdat, .xpt, .sav, .rds, .rda, .RData, .gz, .bz2, .xz and .zip."
        )
    return None


def _mostly_utf8(raw: bytes) -> bool:
    text = raw.decode("utf-8", "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return text.count("\ufffd") <= beyond_ascii / 2


def _undecodable(raw: bytes, error: UnicodeDecodeError, hint: str = "") -> MsmodelsError:
    line = raw[: error.start].decode(error.encoding, "ignore").count("\n") + 1
    near = raw[max(error.start - 10, 0) : error.end + 10]
    return MsmodelsError(
        f"Line {line} is not in the encoding {error.encoding}, near {near!r}. Correct it, save the "
        f"file as UTF-8, or pass encoding=.{hint}"
    )


def _code_page(raw: bytes, error: UnicodeDecodeError) -> str:
    """A code page is not marked in the file, so the choice is always reported."""
    fields = re.finditer(rb"[^,;\t\r\n\"]+", raw[max(error.start - 50, 0) :][:_SAMPLE_SIZE])
    words = list(dict.fromkeys(field[0] for field in fields if not field[0].isascii()))
    sample = b" ".join(words)
    pages = ["cp1252", "cp1250"] if _is_latin(sample) else _likely_pages(sample)
    if (
        pages
        and pages[0] in _EAST_ASIAN
        and len(rivals := [p for p in pages if p in _EAST_ASIAN]) > 1
    ):
        readings = " or ".join(f"{words[0].decode(p, 'replace')!r} in {p}" for p in rivals)
        raise _undecodable(raw, error, f" The text may be {readings}.")
    for encoding in pages:
        try:
            raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        shown = some([word.decode(encoding, "replace") for word in words], 3)
        warn(
            f"The file is not UTF-8, and was read in the Windows code page {encoding}, which "
            f"gives {shown}. Pass encoding= to confirm or change that."
        )
        return encoding
    raise _undecodable(raw, error, " Its code page could not be told.")


def _is_latin(sample: bytes) -> bool:
    """Accented letters stand alone or in pairs; other scripts fill whole words."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    return sum(n for n in runs if n > 2) <= sum(runs) / 5 and runs.count(2) <= 0.75 * len(runs)


def _likely_pages(sample: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    return [match.encoding for match in from_bytes(sample, cp_isolation=[*_CODE_PAGES, "cp1252"])]
