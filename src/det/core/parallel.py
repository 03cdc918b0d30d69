"""Threads for kernels that release the GIL.

Work is cut into pieces that do not depend on the number of threads and BLAS is held to one thread,
so results are the same bit for bit on any number of cores. numba's own thread pools are not used:
one is not safe after a fork, the other not from two threads.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# The pool, the number of threads, and the process that owns them: a forked child inherits no threads.
_team: ContextVar[tuple[ThreadPoolExecutor | None, int, int] | None] = ContextVar("team", default=None)


def n_threads(n_jobs: int | None = None) -> int:
    """Resolve `n_jobs` as scikit-learn does, with `None` for every core that this process may use."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs={n_jobs!r} is not a number of threads. Pass 1 or more, or None for all cores.")
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    from joblib import cpu_count  # knows affinity masks and container quotas

    return max(1, cpu_count() + 1 + (n_jobs or -1))


class _BlasLimit:
    """Holds BLAS to one thread while any caller, in any thread, is inside."""

    def __init__(self) -> None:
        self.holders, self.limiter = 0, None
        self.reset_lock()

    def reset_lock(self) -> None:
        self.lock = threading.Lock()

    def __enter__(self) -> None:
        with self.lock:
            if self.holders == 0:
                self.limiter = _libraries().limit(limits=1, user_api="blas")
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
    with _libraries().limit(limits=None):
        pass


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


_one_blas_thread = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_one_blas_thread.reset_lock)


@contextmanager
def threads(n_jobs: int | None = None) -> Iterator[None]:
    """Let `parallel_map` use `n_jobs` threads inside this block. With `None`, an enclosing block's choice holds."""
    team = _team.get()
    if n_jobs is None and team is not None and team[2] == os.getpid():
        yield
        return
    count = n_threads(n_jobs)
    pool = ThreadPoolExecutor(count - 1, "det", _work_alone) if count > 1 else None
    token = _team.set((pool, count, os.getpid()))
    try:
        with _one_blas_thread:
            yield
    finally:
        _team.reset(token)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def _work_alone() -> Any:
    return _team.set((None, 1, os.getpid()))


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order. Keep each call under a second, so that Ctrl-C is felt."""
    items = list(items)
    with threads():
        pool, count, _ = _team.get() or (None, 1, 0)
        if pool is None or len(items) < 2:
            return [function(item) for item in items]
        results: list[Any] = [None] * len(items)
        waiting = list(reversed(range(len(items))))

        def work() -> None:
            try:
                while True:
                    try:
                        index = waiting.pop()
                    except IndexError:
                        return
                    results[index] = function(items[index])
            finally:
                waiting.clear()  # after an error, the other threads stop at their next item

        helpers = [pool.submit(work) for _ in range(min(count, len(items)) - 1)]
        token = _work_alone()
        try:
            work()
        finally:
            _team.reset(token)
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return results


def in_background(function: Callable[[], Result]) -> Callable[[], Result]:
    """Start `function` on a spare thread of the enclosing `threads` block. The returned call waits for its result."""
    team = _team.get()
    if team is None or team[0] is None or team[2] != os.getpid():
        return function
    future = team[0].submit(function)
    return lambda: function() if future.cancel() else future.result()


def pieces(length: int, count: int) -> list[tuple[int, int]]:
    """The starts and stops of up to `count` even runs of `range(length)`."""
    count = min(count, length)
    return [(k * length // count, (k + 1) * length // count) for k in range(count)]


def chunks(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
