"""Place flat sections in an atlas, and name each cell's region."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from det._adata.alignment import check_key_is_free
from det._adata.expression import PerSlice, per_slice
from det._adata.slice_inputs import Keys, Opened
from det._adata.slots import check_writable
from det._adata.tissue import select_rows
from det._adata.writer import write_results
from det.core.atlas.limits import Limits
from det.core.atlas.place import place, prepared
from det.core.atlas.regions import Regions
from det.core.atlas.volume import Atlas
from det.core.geometry.points import Points
from det.core.runtime.checks import Seed, as_generator, check_choice
from det.core.runtime.parallel import threads
from det.core.runtime.progress import progress_bar
from det.core.runtime.warnings import takes_notes
from det.core.similarity.base import Similarity
from det.core.similarity.choice import similarity_for
from det.core.verdict.conclusion import concluded
from det.io._brainglobe import read_atlas

from ._atlas.inputs import CellAtlas, open_sections, section_features
from ._atlas.outputs import AtlasCells, atlas_update


@takes_notes
def align_atlas(
    adata: AnnData | Sequence[AnnData] | Mapping[str, AnnData],
    atlas: Any,
    *,
    orientation: Literal["coronal", "sagittal", "horizontal"] | None = None,
    hemisphere: Literal["left", "right"] | None = None,
    depth_range: tuple[float, float] | None = None,
    library_key: str | None = None,
    region_level: int | None = None,
    label_key: str | None = None,
    features: Literal["shared", "separate"] = "shared",
    model: Literal["affine", "nonrigid"] = "nonrigid",
    spatial_key: str | tuple[str, str] = "spatial",
    use_rep: PerSlice = None,
    layer: PerSlice = None,
    gene_key: PerSlice = None,
    key_added: str = "spatial_atlas",
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> Any:
    """Find the plane of a section in a 3-D atlas, and name the region of each cell.

    No hint is needed: the depth, the tilts, the rotation and the scale are searched for, and the section is then bent
    within its plane. It is fastest and surest if the coordinates are in the atlas's units, usually µm.
    A call that fails or is interrupted changes nothing.

    Parameters
    ----------
    adata
        A flat section of cells or spots, or an image from :func:`det.pp.from_image`. A list, or a dict in the order
        of its names, is a series: parallel sections of one organ, in the order of cutting.
    atlas
        A :class:`det.Atlas`; a BrainGlobe atlas or its name, such as `"allen_mouse_25um"`; or an AnnData in 3-D, such
        as a stack from :func:`det.tl.align_stack`. It is not changed.
    orientation
        How the section was cut, if that is known. By default all three are tried, and in an AnnData every angle.
    hemisphere
        The side that the section is from, which the data cannot tell in a symmetric atlas. Of a section with both,
        the one at its lower x, or at its lower y if they lie along y.
    depth_range
        Between which two coordinates the section's centre lies, on the atlas's axis that it is cut across.
    library_key
        The `obs` column that names each cell's section, if one AnnData holds a series.
    region_level
        Name the regions at this level of the atlas's hierarchy, whose root is at 0. By default, the finest.
    label_key
        The `obs` column of an AnnData atlas that has its regions. By default, its only categorical column.
    features
        For an AnnData atlas: `"shared"` compares the genes that both have, and `"separate"` needs none in common.
    model
        `"affine"` leaves out the bend.
    spatial_key
        The `obsm` key of the coordinates. With an AnnData atlas, this and the other keys may be a pair: the section's
        and the atlas's. A stack is read from `obsm["spatial_aligned_3d"]`, unless this is a pair.
    use_rep
        The `obsm` key of an embedding to use in place of the expression.
    layer
        The layer to read in place of `X`.
    gene_key
        The `var` column that names the genes. By default, the names that agree best.
    key_added
        The name under which results are stored.
    rng
        The seed. One seed gives one result, on any number of threads.
    n_jobs
        The number of threads; by default, all cores that the process may use.
    progress
        Whether to show a progress bar; by default, only for long work.
    copy
        Return changed copies, and leave the inputs as they are.

    Returns
    -------
    `None`, or copies in the form in which the sections were given. Writes:

    `obsm[key_added]`
        Each cell's three coordinates in the atlas.
    `obs[f"{key_added}_area_ratio"]`
        Local growth on the way into the atlas.
    `obs[f"{key_added}_region"]`, and its colours in `uns`
        The name of its region; missing outside the organ. With an AnnData atlas, only if that has labels.
    `obs[f"{key_added}_region_confidence"]`
        From 0 to 1. It is lower near a border, and with any doubt of the plane.
    `obs[f"{key_added}_frame"]` and `obs[f"{key_added}_checksum"]`
        Which frame the coordinates are in, and a check that they are still these.
    `uns["det"][key_added]`
        `params`; `transform`, from 2-D to 3-D (see :func:`det.get.transform`); what :func:`det.pl.atlas` draws; and
        `diagnostics`: the verdict, `orientation`, `hemisphere`, `depth`, `tilts` (degrees), `normal`, `rotation`,
        `scale`, `mirrored`, `evidence`, `margin` and `runner_up`. With `library_key`, these are under `libraries`.

    Warns
    -----
    det.AlignmentWarning
        If another plane fits about as well, none fits better than chance, or a section is out of order.

    Examples
    --------
    >>> import det
    >>> import numpy as np
    >>> from anndata import AnnData
    >>> points = np.random.default_rng(0).uniform(0, 10, (6000, 3))
    >>> genes = np.sin(points @ np.random.default_rng(1).normal(0, 0.5, (3, 20)))
    >>> volume = AnnData(genes, obsm={"spatial": points})
    >>> section = volume[abs(points[:, 2] - 4) < 0.3].copy()
    >>> section.obsm["spatial"] = section.obsm["spatial"][:, :2]
    >>> det.tl.align_atlas(section, volume)
    >>> round(section.uns["det"]["spatial_atlas"]["diagnostics"]["depth"])
    4
    """
    check_choice("features", features, ("shared", "separate"))
    check_choice("model", model, ("nonrigid", "affine"))
    generator = as_generator(rng)
    is_cells = isinstance(atlas, AnnData)
    limits = Limits.from_options(orientation, hemisphere, depth_range, has_anatomy=not is_cells)
    inputs = {"use_rep": use_rep, "layer": layer, "gene_key": gene_key}
    source_key, *others = (
        per_slice(value, 1 + is_cells, name)[0] for name, value in {"spatial_key": spatial_key, **inputs}.items()
    )
    sections, opened = open_sections(adata, library_key, Keys(str(source_key), *others, None))  # type: ignore[call-arg]
    holders = [[opened[place] for place in places] for places in sections.by_object()]
    for own in holders:
        check_key_is_free(own[0].adata, key_added, [source_key, own[0].keys.use_rep])
        if not copy:
            check_writable(own[0].adata)
    volume = _volume(read_atlas(atlas), spatial_key, label_key, region_level)
    features = features if is_cells else "separate"
    similarity = similarity_for(features)

    with threads(n_jobs), progress_bar(2 * len(opened), "Placing", progress) as bar:
        if isinstance(volume, Regions):
            searches = [
                prepared(
                    _tissue(each, section_features(each)), volume.atlas, similarity, limits, each.slice.role, generator
                )
                for each in opened
            ]
        else:
            scores = {
                each: pair for own in holders for each, pair in _with_cells(own, volume, similarity, inputs).items()
            }
            searches = [
                prepared(_tissue(each, own), volume.tissue(other), similarity, limits, each.slice.role, generator)
                for each in opened
                for own, other in [scores[each]]
            ]
        names = [each.slice.name if len(opened) > 1 else None for each in opened]
        placements = place(searches, names, bend=model == "nonrigid", rng=generator, bar=bar)
        verdicts = concluded([each.verdict for each in placements])
        placements = [replace(each, verdict=own) for each, own in zip(placements, verdicts, strict=True)]
        placed = {
            each: AtlasCells.among_regions(each, placement, volume)
            if isinstance(volume, Regions)
            else AtlasCells.among_cells(each, placement, volume, scores[each] if similarity.shares_basis else None)
            for each, placement in zip(opened, placements, strict=True)
        }

    options = {"features": features, "model": model, "region_level": region_level, "label_key": label_key, "rng": rng}
    params: dict[str, Any] = {
        "kind": "atlas",
        "source_spatial_key": source_key,
        "n_dims": 2,
        "library_key": library_key,
    }
    params |= {**inputs, **vars(limits), **options}
    with threads(n_jobs):
        updates = [atlas_update([placed[each] for each in own], volume, key_added, params) for own in holders]
    results = write_results(updates, copy=copy)
    return sections.as_given(results) if copy else None


def _volume(
    atlas: Atlas | AnnData, spatial_key: PerSlice, label_key: str | None, level: int | None
) -> Regions | CellAtlas:
    if isinstance(atlas, Atlas):
        if label_key is not None:
            raise ValueError(
                "label_key names a column of an AnnData atlas. This atlas has its own regions: leave it out."
            )
        return Regions.from_atlas(atlas, level)
    if level is not None:
        raise ValueError("region_level needs a hierarchy, and an AnnData has none. Pass a coarser column as label_key.")
    return CellAtlas.from_anndata(atlas, spatial_key, label_key)


def _tissue(opened: Opened, features: np.ndarray) -> Points:
    return Points(opened.tissue, select_rows(features, opened.fitted))


def _with_cells(
    sections: list[Opened], atlas: CellAtlas, similarity: Similarity, inputs: dict[str, Any]
) -> dict[Opened, tuple[np.ndarray, np.ndarray]]:
    """For each section of one AnnData, its features and the atlas's."""
    holder = sections[0].adata
    fitted = np.zeros(holder.n_obs, bool)
    for each in sections:
        fitted[slice(None) if each.slice.rows is None else each.slice.rows] = each.fitted
    own, other = atlas.features_with(holder, fitted, similarity, **inputs)
    return {each: (each.slice.own(own), other) for each in sections}
