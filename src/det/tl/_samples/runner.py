"""The registrations of a cohort, as tasks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from det._jobs import Runner, Task
from det.core.cohort.fits import SampleFit, fit_sample
from det.core.cohort.solve import SampleJob
from det.core.geometry.points import Points
from det.core.hints import Hints
from det.core.pair.method import Method
from det.core.runtime.parallel import chunks, parallel_map
from det.core.runtime.progress import progress_bar
from det.io._cache import cache_key

from .sites import digest

_JOBS_PER_THREAD = 4  # whose targets are in memory at once


@dataclass(frozen=True, eq=False)
class SampleScheduler:
    """A registration is cached under a hash of its own inputs, so a changed template is never taken for an old one."""

    samples: Sequence[Points]
    roles: Sequence[str]
    method: Method
    runner: Runner
    progress: bool | None

    def __call__(self, jobs: Sequence[SampleJob]) -> list[SampleFit]:
        """The jobs' results, in their order."""
        window = _JOBS_PER_THREAD * self.runner.n_workers
        stored = []
        with progress_bar(len(jobs), "Registering samples", self.progress) as bar:
            for batch in chunks(len(jobs), window):
                stored += self.runner.run(parallel_map(self._task, jobs[batch]), bar.update, window=window)
        return [SampleFit.from_dict(fit) for fit in stored]

    def _task(self, job: SampleJob) -> Task:
        source = self.samples[job.sample]
        target = job.target()
        key = None
        if self.runner.cache is not None:
            digests = [digest(side.coordinates, side.features) for side in (source, target)]
            key = cache_key("sample", digests, vars(self.method), job.hints.to_options())
        return Task(
            "sample", partial(_register, self.roles[job.sample], source, target, self.method, job.hints), key=key
        )


def _register(role: str, source: Points, target: Points, method: Method, hints: Hints) -> dict[str, Any]:
    try:
        return fit_sample(source, target, method, hints).to_dict()
    except ValueError as error:
        raise ValueError(f"{role}, as the source, cannot be registered to the others. {error}") from error
