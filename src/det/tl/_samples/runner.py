"""Run the registrations of a cohort: from the cache, on this machine's threads, or on a Dask cluster."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from det.core.cohort.fits import SampleFit, fit_sample
from det.core.cohort.solve import Job
from det.core.geometry.points import Points
from det.core.runtime.parallel import chunks, n_threads, parallel_map, threads
from det.core.runtime.progress import progress_bar
from det.tl._slice_set.cache import pair_key, read_entry, write_entry
from det.tl._slice_set.cluster import collect, task_name

from .sites import digest

_JOBS_PER_THREAD = 4  # whose targets are in memory at once


@dataclass(frozen=True, eq=False)
class Runner:
    """A registration is cached under a hash of its own inputs, so a changed template is never taken for an old one."""

    samples: Sequence[Points]
    roles: Sequence[str]
    options: Mapping[str, Any]
    cache: Path | None
    client: Any
    n_jobs: int | None
    progress: bool | None

    def __call__(self, jobs: Sequence[Job]) -> list[SampleFit]:
        """The jobs' results, in their order."""
        stored: dict[int, dict[str, Any]] = {}
        n_workers = n_threads(self.n_jobs) if self.client is None else max(sum(self.client.nthreads().values()), 1)
        with progress_bar(len(jobs), "Registering samples", self.progress) as bar:

            def finish(job: Job, key: str | None, fit: dict[str, Any]) -> None:
                if self.cache is not None and key is not None:
                    write_entry(self.cache, key, fit)
                stored[job.sample] = fit
                bar.update()

            def prepare(job: Job) -> tuple[Any, Any] | None:
                """The call and what takes its result, unless that is in the cache."""
                source, target, key = self.samples[job.sample], job.target(), None
                options = {**self.options, "landmarks": job.landmarks}
                if self.cache is not None:
                    hashes = [digest(side.coordinates, side.features) for side in (source, target)]
                    key = pair_key("sample", hashes, options)
                    if (fit := read_entry(self.cache, key)) is not None:
                        finish(job, None, fit)
                        return None
                return partial(_register, self.roles[job.sample], source, target, options), partial(finish, job, key)

            for batch in chunks(len(jobs), _JOBS_PER_THREAD * n_workers):
                tasks = [task for task in parallel_map(prepare, jobs[batch]) if task is not None]
                if self.client is None:
                    parallel_map(lambda task: task[1](task[0]()), tasks)
                else:
                    calls = (partial(call, self.n_jobs or 1) for call, _ in tasks)
                    futures = [self.client.submit(call, key=task_name("sample")) for call in calls]
                    collect(self.client, futures, [take for _, take in tasks])
        # All go through the stored form, so that it makes no difference where a result came from.
        return [SampleFit.from_dict(stored[job.sample]) for job in jobs]


def _register(
    role: str, source: Points, target: Points, options: dict[str, Any], n_jobs: int | None = None
) -> dict[str, Any]:
    try:
        with threads(n_jobs):
            return fit_sample(source, target, **options).to_dict()
    except ValueError as error:
        raise ValueError(f"{role}, as the source, cannot be registered to the others. {error}") from error
