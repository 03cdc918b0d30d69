"""Align individuals into one frame."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.expression import PerSlice
from det._adata.frames import CoordinateFrame, frame_of, named_frame
from det._adata.slots import check_key
from det._jobs import Runner
from det.core.cohort.doubts import judge_cohort
from det.core.cohort.solve import Groupwise
from det.core.level import Level
from det.core.pair.method import Method
from det.core.pair.poses import poses_in_frame
from det.core.runtime.checks import Seed, check_number
from det.core.runtime.parallel import threads
from det.core.runtime.progress import progress_bar
from det.core.runtime.warnings import takes_notes
from det.core.verdict.conclusion import concluded
from det.core.verdict.verdict import extended
from det.io._out_dir import as_folder
from det.io._slices import list_slices

from ._samples.runner import SampleScheduler
from ._samples.sites import content_order, doubts_of_guide, fit_one_basis, load_sites, with_features
from ._samples.tables import pairs_table, samples_table
from ._slice_set.arguments import check_call, read_keys
from ._slice_set.hints import read_hints, stored_hints
from ._slice_set.inventory import reading_tasks, take_inventory
from ._slice_set.outputs import Destination, slice_results

Source: TypeAlias = AnnData | str | os.PathLike[str]


@takes_notes
def align_samples(
    adatas: Source | Iterable[Source] | Mapping[Any, Source],
    *,
    library_key: str | None = None,
    reference: Any = None,
    client: Any = None,
    cache_dir: str | os.PathLike[str] | None = None,
    out_dir: str | os.PathLike[str] | None = None,
    spatial_key: str | Sequence[str] = "spatial",
    use_rep: PerSlice = None,
    layer: PerSlice = None,
    gene_key: PerSlice = None,
    features: Literal["shared", "separate", "none"] = "shared",
    model: Literal["rigid", "similarity", "affine", "nonrigid"] = "nonrigid",
    levels: Literal["auto", "merfish", "mosta"] | Sequence[Level] = "auto",
    scale: bool | Literal["auto"] = "auto",
    mirror: bool | Literal["auto"] = "auto",
    prealigned: bool = False,
    landmarks: Mapping[tuple[Any, Any], Any] | str | os.PathLike[str] | pd.DataFrame | None = None,
    pose: Mapping[Any, int] | None = None,
    pieces: Literal["auto", False] = "auto",
    guide_key: PerSlice = None,
    guide_weight: float = 0.5,
    feature_normalization: Literal["independent", "joint", "target"] = "independent",
    label_key: str | None = None,
    key_added: str = "spatial_aligned",
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> Any:
    """Put sections of different individuals into one frame, so that they can be compared place by place.

    The samples make a template, with their mean shape and their mean expression, and each is registered to the mean
    of the others. Their order makes no difference, and their conditions are not used. They may cover different parts
    of the tissue, and be mirrored. A call that fails or is interrupted changes no object and no file.

    Parameters
    ----------
    adatas
        A list or dict of AnnData objects or of paths to `.h5ad` or `.zarr`; or one AnnData, with `library_key`.
    library_key
        The `obs` column that names each cell's sample. Rows may be in any order.
    reference
        The name or place of a sample that keeps its coordinates exactly, and whose shape the others take. By default
        the frame has the samples' mean shape, size and rotation, in the units and the handedness that most have.
    client
        A :class:`distributed.Client` that runs the registrations, with the same result. Its workers must see the files.
    cache_dir
        A folder for finished registrations, from which a later call resumes.
    out_dir
        A folder that gets a file for each sample, `pairs.csv` and `sections.csv`. Paths need it. What det
        wrote there before is removed, unless it has been changed since or is an input.
    spatial_key, use_rep, layer, gene_key, guide_key
        As in :func:`det.tl.align`: one name, or a list with one for each sample as they were given.
    features
        As in :func:`det.tl.align`. `"separate"` features have no mean, so all samples are then registered to the
        largest, or to the reference; the frame still has their mean shape.
    mirror
        Whether some samples may be mirrored. With `"auto"` or `True`, the data decide which.
    landmarks
        `{(name, other_name): (points, other_points)}`, which move the first sample to where the second lies.
        Or the CSV file of landmarks that :func:`det.pl.report` saves, or its table.
    pose
        `{name: number}`: take that pose of a sample, as `det.pl.poses(sample, other)` shows them after a call with
        the same options.
    pieces
        `"auto"` gives each piece of a torn sample its own pose and warp. `False` keeps every sample whole.
    label_key
        An `obs` column. Each sample receives it from the largest other sample that has it.
    model, levels, scale, prealigned, guide_weight, feature_normalization, key_added, rng, progress
        As in :func:`det.tl.align`.
    n_jobs
        The number of threads: by default all cores, and with a `client` one for each task.
    copy
        Return changed copies, and leave the inputs as they are.

    Returns
    -------
    `None`, or copies in the form in which the samples were given. Writes, on every sample:

    `obsm[key_added]`
        The coordinates in the common frame.
    `obs[f"{key_added}_area_ratio"]` and `obs[f"{key_added}_bridged"]`
        Local growth on the way there; and whether the cell's sample, or its piece, matched no other.
    `obs[f"{key_added}_frame"]` and `obs[f"{key_added}_checksum"]`
        Which frame the coordinates are in, and a check that they are still these.
    `uns["det"][key_added]`
        The tables `sections`, with a row for each sample, and `pairs`, with one for each registration; and each
        sample's transform and verdict (see :func:`det.get.transform` and :func:`det.get.verdict`).
    `obs[f"{label_key}_transferred"]` and `obs[f"{label_key}_transferred_confidence"]`
        With `label_key`, as :func:`det.tl.transfer_labels` writes them.

    Warns
    -----
    det.AlignmentWarning
        If a sample matches no other or seems torn, its pose is undecided, or the options rule out a far better one.

    Examples
    --------
    >>> import det
    >>> animals = {f"mouse{k}": det.datasets.synthetic(n_cells=500, rotation=40 * k, rng=k)[0] for k in range(3)}
    >>> det.tl.align_samples(animals)
    >>> animals["mouse0"].uns["det"]["spatial_aligned"]["sections"][["name", "bridged"]]
         name  bridged
    0  mouse0    False
    1  mouse1    False
    2  mouse2    False
    """
    method = Method(features, levels, feature_normalization, rng).with_one_seed()
    slices = list_slices(adatas, library_key, noun="sample")
    inputs = {"spatial_key": spatial_key, "use_rep": use_rep, "layer": layer, "gene_key": gene_key}
    keys = read_keys(slices, {**inputs, "guide_key": guide_key}, method.similarity)
    check_call(slices, client, out_dir, copy)
    fixed = None if reference is None else slices.find(reference, "reference")
    check_key(key_added)
    check_number("guide_weight", guide_weight, above=0, at_most=1)
    hints = read_hints(
        slices, model=model, scale=scale, mirror=mirror, prealigned=prealigned, landmarks=landmarks, pose=pose,
        pieces=pieces,
    )  # fmt: skip
    method.check_series(hints)
    destination = Destination.from_options(slices, key_added, out_dir, copy=copy)
    cache = as_folder(cache_dir, "cache_dir")
    runner = Runner(cache, client, n_jobs)

    with threads(n_jobs):
        with progress_bar(2 * len(slices), "Reading samples", progress) as bar:
            found = take_inventory(
                slices, keys, key_added=key_added, label_key=label_key, cache=None, similarity=method.similarity,
                guide_alone=guide_key is not None and guide_weight == 1, advance=bar.update,
                fit=partial(fit_one_basis, n_samples=len(slices), warn_if_few=guide_key is None),
            )  # fmt: skip
            sites = runner.run(reading_tasks(slices, keys, found.basis, load_sites), bar.update)
        # From here on, samples are numbered by `order`. `rank` leads back from the order in which they were given.
        order = content_order(sites, found.n_cells)
        rank = np.argsort(order).tolist()
        names = [slices[k].name for k in order]
        sites = [sites[k] for k in order]
        hints = hints.renumbered(rank)
        hints.refuse_contradictions(names, [own.points for own in sites])
        samples = with_features(sites, guide_weight)
        schedule = SampleScheduler(samples, [own.role for own in sites], method, runner, progress)
        cohort = Groupwise(samples, schedule, method.similarity, hints, None if fixed is None else rank[fixed]).solve()
        verdicts = judge_cohort(names, cohort, hints)
        if method.similarity.shares_basis:
            verdicts = list(map(extended, verdicts, doubts_of_guide(sites, names)))
        verdicts = concluded(verdicts, [found.warnings[k] for k in order])

        table = samples_table(names, cohort, verdicts).iloc[rank].reset_index(drop=True)
        tables = {"pairs": pairs_table(names, cohort), "sections": table}
        params = {**vars(method), **stored_hints(hints, names)}
        params |= {"n_dims": 2, "guide_weight": guide_weight, "label_key": label_key}
        params |= {"library_key": library_key, "reference": None if fixed is None else slices[fixed].name}
        params["target_spatial_key"] = keys[order[cohort.start]].spatial_key
        frame: CoordinateFrame | None
        if fixed is None:
            frame = named_frame(*(part for own in cohort.transforms.values() for part in (own.matrix, own.support)))
        else:
            frame = frame_of(slices[fixed].open(), keys[fixed].spatial_key, rows=slices[fixed].rows)
        transforms = [cohort.transforms[k] for k in rank]
        verdicts = [verdicts[k] for k in rank]
        poses = [
            poses_in_frame(cohort.fits[k].poses, cohort.transforms[k], cohort.onwards) if k in cohort.targets else {}
            for k in rank
        ]
        results = slice_results(slices, keys, transforms, verdicts, poses, params=params, tables=tables, frame=frame)
        results = [replace(own, n_placed=cohort.fits[k].n_placed) for own, k in zip(results, rank, strict=True)]
        labelled = sorted((k for k in order if found.has_labels[k]), key=lambda k: not cohort.is_matched(rank[k]))
        givers = [next((other for other in labelled if other != k), None) for k in range(len(slices))]
        return destination.write(results, givers, found.basis, runner, progress)
