"""Align one slice to another."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.alignment import check_destination
from det._adata.coordinates import read_coordinates, require_anndata
from det._adata.expression import PerSlice, per_slice
from det._adata.frames import frame_of
from det._adata.genes import NoSharedExpression
from det._adata.guide import guide_doubts, read_guide
from det._adata.labels import Labels, has_labels
from det._adata.pieces import labelled_pieces, piece_names
from det._adata.record import Record
from det._adata.slots import Slots, check_writable
from det._adata.tissue import in_tissue, select_rows, shared_dimensions, warn_of_several_sections
from det._adata.writer import MovedSlice, source_update, target_update, write_results
from det.core.geometry.overlap import overlap
from det.core.hints import Hints
from det.core.level import Level
from det.core.pair.method import Method, checked_points
from det.core.runtime.checks import Seed, check_number
from det.core.runtime.limits import check_room_to_align
from det.core.runtime.parallel import parallel_map, threads
from det.core.runtime.warnings import takes_notes
from det.core.similarity.base import Similarity
from det.core.verdict.conclusion import concluded
from det.io._landmarks import read_landmarks
from det.pp._features import ROLES, features_and_slots, with_guide

logger = logging.getLogger("det")


@takes_notes
def align(
    adata_src: AnnData,
    adata_tgt: AnnData,
    *,
    features: Literal["shared", "separate", "none"] = "shared",
    spatial_key: str | tuple[str, str] = "spatial",
    use_rep: PerSlice = None,
    layer: PerSlice = None,
    gene_key: PerSlice = None,
    model: Literal["rigid", "similarity", "affine", "nonrigid"] = "nonrigid",
    levels: Literal["auto", "merfish", "mosta"] | Sequence[Level] = "auto",
    scale: bool | Literal["auto"] = "auto",
    mirror: bool | Literal["auto"] = "auto",
    prealigned: bool = False,
    landmarks: tuple[Any, Any] | str | os.PathLike[str] | pd.DataFrame | None = None,
    pose: int | None = None,
    pieces: str | Literal[False] = "auto",
    guide_key: str | tuple[str, str] | None = None,
    guide_weight: float = 0.5,
    feature_normalization: Literal["independent", "joint", "target"] = "independent",
    label_key: str | None = None,
    key_added: str = "spatial_aligned",
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> tuple[AnnData, AnnData] | None:
    """Move one slice onto another, by its shape and its expression.

    No set-up is needed: genes are matched, counts are normalised and a joint PCA is fitted, unless both slices
    hold scores on one basis already. A call that fails or is interrupted changes neither object.

    Parameters
    ----------
    adata_src
        The slice that moves.
    adata_tgt
        The slice that stays.
    features
        `"shared"` compares the genes that both slices have. `"separate"` is for slices with none in common, such as
        RNA and protein, or a slice from :func:`det.pp.from_image`: each keeps its own features, and the fit learns how
        they relate. `"none"` uses positions, density and landmarks only.
    spatial_key
        The `obsm` key of the coordinates. This and the other keys may be a pair: the source's and the target's.
    use_rep
        The `obsm` key of an embedding that was fitted on both slices together, in place of the joint PCA.
    layer
        The layer to read in place of `X`.
    gene_key
        The `var` column that names the genes. By default, the names that agree best.
    model
        The most that the source may change: rotate and shift, also scale, also shear, or also bend.
    levels
        `"auto"`, one of the paper's presets, or a list of :class:`det.Level`.
    scale, mirror
        Whether the slices differ in scale, and whether one is mirrored; `"auto"` decides from the data.
    prealigned
        Refine the present position, without searching for a pose.
    landmarks
        `(source_points, target_points)`: a few pairs that correspond, each in its slice's coordinates. Each side is
        an array, a DataFrame, or SpatialData points or shapes; rows that have names are matched by them. Or one
        DataFrame or CSV file with the columns `source_x`, `source_y`, `target_x` and `target_y`. They win over `pose`,
        and must not contradict `prealigned` or `mirror`.
    pose
        Take the pose of this number, as :func:`det.pl.poses` shows them after a call with the same options: 2 is the
        runner-up. 1 is the best, as by default, but with no warning that another comes close.
    pieces
        `"auto"` gives each piece its own pose and warp, where a slice is torn or holds several tissues, and keeps a
        whole slice whole. `False` fits one smooth map. An `obs` column of the source gives the pieces by hand.
    guide_key
        An `obs` column that both slices have, used as features: with expression, or alone if they share no genes.
    guide_weight
        The guide's share of the features' variance; 1 uses it alone.
    feature_normalization
        Centre and scale each slice's features by its own statistics, by both slices', or by the target's.
    label_key
        An `obs` column to transfer, from each slice that has it to the other.
    key_added
        The name under which results are stored.
    rng
        The seed. One seed gives one result, on any number of threads.
    n_jobs
        The number of threads; by default, all cores that the process may use.
    progress
        Whether to show progress bars; by default, only for long work.
    copy
        Return changed copies, and leave the inputs as they are.

    Returns
    -------
    `None`, or copies of the source and the target. Writes:

    `obsm[key_added]`, on both
        The source in the target's frame and units; on the target, its own coordinates.
    `obs[f"{key_added}_overlap"]`, on both
        From 0 to 1, whether the other slice has tissue here.
    `obs[f"{key_added}_area_ratio"]`, on the source
        Local growth: the size of the Jacobian determinant.
    `obs[f"{key_added}_piece"]`, on the source
        Each cell's piece, if there are several, with categories in the order of :attr:`det.Transform.pieces`.
    `obs[f"{key_added}_frame"]` and `obs[f"{key_added}_checksum"]`, on both
        Which frame the coordinates are in, and a check that they are still these.
    `uns["det"][key_added]`, on the source
        `format_version`, `params`, `transform` (see :func:`det.get.transform`) and `diagnostics`
        (see :func:`det.get.verdict`).
    `obsm["X_joint_pca"]` and `uns["det"]["X_joint_pca"]`, on both
        The scores and their basis, if they were computed.
    `obs[f"{label_key}_transferred"]` and `obs[f"{label_key}_transferred_confidence"]`, on each receiving slice
        As :func:`det.tl.transfer_labels` writes them.

    What rested on an earlier, different alignment of the source under `key_added` is removed.

    Warns
    -----
    det.AlignmentWarning
        If the pose is doubtful, the options rule out a far better one, the landmarks disagree, a piece has no
        counterpart, or cells are left out of the fit.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> src.obsm["spatial_aligned"].shape
    (500, 2)
    """
    slices = dict(zip(ROLES, (adata_src, adata_tgt), strict=True))
    for role, adata in slices.items():
        require_anndata(adata, role)
        if not copy:
            check_writable(adata, role)
    spatial_keys = _names(spatial_key, "spatial_key")
    points = [read_coordinates(slices[role], key, role=role) for role, key in zip(ROLES, spatial_keys, strict=True)]
    check_room_to_align(adata_src.n_obs + adata_tgt.n_obs)
    embeddings = [key for key in per_slice(use_rep, 2, "use_rep") if key is not None]
    check_destination(adata_src, adata_tgt, key_added, spatial_keys, embeddings)
    references = _label_references(slices, label_key)
    check_number("guide_weight", guide_weight, above=0, at_most=1)
    method = Method(features, levels, feature_normalization, rng)
    guide_keys = [] if guide_key is None else _names(guide_key, "guide_key")
    guide = read_guide(slices, guide_keys) if guide_keys else None

    with threads(n_jobs, n_cells=adata_src.n_obs + adata_tgt.n_obs):
        fitted, n_dims = _fitted_cells(slices, points)
        hints = Hints.from_options(
            model=model, scale=scale, mirror=mirror, prealigned=prealigned, pose=pose, n_dims=n_dims,
            landmarks=_landmarks(landmarks, points, n_dims),
            pieces=labelled_pieces(adata_src, pieces, fitted[0], ROLES[0]),
        )  # fmt: skip
        method.check(hints, int(fitted[0].sum()), int(fitted[1].sum()), n_dims)  # the preprocessing takes long
        scores = None
        (on_source, on_target) = (Slots(), Slots())
        if guide is None or guide_weight < 1:
            try:
                scores, (on_source, on_target) = features_and_slots(
                    slices,
                    use_rep,
                    layer,
                    gene_key,
                    similarity=method.similarity,
                    fitted=fitted,
                    warn_if_few=guide is None,
                    progress=progress,
                )
            except NoSharedExpression as cause:
                if guide is None:
                    raise
                logger.info("Aligning by guide_key alone. %s", cause)
        places = (select_rows(own[:, :n_dims], mask) for own, mask in zip(points, fitted, strict=True))
        values = map(select_rows, with_guide(scores, guide, guide_weight), fitted)
        y, x = parallel_map(lambda side: checked_points(*side), zip(("source", "target"), places, values, strict=True))
        fit = method.register(y, x, hints, progress=progress)
        verdict = fit.verdict
        if guide is not None and scores is not None and method.similarity.shares_basis:
            columns = [adata.obs[key] for adata, key in zip(slices.values(), guide_keys, strict=True)]
            verdict = replace(verdict, doubts=(*guide_doubts(columns, scores), *verdict.doubts))
        (verdict,) = concluded([verdict])

        inputs = {"use_rep": use_rep, "layer": layer, "gene_key": gene_key, "guide_key": guide_key}
        params = {"source_spatial_key": spatial_keys[0], "target_spatial_key": spatial_keys[1], "n_dims": n_dims}
        params |= {
            **inputs,
            "label_key": label_key,
            **vars(method),
            **hints.to_options(),
            "pieces": pieces,
            "guide_weight": guide_weight,
        }
        frame = frame_of(adata_tgt, spatial_keys[1])
        record = Record(
            fit.transform, verdict, params, fit.diagnostics, frame, piece_names=piece_names(fit.diagnostics)
        )
        aligned = fit.aligned if fit.aligned.shape == points[0].shape else record.move(points[0])
        tissues = [_only(own[:, :n_dims], mask) for own, mask in zip((aligned, points[1]), fitted, strict=True)]
        overlaps = overlap(*tissues)
        labels = _transferred(slices, label_key, references, tissues, scores, method.similarity, overlaps)
        moved = MovedSlice(record, points[0], aligned, {"overlap": overlaps[0]}, labels[0])
        still = MovedSlice(record, points[1], points[1], {"overlap": overlaps[1]}, labels[1])
        of_source = source_update(adata_src, ROLES[0], key_added, [moved], on_source)
        of_target = target_update(of_source, adata_tgt, ROLES[1], key_added, still, on_target)
    # The source comes last, and so prevails if the two are one object.
    target, source = write_results([of_target, of_source], copy=copy)
    return (source, target) if copy else None


def _names(value: object, option: str) -> list[str]:
    names = [name for name in per_slice(value, 2, option) if name is not None]  # type: ignore[arg-type]
    if len(names) < 2:
        raise TypeError(f"{option} must be a name, or a pair of names, not {value!r}.")
    return names


def _fitted_cells(slices: Mapping[str, AnnData], points: list[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """A mask of each slice's cells that take part in the fit, and the number of dimensions that it has."""
    fitted = [in_tissue(slices[role], own, role=role, quiet=False) for role, own in zip(ROLES, points, strict=True)]
    n_dims = shared_dimensions(dict(zip(ROLES, map(select_rows, points, fitted), strict=True)))
    if n_dims == 2:  # a volume is rightly made of many sections
        for role, own, mask in zip(ROLES, points, fitted, strict=True):
            warn_of_several_sections(slices[role], own, mask, role)
    return fitted, n_dims


def _landmarks(landmarks: Any, points: list[np.ndarray], n_dims: int) -> tuple[np.ndarray, ...] | None:
    """Without the flat columns, which the fit does not have either."""
    if (sides := read_landmarks(landmarks)) is None:
        return None
    return tuple(
        side[:, :n_dims] if side.shape[1] in (3, own.shape[1]) else side  # SpatialData's points often have a z
        for side, own in zip(sides, points, strict=True)
    )


def _only(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return points if mask.all() else np.where(mask[:, None], points, np.nan)


def _label_references(slices: Mapping[str, AnnData], label_key: str | None) -> list[int]:
    if label_key is None:
        return []
    references = [side for side, role in enumerate(ROLES) if has_labels(slices[role], label_key, role)]
    if not references:
        found = "; ".join(f"{role}.obs has {list(adata.obs.columns)}" for role, adata in slices.items())
        raise KeyError(f"Neither slice has labels in obs[{label_key!r}]: {found}. Pass one of those as label_key.")
    return references


def _transferred(
    slices: Mapping[str, AnnData],
    label_key: str | None,
    references: list[int],
    points: list[np.ndarray],
    scores: Sequence[np.ndarray] | None,
    similarity: Similarity,
    overlaps: Sequence[np.ndarray],
) -> list[Slots]:
    """The columns that each slice receives."""
    received = [Slots(), Slots()]
    if label_key is None:
        return received
    from ._transfer import received_labels

    for giver in references:
        sides = (giver, 1 - giver)
        labels = Labels.read(slices[ROLES[giver]], label_key, ROLES[giver])
        tissues = [points[side] for side in sides]
        own_scores = None if scores is None else [scores[side] for side in sides]
        received[1 - giver] = received_labels(labels, label_key, tissues, own_scores, similarity, overlaps[1 - giver])
    return received
