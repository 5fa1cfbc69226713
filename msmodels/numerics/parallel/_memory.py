"""Refuse a result that could not fit in memory, before it is made."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from msmodels.errors import MsmodelsError

_ALWAYS_FITS = 2**26
_IF_UNKNOWN = 2**40
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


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

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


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
