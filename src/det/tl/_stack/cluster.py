"""Hand tasks to a Dask cluster, and take their results as they come."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from uuid import uuid4

Task = tuple[Any, Callable[[Any], None]]  # a delayed call, and what this process does with its result


def task_name(kind: str) -> str:
    """A new key. Dask would otherwise hash the arguments, and take a changed file for the one that it knows."""
    return f"det_{kind}-{uuid4().hex}"


def sent(kind: str, value: Any) -> Any:
    """A value that is sent once, for any number of calls."""
    from dask import delayed

    return delayed(value, name=task_name(kind), traverse=False)


def later(kind: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """A delayed call."""
    from dask import delayed

    return delayed(function, name=task_name(kind))(*arguments, dask_key_name=task_name(kind))


def gather(client: Any, tasks: Sequence[Task]) -> None:
    """Run the tasks as one graph."""
    with as_they_finish(client, client.compute([call for call, _ in tasks])) as results:
        for number, result in results:
            _, take = tasks[number]
            take(result)


@contextmanager
def as_they_finish(client: Any, futures: Sequence[Any]) -> Iterator[Iterator[tuple[int, Any]]]:
    """Each future's place and result. What is left after an error or Ctrl-C is cancelled."""
    from distributed import as_completed

    places = {future.key: place for place, future in enumerate(futures)}
    try:
        yield ((places[future.key], future.result()) for future in as_completed(futures, loop=client.loop))
    finally:
        client.cancel(futures)
