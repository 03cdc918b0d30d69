"""Threads for kernels that release the GIL.

Work is cut into pieces that do not depend on the number of threads and BLAS is held to one thread,
so results are the same bit for bit on any number of cores. numba's own thread pools are not used:
one is not safe after a fork, the other not from two threads.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

from .team import Team, current_priority, current_team

Item = TypeVar("Item")
Result = TypeVar("Result")

# Part of every call holds the GIL, so beyond these, threads only queue for it, each with its own scratch memory.
_MOST_THREADS = 32
_CELLS_PER_THREAD = 10_000
_THREADS_FOR_SMALL_WORK = 4


def n_threads(n_jobs: int | None = None) -> int:
    """Resolve `n_jobs` as scikit-learn does, with `None` for every core that this process may use."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs={n_jobs!r} is not a number of threads. Pass 1 or more, or None for all cores.")
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    from joblib import cpu_count  # knows affinity masks and container quotas

    return max(1, cpu_count() + 1 + (n_jobs or -1))


class _BlasLimit:
    """Holds a BLAS with one limit for the whole process to one thread while any caller, in any thread, is inside."""

    def __init__(self) -> None:
        self.holders = 0
        self.limiter = None
        self.reset_lock()

    def reset_lock(self) -> None:
        self.lock = threading.Lock()

    def __enter__(self) -> None:
        with self.lock:
            if self.holders == 0:
                self.limiter = _libraries(per_thread=False).limit(limits=1)
                _release_to_other_threads()
            self.holders += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders == 0 and self.limiter is not None:
                self.limiter.restore_original_limits()
                _release_to_other_threads()


def _release_to_other_threads() -> None:
    """Only the thread that set a limit may change it, until one of threadpoolctl's `with` blocks ends."""
    with _libraries(per_thread=False).limit(limits=None):
        pass


@cache
def _libraries(*, per_thread: bool) -> ThreadpoolController:
    """The BLAS libraries whose limit holds for the calling thread alone, as MKL's and OpenMP's do, or the others."""
    blas = ThreadpoolController().select(user_api="blas")
    paths = [
        each["filepath"]
        for each in blas.info()
        if (each["internal_api"] == "mkl" or each.get("threading_layer") == "openmp") == per_thread
    ]
    return blas.select(filepath=paths)


def _one_blas_thread_here() -> AbstractContextManager[Any]:
    return _libraries(per_thread=True).limit(limits=1)


_one_blas_thread = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_one_blas_thread.reset_lock)


@contextmanager
def threads(n_jobs: int | None = None, *, n_cells: int | None = None) -> Iterator[None]:
    """Let `parallel_map` use up to `n_jobs` threads inside this block, and only a few for few cells.

    With `None`, an enclosing block's choice holds.
    """
    if n_jobs is None and _own_team() is not None:
        yield
        return
    useful = _MOST_THREADS if n_cells is None else max(n_cells // _CELLS_PER_THREAD, _THREADS_FOR_SMALL_WORK)
    team = Team(min(n_threads(n_jobs), useful, _MOST_THREADS), _one_blas_thread_here)
    token = current_team.set(team)
    try:
        with _one_blas_thread, _one_blas_thread_here(), closing(team):
            yield
    finally:
        current_team.reset(token)


def _own_team() -> Team | None:
    """That of the enclosing `threads` block. A forked child inherits no threads."""
    team = current_team.get()
    return team if team is not None and team.process == os.getpid() else None


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order. For Ctrl-C to be felt, each call takes under a second or maps in its turn."""
    items = list(items)
    if (team := _own_team()) is None:
        with threads():
            return parallel_map(function, items)
    if team.size == 1 or len(items) < 2:
        return [function(item) for item in items]
    return team.finish(team.post(function, items))


def share_out(function: Callable[[np.ndarray, int], object], count: int, most: int) -> None:
    """Call `function(counter, allowance)` up to `most` times, for a kernel that takes `count` items by `simd.claim`.

    The threads then finish together, and need the GIL only once. No item's result may depend on who takes it.
    Work that is not urgent must give way now and then, so there each call is allowed only a share of the items.
    """
    team = _own_team()
    counter = np.zeros(1, np.intp)
    n_calls = most if current_priority() else min(n_threads() if team is None else team.size, most)
    allowance = -(-count // n_calls) if current_priority() else count
    parallel_map(lambda _: function(counter, allowance), range(n_calls))


def in_background(function: Callable[[], Result], *, priority: int = 0) -> Callable[[], Result]:
    """Start `function` on a spare thread of the enclosing `threads` block. The returned call waits for its result.

    Between the items of its own maps, that thread turns to the caller's work with a lower `priority` number.
    Work with a number above 0 must hold no lock during a map.
    """
    if (team := _own_team()) is None or team.size == 1:
        return function
    job = team.post(lambda _: function(), [None], priority=priority)
    return lambda: team.finish(job)[0]


def pieces(length: int, count: int) -> list[tuple[int, int]]:
    """The starts and stops of up to `count` even runs of `range(length)`."""
    count = min(count, length)
    return [(k * length // count, (k + 1) * length // count) for k in range(count)]


def chunks(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
