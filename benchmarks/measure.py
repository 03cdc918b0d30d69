"""Time, time by stage, peak memory and stopping time of a call."""

import os
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import psutil

# The functions whose time is reported. A call inside another of them counts for the outer one,
# and work in the background for none.
STAGES = {
    "det.tl._align.features_and_slots": "features",
    "det.core.search.reduced_pair.ReducedPair.from_points": "pooling",
    "det.core.algorithm.hierarchy.sample": "sampling",
    "det.core.search.pose_search.PoseSearch.run": "pose search",
    "det.core.algorithm.hierarchy.solve": "Algorithm 1",
    "det.core.pair.candidate.match_patches": "Algorithm 1",
    "det.core.pair.candidate.refine": "refinement",
    "det.core.transform.Transform._by_chunks": "moving points",
    "det.tl._align.overlap": "overlap",
}


@dataclass(frozen=True)
class Cost:
    """What one call took. Megabytes are the peak of the process beyond what it held before."""

    seconds: float
    megabytes: float
    stages: dict[str, float]

    def by_stage(self) -> str:
        """The stages that took a hundredth of the time or more."""
        stages = self.stages | {"other": self.seconds - sum(self.stages.values())}
        return ", ".join(f"{name} {time:.2f}" for name, time in stages.items() if time > 0.01 * self.seconds)


def measured(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, Cost]:
    """The call's result, with the time of its median run and the memory of its first."""
    runs = []
    for _ in range(repeats):
        with _peak_memory() as peak, _stage_times() as stages:
            start = time.perf_counter()
            result = call()
            seconds = time.perf_counter() - start
        runs.append(Cost(seconds, peak[0] / 1e6, dict(stages)))
    return result, replace(median(runs), megabytes=runs[0].megabytes)


def median(costs: list[Cost]) -> Cost:
    """The run of the median time."""
    return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2]


def stopping_time(call: Callable[[], Any], seconds: float) -> float:
    """The longest that a call of this length runs on after Ctrl-C, at five moments of it."""
    delays = []
    for share in (0.05, 0.2, 0.4, 0.6, 0.8):
        timer = threading.Timer(share * seconds, os.kill, (os.getpid(), signal.SIGINT))
        start = time.perf_counter()
        with suppress(KeyboardInterrupt):
            timer.start()
            call()
            timer.cancel()
        delays.append(time.perf_counter() - start - timer.interval)
    return max(delays)


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Memory that an earlier call freed would be used again unseen, so each measure of it gets a process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@contextmanager
def _peak_memory() -> Iterator[list[int]]:
    process, done = psutil.Process(), threading.Event()
    before, peak = process.memory_info().rss, [0]

    def watch() -> None:
        while not done.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss - before)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


@contextmanager
def _stage_times() -> Iterator[dict[str, float]]:
    times: dict[str, float] = defaultdict(float)
    running = threading.Lock()

    def timed(function: Callable[..., Any], stage: str) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            if threading.current_thread() is not threading.main_thread() or not running.acquire(blocking=False):
                return function(*args, **kwargs)
            start = time.perf_counter()
            try:
                return function(*args, **kwargs)
            finally:
                times[stage] += time.perf_counter() - start
                running.release()

        return call

    with ExitStack() as patches:
        for name, stage in STAGES.items():
            patches.enter_context(patch(name, timed(resolve_name(name), stage)))
        yield times


def in_turns(calls: dict[str, Callable[[], object]], n_rounds: int) -> dict[str, float]:
    """Each call's median seconds. The calls take turns, so that a busy machine slows all of them."""
    rounds = [[measured(call)[1] for call in calls.values()] for _ in range(n_rounds)]
    return {name: median(list(costs)).seconds for name, *costs in zip(calls, *rounds, strict=True)}
