"""Align a stack of serial sections."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from anndata import AnnData

from det._adata.block_faces import read_block_faces
from det._adata.coordinates import read_numbers
from det._adata.expression import PerSlice, gene_keys, per_slice
from det._adata.params import storable
from det._adata.slots import check_key, check_writable, copy_of, write_slots
from det._adata.stack import Section, find_section, list_sections, read_z, report_order
from det._adata.stack_inputs import Keys
from det._adata.stack_results import as_folder, in_steps, merged, output_names
from det.core.checks import check_number
from det.core.landmarks import Landmarks
from det.core.level import Level
from det.core.parallel import threads
from det.core.progress import progress_bar
from det.core.register import check_options
from det.core.stack.block.anchor import Block
from det.core.stack.continuity import SecondOpinion
from det.core.stack.graph import LONGEST_BRIDGE
from det.core.stack.pairs import Edge
from det.core.stack.solve import solve_stack
from det.core.warnings import warn

from ._stack.outputs import Output, Placed, find_doubts, pairs_table, report_units, sections_table, write_files
from ._stack.pairs import Pairs
from ._stack.survey import survey

Source: TypeAlias = AnnData | str | os.PathLike[str]


def align_stack(
    adatas: Source | Iterable[Source] | Mapping[Any, Source],
    *,
    library_key: str | None = None,
    order: Iterable[Any] | None = None,
    reference: Any = None,
    z_spacing: float | Sequence[float] | Mapping[Any, float] = 1.0,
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
    landmarks: Mapping[tuple[Any, Any], tuple[Any, Any]] | None = None,
    guide_key: PerSlice = None,
    guide_weight: float = 0.5,
    feature_normalization: Literal["independent", "joint", "target"] = "independent",
    label_key: str | None = None,
    key_added: str = "spatial_aligned",
    rng: int | np.random.Generator | None = 0,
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
    library_key
        The `obs` column that names each cell's section. Rows may be in any order.
    order
        The sections' names, or places in a list, from first to last. By default a list keeps its order and a
        categorical its categories', and other names, such as a dict's, sort naturally (`S2` before `S10`).
    reference
        The name or place of a section that keeps its coordinates exactly: it counts as undistorted. By default
        the stack takes the position and units of its first section, and the mean shape of all.
    z_spacing
        The gap between sections, in the units of the result; or each section's z, by name or in the stack's order.
    block_faces
        The tissue's outline before each section was cut, as photographs of the block show it: shapely polygons or
        n × 2 arrays of corners, all in one frame. A dict by name, or a list for the sections as they were given; not
        all need one. The result is then in their frame and units, and keeps a slant or curve that sections alone lose.
    client
        A :class:`distributed.Client` that runs the pairs, with the same result. Its workers must see the files.
    cache_dir
        A folder for finished pairs, from which a later call resumes.
    out_dir
        A folder that gets a file for each section, `pairs.csv` and `sections.csv`. Paths need it.
    spatial_key, use_rep, layer, gene_key, guide_key
        As in :func:`det.tl.align`: one name, or a list with one for each section as they were given.
    scale
        `"auto"` takes a smooth change of size as real, unless the units differ, as between platforms or scans.
        `True` makes all sections match in size, and `False` keeps every size.
    mirror
        Whether some sections may lie face down. With `"auto"` or `True`, the data decide which.
    landmarks
        `{(name, other_name): (points, other_points)}`, for sections, at most 6 apart, whose pose needs help.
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
    `uns["det"][key_added]`
        The tables `pairs` and `sections`, and each section's transform (see :func:`det.get.transform`),
        with its `params` and a `format_version`.
    `obs[f"{label_key}_transferred"]` and `obs[f"{label_key}_transferred_confidence"]`
        With `label_key`, as :func:`det.tl.transfer_labels` writes them.

    Warns
    -----
    det.AlignmentWarning
        If a section matches no neighbour or seems torn or folded, the sections seem out of order, the stack breaks,
        the size jumps, a pose is undecided or unconfirmed, or the options rule out a far better one; or if a block
        face does not fit, or all do in several turns.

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
    sections = list_sections(adatas, library_key, order)
    names, z = [section.name for section in sections], read_z(z_spacing, sections)
    fixed = None if reference is None else find_section(sections, reference, "reference")
    if block_faces is not None and reference is not None:
        raise ValueError("block_faces and reference would each give the result its frame. Pass one of them.")
    faces = {} if block_faces is None else read_block_faces(block_faces, sections)
    inputs = {"spatial_key": spatial_key, "use_rep": use_rep, "layer": layer, "gene_key": gene_key}
    keys = _keys(sections, {**inputs, "guide_key": guide_key})
    _check_call(sections, client, out_dir, copy)
    check_key(key_added)
    check_number("guide_weight", guide_weight, above=0, at_most=1)
    options: dict[str, Any] = {"model": model, "levels": levels, "scale": scale, "prealigned": prealigned}
    options |= {"mirror": "auto" if mirror is True else mirror, "feature_normalization": feature_normalization}
    freedom, hierarchy, _, generator = check_options(5, 5, 2, **options, landmarks=None, rng=rng)
    options["rng"] = int(rng) if isinstance(rng, int | np.integer) else int(generator.integers(2**31))
    clicked = _landmarks(landmarks, sections)
    folder, cache = as_folder(out_dir, "out_dir"), as_folder(cache_dir, "cache_dir")
    files = [] if folder is None else output_names(sections, folder)
    if order is None:
        report_order(adatas, library_key, sections)
    if not ((np.diff(z) >= 0).all() or (np.diff(z) <= 0).all()):
        warn(f"z_spacing goes up and down along the stack, whose order is {names}. If that is wrong, pass order=.")

    with threads(n_jobs):
        with progress_bar(len(sections), "Reading sections", progress) as bar:
            found = survey(
                sections, keys, key_added=key_added, label_key=label_key, cache=cache, with_rims=bool(faces),
                guide_alone=guide_key is not None and guide_weight == 1, advance=bar.update,
            )  # fmt: skip
        second_largest, largest = sorted(found.n_cells)[-2:]
        check_options(largest, second_largest, 2, **options, landmarks=None)  # the cost, now that it is known
        if cache is not None:
            cache.mkdir(parents=True, exist_ok=True)
        pairs = Pairs(sections, keys, found, options, clicked, guide_weight, cache, client, n_jobs, progress)
        fits = pairs.run()
        is_searched = not hierarchy and not prealigned
        second_opinion = SecondOpinion(found.outlines, pairs.read, freedom) if is_searched else None
        block = Block(found.rims, faces) if faces else None
        solution = solve_stack(found.outlines, fits, z, freedom, fixed, second_opinion, pairs.patterns(), block)
        report_units(names, solution)
        doubts = find_doubts(names, solution)
        for doubt in doubts:
            warn(doubt)

        tables = {"pairs": pairs_table(names, fits, solution), "sections": sections_table(names, z, solution, doubts)}
        params = {**options, "n_dims": 2, "guide_weight": guide_weight, "label_key": label_key}
        params |= {"library_key": library_key, "reference": None if fixed is None else names[fixed]}
        placed = []
        for k, row in enumerate(tables["sections"].drop(columns="name").to_dict("records")):
            own = {"source_spatial_key": keys[k].spatial_key, "target_spatial_key": keys[solution.frame].spatial_key}
            own = storable({**own, **asdict(keys[k]), **params})
            row["warnings"] = "\n".join(doubt for doubt, concerned in doubts.items() if k in concerned)
            placed.append(Placed(sections[k], keys[k], solution.transforms[k], z[k], own, storable(row), tables))
        givers = _givers(np.array(found.has_labels), solution.bridged)
        outputs = [
            Output(own, key_added, None, None) if giver is None else Output(own, key_added, placed[giver], found.basis)
            for own, giver in zip(placed, givers, strict=True)
        ]
        if folder is not None:
            write_files(outputs, files, folder, client, n_jobs, progress)
        return _store(adatas, outputs, key_added, copy)


def _keys(sections: Sequence[Section], given: Mapping[str, Any]) -> list[Keys]:
    if given["use_rep"] is not None and (given["layer"] is not None or given["gene_key"] is not None):
        raise ValueError("use_rep replaces the expression of all sections. Pass it, or layer and gene_key.")
    lists: dict[str, Any] = {option: per_slice(value, len(sections), option) for option, value in given.items()}
    for option in ("spatial_key", "use_rep", "guide_key"):
        if None in lists[option] and (option == "spatial_key" or given[option] is not None):
            raise TypeError(f"{option} must be a name, or a name for each section, not {given[option]!r}.")
    objects = {section.role: section.source for section in sections if isinstance(section.source, AnnData)}
    if len(objects) == len(sections) and isinstance(given["gene_key"], str):
        found = zip((section.position for section in sections), gene_keys(objects, given["gene_key"]), strict=True)
        lists["gene_key"] = dict(found)
    return [Keys(**{option: names[section.position] for option, names in lists.items()}) for section in sections]


def _check_call(sections: Sequence[Section], client: Any, out_dir: Any, copy: bool) -> None:
    if len(sections) < 2:
        raise ValueError(f"A stack needs at least 2 sections, and this has {len(sections)}. Pass more.")
    if client is not None and not all(hasattr(client, name) for name in ("submit", "compute", "cancel")):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}. Pass Client(cluster).")
    if any(isinstance(section.source, Path) or section.read_from for section in sections) and (out_dir is None or copy):
        raise ValueError("Input files are never changed, so their results need a folder. Pass out_dir=, and no copy=.")
    objects = [section.source for section in sections if isinstance(section.source, AnnData) and section.rows is None]
    if not copy and len({id(adata) for adata in objects}) < len(objects):
        raise ValueError("The same object is in the stack twice, and can hold one result only. Pass a copy of it.")
    for section in sections:
        if isinstance(section.source, AnnData) and not copy:
            check_writable(section.source, section.role)


def _landmarks(landmarks: Any, sections: Sequence[Section]) -> dict[Edge, tuple[np.ndarray, np.ndarray]]:
    """By pair, with the later section as the source."""
    entries = {} if landmarks is None else landmarks
    if not isinstance(entries, Mapping) or not all(
        isinstance(names, tuple) and len(names) == len(sides) == 2 for names, sides in entries.items()
    ):
        raise TypeError("In a stack, landmarks must be a dict: {(name, other_name): (points, other_points)}.")
    result = {}
    for names, sides in entries.items():
        first, second = (find_section(sections, name, "landmarks") for name in names)
        if first == second:
            raise ValueError(f"landmarks pairs {names[0]!r} with itself. Name two sections.")
        if abs(first - second) > LONGEST_BRIDGE:
            raise ValueError(
                f"landmarks pairs {names[0]!r} with {names[1]!r}, {abs(first - second)} sections away. "
                f"Name two that are at most {LONGEST_BRIDGE} apart, and check the order."
            )
        own, other = (read_numbers(side, "landmarks", np.float64)[:, :2] for side in sides)
        Landmarks.of((own, other), 2)  # so that bad ones are refused now, and not when their pair's turn comes
        result[max(first, second), min(first, second)] = (own, other) if first > second else (other, own)
    return result


def _givers(has_labels: np.ndarray, bridged: np.ndarray) -> list[int | None]:
    """For each section, the nearest other one with labels; a bridged one only if there is no other."""
    labelled = np.flatnonzero(has_labels).tolist()
    return [
        min(
            (other for other in labelled if other != k),
            key=lambda other: (bridged[other], abs(other - k)),
            default=None,
        )
        for k in range(len(bridged))
    ]


def _store(given: Any, outputs: Sequence[Output], key: str, copy: bool) -> Any:
    """Write to the sections that are objects, or to copies that are returned in the form of `given`."""
    sections = [output.placed.section for output in outputs]
    first = sections[0]
    if first.read_from is not None:
        return None
    if first.rows is not None:
        results = [(first.open(), merged(first.open(), sections, [output.slots() for output in outputs], key))]
    else:
        as_given = sorted(outputs, key=lambda output: output.placed.section.position)
        results = [
            (source, own.slots()) for own in as_given if isinstance(source := own.placed.section.source, AnnData)
        ]
    results = [(copy_of(adata) if copy else adata, slots) for adata, slots in results]
    write_slots(*((adata, step) for adata, slots in results for step in in_steps(adata, slots, key)))
    if not copy:
        return None
    copies = [adata for adata, _ in results]
    if isinstance(given, Mapping):
        return dict(zip(given, copies, strict=True))
    return copies if first.rows is None else copies[0]
