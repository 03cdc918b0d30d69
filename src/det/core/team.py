"""Threads that share the items of jobs, at any depth of nesting.

`ThreadPoolExecutor` cannot do this: a thread that waits for a future is idle, even while that future has work to spare.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class Job:
    """A function to call on some items, and how far that has come."""

    function: Callable[[Any], Any]
    items: Sequence[Any]
    parents: tuple["Job", ...]
    patience: int  # work with less goes first
    results: dict[int, Any] = field(default_factory=dict)
    errors: dict[int, BaseException] = field(default_factory=dict)
    n_taken: int = 0
    n_running: int = 0

    def lets_its_waiter_run(self, other: "Job") -> bool:
        """Work on just any job could need a lock that the waiting thread holds, or keep it for long."""
        if other is self or self in other.parents:
            return True
        if other.patience >= self.patience:
            return False
        starter = next((job.parents for job in self.parents if job.patience), self.parents)
        return other.parents[: len(starter)] == starter


current_team: ContextVar["Team | None"] = ContextVar("team", default=None)
_enclosing_jobs: ContextVar[tuple[Job, ...]] = ContextVar("jobs", default=())


def current_patience() -> int:
    """That of the job which this thread is working on."""
    parents = _enclosing_jobs.get()
    return parents[-1].patience if parents else 0


class Team:
    """The calling thread and up to `size - 1` helpers, which start when there is work for them."""

    def __init__(self, size: int) -> None:
        self.size, self.process = size, os.getpid()
        self._changed = threading.Condition(threading.Lock())
        self._open: list[Job] = []  # those with items left, the oldest first
        self._helpers: list[threading.Thread] = []
        self._is_closed = False

    def post(self, function: Callable[[Any], Any], items: Sequence[Any], *, patience: int = 0) -> Job:
        """Offer at least one item to the helpers. Its nested jobs have at least its `patience`."""
        job = Job(function, items, _enclosing_jobs.get(), max(patience, current_patience()))
        with self._changed:
            if self._is_closed:
                raise CancelledError
            self._open.append(job)
            self._changed.notify_all()
            for _ in range(min(len(items), self.size - 1 - len(self._helpers))):
                helper = threading.Thread(target=self._help, name="det")
                helper.start()
                self._helpers.append(helper)
        return job

    def finish(self, job: Job) -> list[Any]:
        """Work on a job until it is done. Returns its results in order, or raises its first error."""
        while self._run_one(job.lets_its_waiter_run, lambda: self._is_over(job)):
            pass
        if len(job.results) < len(job.items):
            raise job.errors[min(job.errors)] if job.errors else CancelledError
        return [job.results[index] for index in range(len(job.items))]

    def close(self) -> None:
        """Drop the items that have not begun, and wait for the helpers. Their nested jobs end early."""
        with self._changed:
            self._is_closed = True
            self._open.clear()
            self._changed.notify_all()
        for helper in self._helpers:
            helper.join()

    def _is_over(self, job: Job) -> bool:
        return self._is_closed or not (job.n_running or job in self._open)

    def _help(self) -> None:
        current_team.set(self)
        while self._run_one(lambda _: True, lambda: self._is_closed):
            pass

    def _run_one(self, suits: Callable[[Job], bool], is_over: Callable[[], bool]) -> bool:
        """Wait for an item of a job that `suits`, and run it. False once the wait `is_over`."""
        with self._changed:
            while not is_over():
                if job := min(filter(suits, self._open), key=lambda job: job.patience, default=None):
                    break
                self._changed.wait()
            else:
                return False
            index, job.n_taken, job.n_running = job.n_taken, job.n_taken + 1, job.n_running + 1
            if job.n_taken == len(job.items):
                self._open.remove(job)
        token = _enclosing_jobs.set((*job.parents, job))
        try:
            job.results[index] = job.function(job.items[index])
        except BaseException as error:
            job.errors[index] = error
            if not isinstance(error, Exception) and threading.current_thread() not in self._helpers:
                raise  # Ctrl-C waits for nothing
        finally:
            _enclosing_jobs.reset(token)
            with self._changed:
                job.n_running -= 1
                if job.errors and job in self._open:
                    self._open.remove(job)
                if self._is_over(job):
                    self._changed.notify_all()
        return True
