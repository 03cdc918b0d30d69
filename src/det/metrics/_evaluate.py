"""Every score of an aligned pair."""

import logging
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.aligned import read_common_frame, read_movement
from det._adata.annotations import read_labels
from det.core.geometry.neighbours import Neighbours
from det.core.geometry.overlap import overlap
from det.core.geometry.small_matrices import determinants
from det.core.runtime.parallel import chunks, in_background, parallel_map, threads
from det.core.transfer.carry import LEAST_OVERLAP
from det.core.transform import Transform
from det.pp._aligned import aligned_features

from ._expression import local_correlations
from ._geometry import folded_share, jaccard, kept_neighbours
from ._labelled_pair import LabelledPair
from ._points import as_rows, in_one_frame, searchable

logger = logging.getLogger("det")


def evaluate(
    adata_src: AnnData,
    adata_tgt: AnnData,
    *,
    label_key: str | None = None,
    key: str = "spatial_aligned",
    spatial_key: str | None = None,
    use_rep: str | tuple[str, str] | None = None,
    before: bool = False,
    n_jobs: int | None = None,
) -> pd.Series | pd.DataFrame:
    """Score an alignment, ours or another program's.

    Parameters
    ----------
    adata_src, adata_tgt
        The slice that was moved, and its target. Cells without coordinates are left out.
    label_key
        An `obs` column that both slices have, for the scores of labels.
    key
        The `key_added` of the alignment, or any `obsm` key under which both slices are in one frame.
    spatial_key
        The source's coordinates before the alignment. By default those that it used, else `"spatial"`.
    use_rep
        The `obsm` key of the shared embedding for `smoothed_pcc`. By default, the features of the alignment.
    before
        Also score the source where it lay before.
    n_jobs
        The number of threads; by default, all cores that the process may use.

    Returns
    -------
    The scores by name; with `before`, a table with the columns `before` and `after`. Nothing is written.

    `jaccard`, `topology`, `smoothed_pcc`, `folded`
        Always. `smoothed_pcc` is NaN with no shared genes, and `folded` with no stored transform.
    `accuracy`, `ari`
        With `label_key`: of the nearest source cell's label.
    `common_accuracy`, `common_macro_f1`, `common_ari`, `boundary_f1`, `boundary_jaccard`
        With `label_key`, on the labels that both slices have.
    `boundary_chamfer`, `domain_chamfer`, `centroid_error`
        Likewise. These are distances in the target's units: like `folded`, the lower the better.
    `source_in_overlap`, `target_in_overlap`
        The share of each slice's cells at which the other has tissue.
    `overlap_jaccard`, `overlap_smoothed_pcc`, and each score of labels with `overlap_` before its name
        The same scores of those cells alone. Where the slices overlap in part, these say whether the fit is right:
        tissue with no counterpart counts against the others.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> scores = det.metrics.evaluate(src, tgt, label_key="layer", before=True)
    >>> bool(scores.loc["accuracy", "after"] > scores.loc["accuracy", "before"])
    True
    """
    slices = {"adata_src": adata_src, "adata_tgt": adata_tgt}
    aligned, target = read_common_frame(slices, key)
    source, transform = read_movement(adata_src, key, spatial_key, role="adata_src")
    placed = ~np.isnan(aligned[:, 0] + source[:, 0]), ~np.isnan(target[:, 0])

    def of_placed(values: list[np.ndarray]) -> list[np.ndarray]:
        return [own if rows.all() else own[rows] for own, rows in zip(values, placed, strict=False)]

    labels = of_placed(_labels(slices, label_key))
    with threads(n_jobs, n_cells=adata_src.n_obs + adata_tgt.n_obs):
        features = of_placed(
            [own for own in aligned_features(slices, key, use_rep, [aligned, target]) if own is not None]
        )
        (source,) = of_placed([source])
        (aligned, target) = of_placed([aligned, target])
        start = source[:, : target.shape[1]]
        unmoved, moved, fixed = searchable(as_rows("source", start), *in_one_frame(aligned, target))

        def score(tree: Neighbours, folded: Callable[[], float]) -> dict[str, float]:
            points = tree.points
            trees = [tree, fixed]
            inside = [own >= LEAST_OVERLAP for own in overlap(points, target)]

            def without_labels() -> tuple[dict[str, float], dict[str, float]]:
                pcc, overlap_pcc = local_correlations(trees, features, [inside]) if features else (np.nan,) * 2
                return {
                    "jaccard": jaccard(points, target),
                    "topology": kept_neighbours(unmoved, tree),
                    "smoothed_pcc": pcc,
                    "folded": folded(),
                }, {
                    "jaccard": jaccard(points[inside[0]], target[inside[1]]) if all(map(np.any, inside)) else np.nan,
                    "smoothed_pcc": overlap_pcc,
                }

            # These fill the stretches in which the scores of labels use one thread alone.
            others = in_background(without_labels, priority=1)
            of_labels = {}
            of_labels_in_overlap = {}
            if labels:
                pair = LabelledPair(points, target, labels[0], labels[1], trees=trees)
                of_labels = _label_scores(pair)
                of_labels_in_overlap = _label_scores(pair.within(inside))
            scores, in_overlap = others()
            shares = {"source_in_overlap": float(inside[0].mean()), "target_in_overlap": float(inside[1].mean())}
            in_overlap |= of_labels_in_overlap
            return scores | of_labels | shares | {f"overlap_{name}": value for name, value in in_overlap.items()}

        after = score(moved, lambda: np.nan if transform is None else _folded(transform, source))
        if before:
            return pd.DataFrame({"before": score(unmoved, lambda: 0.0), "after": after})
        return pd.Series(after, name="score")


def _labels(slices: Mapping[str, AnnData], key: str | None) -> list[np.ndarray]:
    if key is None:
        return []
    if not isinstance(key, str):
        raise TypeError(f"label_key must be the name of an obs column, not {key!r}.")
    found = {role: labels for role, adata in slices.items() if (labels := read_labels(adata, key)) is not None}
    if not found:
        columns = "; ".join(f"{role}.obs has {list(adata.obs.columns)}" for role, adata in slices.items())
        raise KeyError(f"Neither slice has the column {key!r}: {columns}. Pass one of those as label_key.")
    if len(found) == 1:
        logger.warning("Only %s has obs[%r], so labels are not scored: that takes both slices' own.", *found, key)
        return []
    first, second = found.values()
    names = first.categories.union(second.categories)
    # As numbers, which are compared faster than names. The appended entry answers for a missing label.
    return [np.append(names.get_indexer(own.categories), np.nan)[own.codes] for own in (first, second)]


def _folded(transform: Transform, points: np.ndarray) -> float:
    parts = parallel_map(lambda rows: determinants(transform.jacobian(points[rows])), chunks(len(points), 20_000))
    return folded_share(np.concatenate(parts))


def _label_scores(pair: LabelledPair) -> dict[str, float]:
    return {
        "accuracy": pair.accuracy(common=False),
        "ari": pair.ari(common=False),
        "common_accuracy": pair.accuracy(common=True),
        "common_macro_f1": pair.macro_f1(common=True),
        "common_ari": pair.ari(common=True),
        "boundary_f1": pair.boundary_f1(tolerance=None),
        "boundary_jaccard": pair.boundary_jaccard(bins=None),
        "boundary_chamfer": pair.boundary_chamfer(),
        "domain_chamfer": pair.domain_chamfer(),
        "centroid_error": pair.centroid_error(),
    }
