"""Refuse at once what cannot fit in memory."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_USAGE = Path("/proc/self/statm")


def memory_limit() -> float:
    """The bytes that this process may use: the least of the machine's, its container's or job's, and its own limit."""
    return min((limit for limit, _ in _limits()), default=math.inf)


def require_memory(n_bytes: float, what: str, fix: str) -> None:
    """Raise a ValueError if `what` needs more memory than is left, or more than three quarters of all."""
    for limit, used in sorted(_limits()):
        if n_bytes > min(0.75 * limit, limit - used):
            raise ValueError(
                f"{what} would need {n_bytes / 1e9:,.1f} GB of memory, and this process has {limit / 1e9:,.1f} GB "
                f"in all, of which {used / 1e9:,.1f} GB are in use. {fix}"
            )


def _limits() -> list[tuple[int, int]]:
    """Each limit in bytes, with how much of it this process has used, where the system tells."""
    limits = []
    mapped = 0
    resident = 0
    data = 0
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf, and only Linux has /proc
        page = os.sysconf("SC_PAGE_SIZE")
        with suppress(OSError):
            mapped, resident, of_files, _, _, data, _ = (page * int(pages) for pages in _USAGE.read_text().split())
            resident -= of_files  # the pages of a mapped file are given up when room is short
        limits.append((os.sysconf("SC_PHYS_PAGES") * page, resident))
    for path in _cgroup_files():
        with suppress(ValueError, OSError):  # "max" stands for no limit
            limits.append((int(path.read_text()), resident))
    with suppress(ImportError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
            limits.append((resource.getrlimit(kind)[0], used))
    return [(limit, used) for limit, used in limits if limit > 0]


def _cgroup_files() -> Iterator[Path]:
    """Of this process's control group and all above it: Slurm limits the job, and runs a task some levels below."""
    groups = {"": "/", "memory": "/"}  # version 2 names no controller
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(groups[controller].lstrip("/"))
        yield from (_CGROUPS / controller / each / name for each in (own, *own.parents))
