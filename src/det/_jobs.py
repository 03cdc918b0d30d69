"""Run many tasks: from a cache, on this machine's threads, or on a Dask cluster, always with the same results."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from det.core.runtime.parallel import n_threads, parallel_map, threads
from det.io._cache import read_entry, write_entry

logger = logging.getLogger("det")


@dataclass(frozen=True, eq=False)
class Task:
    """A `call`, which is given the results of the tasks that are its `inputs`. Tasks that share an input load it once.

    Attributes
    ----------
    kind
        What Dask's dashboard calls it.
    key
        The name of its result in the cache, from `cache_key`. That result is a dict of plain values and arrays, and
        comes back from the cache with lists for the arrays. Without a key it is not cached.
    is_portable
        Whether a cluster's worker may make the call. One that holds a whole AnnData is made here, and its result sent.
    is_quick
        Whether it is only a glance at inputs that are held anyway. It then counts in no progress bar and no window.
    """

    kind: str
    call: Callable[..., Any]
    inputs: tuple["Task", ...] = ()
    key: str | None = None
    is_portable: bool = True
    is_quick: bool = False


Finish = Callable[[Task, Any], None]


def constant(kind: str, value: Any) -> Task:
    """An input that is at hand, and is sent to a cluster once for all the tasks that take it."""
    return Task(kind, lambda: value, is_portable=False)


@dataclass(frozen=True)
class Runner:
    """Where tasks run, as the options `cache_dir`, `client` and `n_jobs` say."""

    cache: Path | None
    client: Any
    n_jobs: int | None

    @property
    def n_workers(self) -> int:
        """How many tasks can run at once."""
        return n_threads(self.n_jobs) if self.client is None else max(sum(self.client.nthreads().values()), 1)

    def run(self, tasks: Sequence[Task], advance: Callable[[], Any], *, window: int = 1) -> list[Any]:
        """The tasks' results, in their order. Each is cached as soon as it is there, so a stopped run loses little.

        On this machine, `window` tasks run at a time, and only their inputs are held.
        """
        results = self._from_cache(tasks)
        for _ in results:
            advance()

        def finish(task: Task, result: Any) -> None:
            if self.cache is not None and task.key is not None:
                write_entry(self.cache, task.key, result)
            results[task] = result
            if not task.is_quick:
                advance()

        if self.client is not None:
            remote = [task for task in tasks if task not in results and task.is_portable]
            _on_cluster(self.client, remote, self.n_jobs or 1, finish)
        _on_threads([task for task in tasks if task not in results], window, finish)
        return [results[task] for task in tasks]

    def _from_cache(self, tasks: Sequence[Task]) -> dict[Task, Any]:
        keys = {task: task.key for task in tasks if task.key is not None}
        if self.cache is None or not keys:
            return {}
        self.cache.mkdir(parents=True, exist_ok=True)
        found = {task: entry for task, key in keys.items() if (entry := read_entry(self.cache, key)) is not None}
        logger.info("%d of %d registrations are in the cache.", len(found), len(keys))
        return found


def _on_threads(tasks: Sequence[Task], window: int, finish: Finish) -> None:
    """The window slides along the tasks, so an input that neighbours share is loaded once, and few are held."""
    held: dict[Task, Any] = {}

    def run(task: Task) -> None:
        finish(task, task.call(*(held[each] for each in task.inputs)))

    for batch in _batches(tasks, window):
        needed = dict.fromkeys(each for task in batch for each in task.inputs)
        held = {each: held[each] for each in needed if each in held}
        held |= {each: _evaluate(each) for each in needed if each not in held}
        parallel_map(run, batch)


def _batches(tasks: Sequence[Task], window: int) -> Iterator[list[Task]]:
    batch: list[Task] = []
    inputs: set[Task] = set()
    n_counted = 0
    for task in tasks:
        counts = not (task.is_quick and inputs.issuperset(task.inputs))
        if counts and n_counted == window:
            yield batch
            batch = []
            inputs = set()
            n_counted = 0
        batch.append(task)
        inputs.update(task.inputs)
        n_counted += counts
    yield batch


def _evaluate(task: Task) -> Any:
    return task.call(*map(_evaluate, task.inputs))


def _on_cluster(client: Any, tasks: Sequence[Task], n_jobs: int, finish: Finish) -> None:
    """Take each result as it comes. What is left after an error or Ctrl-C is cancelled."""
    from distributed import as_completed

    if any(task.inputs for task in tasks):
        # One graph, so that Dask keeps each input near its tasks and lets go of it after them.
        graph: dict[Task, Any] = {}
        futures = client.compute([_delayed(task, n_jobs, graph) for task in tasks])
    else:
        # These carry their data, which as one graph would be more than Dask sends without a warning.
        futures = [client.submit(partial(_on_worker, task.call, n_jobs), key=_unique_name(task)) for task in tasks]
    task_of = {future.key: task for future, task in zip(futures, tasks, strict=True)}
    try:
        for future in as_completed(futures, loop=client.loop):
            finish(task_of[future.key], future.result())
    finally:
        client.cancel(futures)


def _delayed(task: Task, n_jobs: int, graph: dict[Task, Any]) -> Any:
    from dask import delayed

    if task in graph:
        return graph[task]
    if task.is_portable:
        inputs = [_delayed(each, n_jobs, graph) for each in task.inputs]
        call = delayed(partial(_on_worker, task.call, n_jobs), name=_unique_name(task))
        graph[task] = call(*inputs, dask_key_name=_unique_name(task))
    else:
        graph[task] = delayed(_evaluate(task), name=_unique_name(task), traverse=False)
    return graph[task]


def _on_worker(call: Callable[..., Any], n_jobs: int, *inputs: Any) -> Any:
    with threads(n_jobs):
        return call(*inputs)


def _unique_name(task: Task) -> str:
    """Dask would otherwise hash the arguments, and take a changed file for the one that it knows."""
    return f"det_{task.kind}-{uuid4().hex}"
