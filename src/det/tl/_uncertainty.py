"""How far to trust an alignment, cell by cell."""

from typing import Any

import numpy as np
from anndata import AnnData

from det._adata.aligned import read_common_frame, read_feature_options, read_movement, read_params
from det._adata.coordinates import require_anndata
from det._adata.genes import NoSharedExpression
from det._adata.guide import read_guide
from det._adata.params import stored_pair
from det._adata.results import CUT_OUT, read_record, slices_within
from det._adata.slots import Slots, check_writable, copy_of, write_slots
from det._adata.tissue import in_tissue, select_rows
from det.core.geometry.points import Points
from det.core.pair.uncertainty import uncertainty as error_radius
from det.core.pair.uncertainty import uncertainty_by_piece, widened_by_doubt, widened_by_tear
from det.core.runtime.checks import Seed, as_generator
from det.core.runtime.parallel import threads
from det.core.runtime.warnings import warn
from det.core.similarity.choice import similarity_for
from det.core.transform import Transform
from det.core.verdict.reasons import is_of_the_pose
from det.core.verdict.verdict import Verdict
from det.pp._features import ROLES, shared_features, with_guide


def uncertainty(
    adata_src: AnnData,
    adata_tgt: AnnData,
    *,
    key: str = "spatial_aligned",
    rng: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give each aligned cell the radius within which its true position lies with 90% probability.

    The radius is calibrated by registering disjoint halves of the cells. It is small at sharp borders between
    regions, larger in uniform tissue, and grows outside the overlap. If the alignment warned that
    its pose is undecided, or that the options rule out a better one, the radius also reaches to where the other
    pose puts the cell; and likewise for the cells of a loose piece. In a source that was aligned in pieces, it takes
    each piece's pose to be right. For a section of a stack, it is only the radius against the other section, and
    leaves out the stack's drift and doubts.

    Parameters
    ----------
    adata_src, adata_tgt
        The two slices, after :func:`det.tl.align`.
    key
        The `key_added` of that alignment.
    rng
        The seed of the halves.
    n_jobs
        The number of threads; by default, all cores that the process may use.
    copy
        Return a changed copy of the source, and leave it as it is.

    Returns
    -------
    `None`, or a copy of the source. Writes:

    `obs[f"{key}_uncertainty"]`, on the source
        The radius, in the target's units; NaN for a cell that was left out of the fit, or whose piece has no match.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> det.tl.uncertainty(src, tgt)
    >>> bool((src.obs["spatial_aligned_uncertainty"] > 0).all())
    True
    """
    slices = dict(zip(ROLES, (adata_src, adata_tgt), strict=True))
    for role, adata in slices.items():
        require_anndata(adata, role)
    if not copy:
        check_writable(adata_src, ROLES[0])
    before, transform = read_movement(adata_src, key, None, role=ROLES[0])
    if transform is None and slices_within(adata_src, key):
        raise KeyError(
            f"adata_src holds no single transform under uns['det'][{key!r}], but those of several slices: {CUT_OUT}."
        )
    if transform is None:
        raise KeyError(
            f"adata_src holds no single transform under uns['det'][{key!r}]. "
            "Run det.tl.align(adata_src, adata_tgt) first, or pass its key_added as key."
        )
    params = read_params(adata_src, key)
    diagnostics = read_record(adata_src, key).get("diagnostics", {})
    target = read_common_frame(slices, key)[1]
    if diagnostics.get("doubtful"):
        warn(
            "adata_src is a section that det.tl.align_stack warned of, and its radii leave that doubt out: a stack "
            f"keeps no second pose. Settle it first. The warning was: {diagnostics.get('warnings')}"
        )
    points = [before[:, : target.shape[1]], target]
    with threads(n_jobs, n_cells=adata_src.n_obs + adata_tgt.n_obs):
        fitted = [in_tissue(slices[role], own, role=role) for role, own in zip(ROLES, points, strict=True)]
        features = _features(slices, key, params)
        y, x = (
            Points(*(select_rows(table, rows) for table in tables))
            for *tables, rows in zip(points, features, fitted, strict=True)
        )
        transform = transform.trimmed(target.shape[1])
        similarity = similarity_for(
            str(params.get("features", "shared")), str(params.get("feature_normalization", "independent"))
        )
        estimate = error_radius if len(transform.pieces) == 1 else uncertainty_by_piece
        radii = estimate(y, x, transform, similarity, as_generator(rng))
        if any(map(is_of_the_pose, Verdict.from_dict(diagnostics).doubts)) and "runner_up" in diagnostics:
            radii = widened_by_doubt(radii, y.coordinates, transform, Transform.from_dict(diagnostics["runner_up"]))
        if "ruled_out" in diagnostics:
            radii = widened_by_doubt(radii, y.coordinates, transform, Transform.from_dict(diagnostics["ruled_out"]))
        if "loose_piece" in diagnostics:
            radii = widened_by_tear(radii, y.coordinates, transform, Transform.from_dict(diagnostics["loose_piece"]))
    column = np.full(adata_src.n_obs, np.nan)
    column[fitted[0]] = radii
    source = copy_of(adata_src) if copy else adata_src
    write_slots((source, Slots(obs={f"{key}_uncertainty": column}, derived_from=key)))
    return source if copy else None


def _features(slices: dict[str, AnnData], key: str, params: Any) -> Any:
    """The features that the alignment had."""
    guide_key = stored_pair(params.get("guide_key"))
    weight = float(params.get("guide_weight", 0.5))
    scores = None
    guide = (
        None
        if guide_key is None
        else read_guide(slices, [guide_key] * 2 if isinstance(guide_key, str) else list(guide_key))
    )
    if guide is None or weight < 1:
        try:
            options = {"features": str(params.get("features", "shared"))} | read_feature_options(slices, key)
            scores = shared_features(*slices.values(), **options)
        except NoSharedExpression:
            if guide is None:
                raise
    return with_guide(scores, guide, weight)
