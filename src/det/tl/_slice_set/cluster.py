"""Hand tasks to a Dask cluster, and take their results as they come."""

from collections.abc import Callable, Sequence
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
    collect(client, client.compute([call for call, _ in tasks]), [take for _, take in tasks])


def collect(client: Any, futures: Sequence[Any], takers: Sequence[Callable[[Any], Any]]) -> None:
    """Hand each future's result to its taker as it comes. What is left after an error or Ctrl-C is cancelled."""
    from distributed import as_completed

    taker_of = {future.key: take for future, take in zip(futures, takers, strict=True)}
    try:
        for future in as_completed(futures, loop=client.loop):
            taker_of[future.key](future.result())
    finally:
        client.cancel(futures)
