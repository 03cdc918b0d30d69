"""The registrations of a cohort, as tasks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from det._jobs import Runner, Task
from det.core.cohort.fits import SampleFit, fit_sample
from det.core.cohort.solve import Job
from det.core.geometry.points import Points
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
    options: Mapping[str, Any]
    runner: Runner
    progress: bool | None

    def __call__(self, jobs: Sequence[Job]) -> list[SampleFit]:
        """The jobs' results, in their order."""
        window = _JOBS_PER_THREAD * self.runner.n_workers
        stored = []
        with progress_bar(len(jobs), "Registering samples", self.progress) as bar:
            for batch in chunks(len(jobs), window):
                stored += self.runner.run(parallel_map(self._task, jobs[batch]), bar.update, window=window)
        return [SampleFit.from_dict(fit) for fit in stored]

    def _task(self, job: Job) -> Task:
        source = self.samples[job.sample]
        target = job.target()
        options = {**self.options, "landmarks": job.landmarks}
        key = None
        if self.runner.cache is not None:
            key = cache_key("sample", [digest(side.coordinates, side.features) for side in (source, target)], options)
        return Task("sample", partial(_register, self.roles[job.sample], source, target, options), key=key)


def _register(role: str, source: Points, target: Points, options: dict[str, Any]) -> dict[str, Any]:
    try:
        return fit_sample(source, target, **options).to_dict()
    except ValueError as error:
        raise ValueError(f"{role}, as the source, cannot be registered to the others. {error}") from error
