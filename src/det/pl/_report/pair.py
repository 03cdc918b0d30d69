"""The report of one slice on another, or on an image."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.image_slice import is_image_slice
from det._adata.results import read_record
from det.core.geometry.pose import describe
from det.core.pair.poses import stored_poses
from det.core.warp.grid import Warp
from det.metrics import evaluate
from det.pl._canvas import plot_dimensions
from det.pl._slices import DrawnSlice, SlicePatterns, find_target, read_pair
from det.tl._align import align
from det.tl._uncertainty import uncertainty

from .packing import pack_cloud
from .page import Page, PageStep, Request
from .slides import add_colors, add_maps, given_points, moved_slide, note_sampling, still_slide, transform_of
from .wording import MEANINGS, Call, Judgement, explained

_MOST_CELLS = 60_000
_POSE_CELLS = 12_000
_PIXELS_ACROSS = 2000


def pair_page(adata_src: AnnData, adata_tgt: Any, request: Request) -> Page:
    """Of what `tl.align` or `tl.align_image` wrote."""
    key = request.key
    record = read_record(adata_src, key)
    adata_tgt, _, target_key = find_target(adata_src, adata_tgt, key)
    slices = target, source = read_pair(adata_src, adata_tgt, key, target_key, _MOST_CELLS)
    onto_image = record["params"].get("target") == "image"
    n_dims = plot_dimensions(source.points, target.points)
    names = {"source": "the source", "target": "the image" if onto_image else "the target"}
    if onto_image:
        from det.tl._align_image import align_image

        call = Call.from_record(align_image, ["adata", "image"], record, key)
    else:
        call = Call.from_record(align, ["source", "target"], record, key)

    judgement = Judgement.from_diagnostics(record["diagnostics"])
    page = Page(
        "Alignment onto an image" if onto_image else "Alignment of two slides",
        f"The source ({_size(adata_src)}) was moved onto the target ({_size(adata_tgt)}), which stayed in place.",
        judgement,
        call,
        "If the alignment is right, each structure is in the same place on both slides. Drag the slider to see "
        "where the source came from.",
        mode="overlay" if is_image_slice(adata_tgt) else "side-by-side",
        rerun=call.with_landmarks() if n_dims == 2 else None,
    )
    page.slides = [
        still_slide(names["target"], target, target_key, _PIXELS_ACROSS),
        moved_slide(names["source"], source, key, target.points, _PIXELS_ACROSS),
    ]
    page.steps = [PageStep(1, [0], names, judgement, pose_pictures(source, key))]
    page.notes += ["These volumes are seen from above."] * (n_dims == 3)
    note_sampling(page, slices)

    anatomy = SlicePatterns.from_slices(slices, n_dims)
    add_colors(page, slices, anatomy, request)
    agreement = None if anatomy is None else anatomy.agreement(1, [0])
    radii = _uncertainty(page, adata_src, adata_tgt, source, key)
    add_maps(page, slices, key, agreement=[None, agreement], uncertainty=[None, radii])

    mean = None if agreement is None or np.isnan(agreement).all() else np.nanmean(agreement)
    page.tables["The fit"] = explained({**record["diagnostics"], "local_agreement": mean})
    if not onto_image:
        page.tables["Scores"] = _scores(adata_src, adata_tgt, key, record["params"].get("label_key"))
    return page


def _size(adata: AnnData) -> str:
    return "an image" if is_image_slice(adata) else f"{adata.n_obs:,} cells or spots, {adata.n_vars:,} features"


def pose_pictures(source: DrawnSlice, key: str) -> list[dict[str, Any]]:
    """The pose that was taken, and then the others, on a part of the cells."""
    assert source.record is not None
    diagnostics = source.record["diagnostics"]
    taken = int(diagnostics.get("pose", 1))
    stride = -(-source.adata.n_obs // _POSE_CELLS)
    others = [pose for pose in stored_poses(diagnostics) if pose.number != taken]
    if not others:
        return []
    given = given_points(source)[::stride]
    note = _described(transform_of(source, key).matrix)
    poses = [
        {
            "title": f"Pose {taken}: the result" if taken else "The result",
            "note": note,
            "cloud": pack_cloud(source.points[::stride]),
        }
    ]
    for pose in others:
        note = f"{_described(pose.transform.matrix)} It scores {pose.score:.0%} of the best."
        cloud = pack_cloud(Warp(pose.transform, given.shape[1])(given))
        note += f" To take it, have it aligned again with the option “pose” set to {pose.number}."
        poses.append({"title": f"Pose {pose.number}", "note": note, "cloud": cloud})
    return [pose | {"rows": stride} for pose in poses]


def _described(matrix: np.ndarray) -> str:
    pose = describe(matrix[:-1, :-1])
    return f"{'Mirrored, and rotated' if pose['mirrored'] else 'Rotated'} by {round(pose['rotation'])}°."


def _uncertainty(page: Page, adata_src: AnnData, adata_tgt: AnnData, source: DrawnSlice, key: str) -> np.ndarray | None:
    """The radii of the cells that are drawn, as stored or else as `tl.uncertainty` gives them."""
    column = f"{key}_uncertainty"
    if column not in adata_src.obs:
        if key not in adata_tgt.obsm:
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* names are not unique")
            # The same matrices with an `obs` of their own, which takes the result.
            shared = {"obsm": dict(adata_src.obsm), "uns": dict(adata_src.uns), "var": adata_src.var}
            layers = {name: layer for name, layer in adata_src.layers.items() if name is not None}
            adata_src = AnnData(adata_src.X, obs=adata_src.obs.copy(), layers=layers, **shared)
        try:
            uncertainty(adata_src, adata_tgt, key=key)
        except (KeyError, ValueError) as cause:  # it needs features that vary, and the page does not
            page.notes.append(f"There is no map of the uncertainty. {cause.args[0]}")
            return None
    return adata_src.obs[column].to_numpy(float)[source.rows]


def _scores(adata_src: AnnData, adata_tgt: AnnData, key: str, label_key: str | None) -> pd.DataFrame:
    label_key = label_key if label_key in adata_src.obs and label_key in adata_tgt.obs else None
    scores = evaluate(adata_src, adata_tgt, key=key, label_key=label_key, before=True).dropna(subset="after")
    rows = [(name, *scores.loc[name], MEANINGS[name]) for name in scores.index if name in MEANINGS]
    return pd.DataFrame(rows, columns=["Name", "Before", "After", "Meaning"])
