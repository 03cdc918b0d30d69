"""Threads that share the items of jobs, at any depth of nesting.

`ThreadPoolExecutor` cannot do this: a thread that waits for a future is idle, even while that future has work to spare.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class Job:
    """A function to call on some items, and how far that has come."""

    function: Callable[[Any], Any]
    items: Sequence[Any]
    parents: tuple["Job", ...]
    priority: int  # as in a priority queue, the lowest number goes first
    results: dict[int, Any] = field(default_factory=dict)
    errors: dict[int, BaseException] = field(default_factory=dict)
    n_taken: int = 0
    n_running: int = 0

    def lets_its_waiter_run(self, other: "Job") -> bool:
        """Work on just any job could need a lock that the waiting thread holds, or keep it for long."""
        if other is self or self in other.parents:
            return True
        if other.priority >= self.priority:
            return False
        starter = next((job.parents for job in self.parents if job.priority), self.parents)
        return other.parents[: len(starter)] == starter


current_team: ContextVar["Team | None"] = ContextVar("team", default=None)
_enclosing_jobs: ContextVar[tuple[Job, ...]] = ContextVar("jobs", default=())


def current_priority() -> int:
    """That of the job which this thread is working on."""
    parents = _enclosing_jobs.get()
    return parents[-1].priority if parents else 0


class Team:
    """The calling thread and up to `size - 1` helpers, each of which works inside its own `setting()`.

    Helpers are called one at a time, each by the thread before it, and only while items are left. A short job is
    over before it has woken many, so a large team costs it no more than a small one.
    """

    def __init__(self, size: int, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self.size = size
        self.process = os.getpid()
        self._setting = setting
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)  # for the threads that wait for a job of their own
        self._wanted = threading.Condition(self._lock)  # for the helpers with nothing to do
        self._open: list[Job] = []  # those with items left, the oldest first
        self._helpers: list[threading.Thread] = []
        self._n_idle = 0
        self._is_one_coming = False
        self._is_closed = False

    def post(self, function: Callable[[Any], Any], items: Sequence[Any], *, priority: int = 0) -> Job:
        """Offer at least one item to the helpers. Its nested jobs have at least its `priority`."""
        job = Job(function, items, _enclosing_jobs.get(), max(priority, current_priority()))
        with self._lock:
            if self._is_closed:
                raise CancelledError
            self._open.append(job)
            self._changed.notify_all()
            self._call_helper()
        return job

    def finish(self, job: Job) -> list[Any]:
        """Work on a job until it is done. Returns its results in order, or raises its first error."""
        while taken := self._wait_within(job):
            self._run(*taken)
        if len(job.results) < len(job.items):
            raise job.errors[min(job.errors)] if job.errors else CancelledError
        return [job.results[index] for index in range(len(job.items))]

    def close(self) -> None:
        """Drop the items that have not begun, and wait for the helpers. Their nested jobs end early."""
        with self._lock:
            self._is_closed = True
            self._open.clear()
            self._changed.notify_all()
            self._wanted.notify_all()
        for helper in self._helpers:
            helper.join()

    def _is_over(self, job: Job) -> bool:
        return self._is_closed or not (job.n_running or job in self._open)

    def _call_helper(self) -> None:
        """With the lock held: wake or start one helper, if there is work and none is on its way."""
        if self._is_one_coming or not self._open:
            return
        if self._n_idle:
            self._wanted.notify()
            self._is_one_coming = True
        elif len(self._helpers) < self.size - 1:
            helper = threading.Thread(target=self._help, name="det")
            with suppress(RuntimeError):  # under a cap on memory or processes, the threads that there are do the work
                helper.start()
                self._helpers.append(helper)
                self._is_one_coming = True

    def _help(self) -> None:
        current_team.set(self)
        with self._lock:
            self._is_one_coming = False
        with self._setting():
            while taken := self._wait_idle():
                self._run(*taken)

    def _wait_idle(self) -> tuple[Job, int] | None:
        """An item of any job; `None` once the team is closed."""
        with self._lock:
            while not self._is_closed:
                if self._open:
                    return self._take(self._open)
                self._n_idle += 1
                self._wanted.wait()
                self._n_idle = self._n_idle - 1
                self._is_one_coming = False
        return None

    def _wait_within(self, job: Job) -> tuple[Job, int] | None:
        """An item that the thread which waits for `job` may run; `None` once that is over."""
        with self._lock:
            while not self._is_over(job):
                if suitable := list(filter(job.lets_its_waiter_run, self._open)):
                    return self._take(suitable)
                self._changed.wait()
        return None

    def _take(self, jobs: list[Job]) -> tuple[Job, int]:
        job = min(jobs, key=lambda job: job.priority)
        index, job.n_taken, job.n_running = job.n_taken, job.n_taken + 1, job.n_running + 1
        if job.n_taken == len(job.items):
            self._open.remove(job)
        self._call_helper()
        return job, index

    def _run(self, job: Job, index: int) -> None:
        token = _enclosing_jobs.set((*job.parents, job))
        try:
            job.results[index] = job.function(job.items[index])
        except BaseException as error:
            job.errors[index] = error
            if not isinstance(error, Exception) and threading.current_thread() not in self._helpers:
                raise  # Ctrl-C waits for nothing
        finally:
            _enclosing_jobs.reset(token)
            with self._lock:
                job.n_running -= 1
                if job.errors and job in self._open:
                    self._open.remove(job)
                if self._is_over(job):
                    self._changed.notify_all()
