"""Align a stack of serial sections."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.block_faces import read_block_faces
from det._adata.expression import PerSlice
from det._adata.frames import CoordinateFrame, frame_of, named_frame
from det._adata.slice_inputs import Keys
from det._adata.slices import SliceSet
from det._adata.slots import check_key
from det._adata.stack_order import report_order
from det._adata.stack_z import is_monotonic, read_own_z, read_z, report_replaced_z
from det._jobs import Runner
from det.core.level import Level
from det.core.pair.method import Method
from det.core.pair.poses import poses_in_frame
from det.core.runtime.checks import Seed, check_number
from det.core.runtime.parallel import threads
from det.core.runtime.progress import progress_bar
from det.core.runtime.warnings import takes_notes, warn
from det.core.series_hints import SeriesHints
from det.core.stack.block.anchor import Block
from det.core.stack.continuity import Continuity
from det.core.stack.graph import LONGEST_BRIDGE
from det.core.stack.pairs import Edge, PairFit
from det.core.stack.solve import Solution, solve_stack
from det.core.stack.tears import Reassembler
from det.core.stack.verdicts import judge_stack
from det.core.verdict.conclusion import concluded
from det.io._out_dir import as_folder
from det.io._slices import list_slices

from ._slice_set.arguments import check_call, read_keys
from ._slice_set.hints import read_hints, stored_hints
from ._slice_set.inventory import take_inventory
from ._slice_set.outputs import Destination, slice_results
from ._stack.scheduler import PairScheduler
from ._stack.tables import pairs_table, sections_table

Source: TypeAlias = AnnData | str | os.PathLike[str]


@takes_notes
def align_stack(
    adatas: Source | Iterable[Source] | Mapping[Any, Source],
    *,
    features: Literal["shared", "separate", "none"] = "shared",
    library_key: str | None = None,
    order: Iterable[Any] | None = None,
    reference: Any = None,
    z_spacing: float | Sequence[float] | Mapping[Any, float] | None = 1.0,
    block_faces: Mapping[Any, Any] | Sequence[Any] | None = None,
    client: Any = None,
    cache_dir: str | os.PathLike[str] | None = None,
    out_dir: str | os.PathLike[str] | None = None,
    spatial_key: str | Sequence[str] = "spatial",
    use_rep: PerSlice = None,
    layer: PerSlice = None,
    gene_key: PerSlice = None,
    model: Literal["rigid", "similarity", "affine", "nonrigid"] = "nonrigid",
    levels: Literal["auto", "merfish", "mosta"] | Sequence[Level] = "auto",
    scale: bool | Literal["auto"] = "auto",
    mirror: bool | Literal["auto"] = "auto",
    prealigned: bool = False,
    pieces: Literal["auto", False] = "auto",
    landmarks: Mapping[tuple[Any, Any], Any] | str | os.PathLike[str] | pd.DataFrame | None = None,
    pose: Mapping[Any, int] | None = None,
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
    """Put serial sections back into one volume, without the drift of chained alignments.

    Each section is registered to its neighbours and next neighbours, on one PCA basis unless few genes are in all
    sections. All poses are then solved together, and each section loses only the distortion that its neighbours do
    not share, so real change of shape along z survives. A call that fails or is interrupted changes no object and
    no file.

    Parameters
    ----------
    adatas
        A list or dict of AnnData objects or of paths to `.h5ad` or `.zarr`; or one AnnData, with `library_key`.
    features
        `"shared"` compares the genes that the sections have in common. `"separate"` is for sections of different
        modalities or stains: each keeps its own features. `"none"` uses positions, density and landmarks only.
    library_key
        The `obs` column that names each cell's section. Rows may be in any order.
    order
        The sections' names, or places in a list, from first to last. By default a list keeps its order and a
        categorical its categories', and other names, such as a dict's, sort by their numbers: `S2` before `S10`,
        and `z-0.5` before `z0.25`.
    reference
        The name or place of a section that keeps its coordinates exactly: it counts as undistorted. By default
        the stack takes the position and units of its first section, and the mean shape of all.
    z_spacing
        The gap between sections, in the units of the result; or each section's z, by name or in the stack's order.
        `None` keeps the z that each section has in a third column of its coordinates, and orders them by it.
    block_faces
        The tissue's outline before each section was cut, as photographs of the block show it: shapely polygons or
        n × 2 arrays of corners, all in one frame. A dict by name, or a list for the sections as they were given; not
        all need one. The result is then in their frame and units, and keeps a slant or curve that sections alone lose.
    client
        A :class:`distributed.Client` that runs the pairs, with the same result. Its workers must see the files.
    cache_dir
        A folder for finished pairs, from which a later call resumes.
    out_dir
        A folder that gets a file for each section, `pairs.csv` and `sections.csv`. Paths need it. What det
        wrote there before is removed, unless it has been changed since or is an input.
    spatial_key, use_rep, layer, gene_key, guide_key
        As in :func:`det.tl.align`: one name, or a list with one for each section as they were given.
    scale
        `"auto"` takes a smooth change of size as real, unless the units differ, as between platforms or scans.
        `True` makes all sections match in size, and `False` keeps every size.
    mirror
        Whether some sections may lie face down. With `"auto"` or `True`, the data decide which.
    pieces
        `"auto"` aligns each piece of a torn section by itself, to a neighbour. `False` keeps every section whole.
    landmarks
        `{(name, other_name): (points, other_points)}`, which move the first section onto the second, at most 6 apart.
        Or the CSV file of landmarks that :func:`det.pl.report` saves, or its table.
    pose
        `{name: number}`: take that pose of a section on the one before it, as `det.pl.poses(section, before)` shows
        them after a call with the same options.
    label_key
        An `obs` column. Each section receives it from the nearest other section that has it.
    model, levels, prealigned, guide_weight, feature_normalization, key_added, rng, progress
        As in :func:`det.tl.align`.
    n_jobs
        The number of threads: by default all cores, and with a `client` one for each task.
    copy
        Return changed copies, and leave the inputs as they are.

    Returns
    -------
    `None`, or copies in the form in which the sections were given. Writes, on every section:

    `obsm[key_added]` and `obsm[f"{key_added}_3d"]`
        The aligned coordinates; and their x and y with the section's z.
    `obs[f"{key_added}_area_ratio"]` and `obs[f"{key_added}_bridged"]`
        Local growth; and whether the section matched no neighbour.
    `obs[f"{key_added}_piece"]`
        On a section that was aligned in pieces, each cell's piece.
    `obs[f"{key_added}_frame"]` and `obs[f"{key_added}_checksum"]`
        Which frame the coordinates are in, and a check that they are still these.
    `uns["det"][key_added]`
        The tables `pairs` and `sections`, and each section's transform and verdict (see :func:`det.get.transform`
        and :func:`det.get.verdict`), with its `params` and a `format_version`.
    `obs[f"{label_key}_transferred"]` and `obs[f"{label_key}_transferred_confidence"]`
        With `label_key`, as :func:`det.tl.transfer_labels` writes them.

    Warns
    -----
    det.AlignmentWarning
        If a section matches no neighbour or seems torn or folded, the sections seem out of order, the stack breaks,
        the size jumps, a pose is undecided or unconfirmed, or the options rule out a far better one; or if a block
        face does not fit, or all do in several rotations. Also if the default `z_spacing` replaces
        the sections' own z.

    Examples
    --------
    >>> import det
    >>> sections = [det.datasets.synthetic(n_cells=500, rotation=40 * k, rng=k)[0] for k in range(3)]
    >>> det.tl.align_stack(sections, z_spacing=10)
    >>> float(sections[2].obsm["spatial_aligned_3d"][0, 2])
    20.0
    >>> sections[0].uns["det"]["spatial_aligned"]["pairs"][["source", "target", "status"]]
      source target status
    0      1      0   used
    1      2      0   used
    2      2      1   used
    """
    method = Method(features, levels, feature_normalization, rng).with_one_seed()
    sections = list_slices(adatas, library_key, "section")
    if order is not None:
        sections = sections.in_order(order)
    inputs = {"spatial_key": spatial_key, "use_rep": use_rep, "layer": layer, "gene_key": gene_key}
    keys = read_keys(sections, {**inputs, "guide_key": guide_key}, method.similarity)
    check_call(sections, client, out_dir, copy)
    z = read_own_z(sections, keys) if z_spacing is None else read_z(z_spacing, sections)
    if z_spacing is None and order is None and not is_monotonic(z):
        by_z = np.argsort(z, kind="stable")
        sections = sections.take(by_z)
        keys = [keys[k] for k in by_z]
        z = z[by_z]
    names = sections.names
    fixed = None if reference is None else sections.find(reference, "reference")
    if block_faces is not None and reference is not None:
        raise ValueError("block_faces and reference would each give the result its frame. Pass one of them.")
    faces = {} if block_faces is None else read_block_faces(block_faces, sections)
    check_key(key_added)
    check_number("guide_weight", guide_weight, above=0, at_most=1)
    hints = read_hints(
        sections, model=model, scale=scale, mirror=mirror, prealigned=prealigned, landmarks=landmarks, pose=pose,
        pieces=pieces,
    )  # fmt: skip
    _check_hints(hints, names)
    method.check_series(hints)
    destination = Destination.from_options(sections, key_added, out_dir, copy=copy)
    cache = as_folder(cache_dir, "cache_dir")
    runner = Runner(cache, client, n_jobs)
    if order is None and z_spacing is not None:
        report_order(sections, library_key)
    if not is_monotonic(z):
        warn(f"z_spacing goes up and down along the stack, whose order is {names}. If that is wrong, pass order=.")

    with threads(n_jobs):
        with progress_bar(len(sections), "Reading sections", progress) as bar:
            found = take_inventory(
                sections, keys, key_added=key_added, label_key=label_key, cache=cache, with_rims=bool(faces),
                similarity=method.similarity, guide_alone=guide_key is not None and guide_weight == 1,
                advance=bar.update,
            )  # fmt: skip
        if isinstance(z_spacing, float | int) and z_spacing == 1:
            report_replaced_z(z, np.array(found.own_z), key_added)
        second_largest, largest = sorted(found.n_cells)[-2:]
        method.check(hints.common, largest, second_largest)  # the cost, now that it is known
        hints.refuse_contradictions(names, [own.sites for own in found.summaries])
        pairs = PairScheduler(sections, keys, found, method, hints, guide_weight, runner, progress)
        fits = pairs.run()
        freedom = hints.common.freedom
        is_searched = method.is_automatic and not prealigned
        continuity = Continuity(found.summaries, pairs.read, freedom)
        solution = solve_stack(
            found.summaries, fits, z, freedom, fixed,
            continuity if is_searched and method.similarity.shares_basis else None,
            pairs.patterns(),
            Block(found.rims, faces) if faces else None,
            Reassembler(pairs.read, method, hints) if is_searched and pieces else None,
        )  # fmt: skip
        verdicts = concluded(judge_stack(names, fits, solution, hints, fixed), found.warnings)

        tables = {"pairs": pairs_table(names, fits, solution), "sections": sections_table(names, z, solution, verdicts)}
        params = {**vars(method), **stored_hints(hints, names)}
        params |= {"n_dims": 2, "guide_weight": guide_weight, "label_key": label_key}
        params |= {"library_key": library_key, "reference": None if fixed is None else names[fixed]}
        params["target_spatial_key"] = keys[solution.frame].spatial_key
        frame = None if faces else _frame(sections, keys, solution, fixed)
        results = slice_results(
            sections,
            keys,
            solution.transforms,
            verdicts,
            _poses(fits, solution),
            params=params,
            tables=tables,
            frame=frame,
        )
        givers = _label_givers(found.has_labels, solution.bridged)
        return destination.write(results, givers, found.basis, runner, progress)


def _check_hints(hints: SeriesHints, names: Sequence[str]) -> None:
    for source, target in hints.landmarks:
        if abs(source - target) > LONGEST_BRIDGE:
            raise ValueError(
                f"landmarks pairs {names[source]!r} with {names[target]!r}, {abs(source - target)} sections away. "
                f"Name two that are at most {LONGEST_BRIDGE} apart, and check the order."
            )
    if 0 in hints.poses:
        raise ValueError(
            f"pose chooses how a section lies on the one before it, and {names[0]!r} is the first. Name {names[1]!r}."
        )


def _poses(fits: Mapping[Edge, PairFit], solution: Solution) -> list[dict[str, Any]]:
    """For each section's diagnostics, its best few poses on the section before it."""
    transforms = solution.transforms
    return [{}] + [
        poses_in_frame(fits[k, k - 1].poses, transforms[k], transforms[k - 1]) for k in range(1, len(transforms))
    ]


def _label_givers(has_labels: Sequence[bool], bridged: np.ndarray) -> list[int | None]:
    """For each section, the nearest other one with labels; a bridged one only if there is no other."""
    labelled = np.flatnonzero(has_labels).tolist()
    givers = []
    for k in range(len(bridged)):
        ranked = [(bridged[other], abs(other - k), other) for other in labelled if other != k]
        givers.append(min(ranked)[-1] if ranked else None)
    return givers


def _frame(
    sections: SliceSet, keys: Sequence[Keys], solution: Solution, reference: int | None
) -> CoordinateFrame | None:
    """The reference's own frame, which other alignments onto it share; or one that only this result has."""
    if reference is None:
        return named_frame(*(part for own in solution.transforms for part in (own.matrix, own.support)))
    section = sections[reference]
    return frame_of(section.open(), keys[reference].spatial_key, rows=section.rows)
