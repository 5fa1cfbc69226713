"""Refuse a result that could not fit in memory, or a size that nobody means, before any work."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from msmodels.errors import MsmodelsError

_ALWAYS_FITS = 2**26
_IF_UNKNOWN = 2**40
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_PAGES_IN_USE = Path("/proc/self/statm")
#: The most of each kind that is accepted whatever the memory, and what to do instead.
_MOST = {
    "times": (10**7, "The reporting times do not affect accuracy, so ask only for those needed."),
    "breaks": (10**7, "Use wider bands."),
    "draws": (10**6, "A few thousand fix an interval to two digits."),
    "lives": (10**11, "A hundred million fix a probability to four decimals."),
    "knots": (10**3, "A handful is usual, and a few dozen with a penalty."),
}


def refuse_if_too_many(count: float, kind: str, name: str | None = None) -> None:
    """Raise if the argument ``name`` asks for more of a ``kind`` than any analysis needs."""
    most, remedy = _MOST[kind]
    if count > most:
        raise MsmodelsError(
            f"{name or kind} asks for {count:,.0f} {kind}, and the limit is {most:,}. {remedy}"
        )


def refuse_if_too_large(n_bytes: float, what: str, remedy: str) -> None:
    """Raise unless ``n_bytes`` fit. ``what`` names the result and ``remedy`` is a sentence."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (limit := memory_limit()):
        raise MsmodelsError(
            f"{what} would need about {n_bytes / 2**30:,.1f} GiB, and this process can have "
            f"{limit / 2**30:,.1f} GiB of memory. {remedy}"
        )


def memory_limit() -> int:
    """The bytes this process may hold: the machine's, or less in a container or batch job."""
    limits = [_IF_UNKNOWN, *_cgroup_limits()]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        # Libraries and threads take up much of a cap on addresses before any data do.
        for kind, used in zip((resource.RLIMIT_AS, resource.RLIMIT_DATA), _in_use(), strict=True):
            if (cap := resource.getrlimit(kind)[0]) > 0:
                limits.append(max(cap - used, 1))
    return min(limit for limit in limits if limit > 0)


def _in_use() -> tuple[int, int]:
    """The bytes of addresses, and of data, that this process has taken; 0 if unknown."""
    with suppress(OSError):
        pages, size = _PAGES_IN_USE.read_text().split(), os.sysconf("SC_PAGE_SIZE")
        return int(pages[0]) * size, int(pages[5]) * size
    return 0, 0


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and those above it, in version 1 or 2."""
    groups = {Path()}
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                member = Path(path.lstrip("/"))
                groups |= {member, *member.parents}
    for group in groups:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((_CGROUPS / file).read_text())
