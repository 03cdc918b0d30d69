"""Refuse at once what cannot fit in memory, and keep freed memory at hand."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that this process may use: the least of the machine's, its container's and its own limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):  # "max" stands for no limit
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit > 0), default=math.inf)


def require_memory(n_bytes: float, what: str, mend: str) -> None:
    """Raise a ValueError if `what` needs more than three quarters of the memory: the rest is for its inputs."""
    limit = memory_limit()
    if n_bytes > 0.75 * limit:
        raise ValueError(
            f"{what} would need {n_bytes / 1e9:,.1f} GB of memory, and this process has {limit / 1e9:,.1f} GB in all. "
            f"{mend}"
        )


@cache
def reuse_freed_arrays() -> None:
    """Spare the page faults of arrays that are freed and made again, for which threads must queue.

    glibc hands freed memory back to the system, but for twice the largest block of under 32 MB that was ever freed.
    This block is never touched, so it costs nothing with any other allocator.
    """
    np.empty(31 * 2**20, np.uint8)
