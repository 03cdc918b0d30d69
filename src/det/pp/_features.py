"""The features on which two slices are compared."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from anndata import AnnData

from det._adata.expression import Expression, PerSlice, gene_keys, per_slice, read_expressions
from det._adata.genes import NoSharedExpression
from det._adata.scores import JOINT_KEY, basis_record, read_scores, read_shared_scores
from det._adata.slots import Slots
from det.core.similarity.base import Similarity
from det.core.similarity.choice import similarity_for

from ._basis import GeneBasis
from ._joint_pca import describe_basis, project_all
from ._missing import FilledMatrix
from ._scale import Scale

logger = logging.getLogger("det")

_FEW_COLUMNS = 64  # an embedding, or the stains and textures of an image
ROLES = ("adata_src", "adata_tgt")


def shared_features(
    adata_a: AnnData,
    adata_b: AnnData,
    *,
    use_rep: PerSlice = None,
    layer: PerSlice = None,
    gene_key: PerSlice = None,
    roles: Sequence[str] = ROLES,
    features: str = "shared",
) -> tuple[np.ndarray, np.ndarray]:
    """Two float32 score matrices on one basis: stored ones where they are valid for this pair. Writes nothing.

    Raises `NoSharedExpression` if there is nothing to compare.
    """
    return features_and_slots(
        dict(zip(roles, (adata_a, adata_b), strict=True)), use_rep, layer, gene_key, similarity=similarity_for(features)
    )[0]


def features_and_slots(
    slices: Mapping[str, AnnData],
    use_rep: PerSlice,
    layer: PerSlice,
    gene_key: PerSlice,
    *,
    similarity: Similarity,
    fitted: Sequence[np.ndarray] | None = None,
    warn_if_few: bool = False,
    progress: bool | None = None,
) -> tuple[tuple[np.ndarray, np.ndarray], list[Slots]]:
    """The scores of two named slices, and for each the slots that store them if they are new.

    Cells outside the masks `fitted` are projected, but do not shape the basis.
    """
    if not similarity.uses_features:
        first, second = (np.empty((adata.n_obs, 0), np.float32) for adata in slices.values())
        return (first, second), [Slots(), Slots()]
    if similarity.learns_relation:
        return _separate(slices, use_rep, layer, gene_key, fitted, progress), [Slots(), Slots()]
    if use_rep is not None:
        keys = [key for key in per_slice(use_rep, 2, "use_rep") if key is not None]
        if len(keys) < 2 or layer is not None or gene_key is not None:
            raise ValueError("use_rep replaces the expression of both slices. Pass it, or layer and gene_key.")
        return read_shared_scores(slices, keys), [Slots(), Slots()]
    options = list(zip(per_slice(layer, 2, "layer"), per_slice(gene_key, 2, "gene_key"), strict=True))
    records = [record for adata in slices.values() if (record := basis_record(adata, JOINT_KEY)) is not None]
    if len(records) == 2 and _still_valid(records, slices, options, layer, gene_key):
        logger.info("Both slices hold scores on one basis: using obsm[%r].", JOINT_KEY)
        first, second = (read_scores(adata, JOINT_KEY, role) for role, adata in slices.items())
        return (first, second), [Slots(), Slots()]
    expressions = read_expressions(slices, layer, gene_key)
    basis = GeneBasis.fit(expressions if fitted is None else map(_within, expressions, fitted), warn_if_few=warn_if_few)
    first, second = project_all(basis, expressions, progress)
    pairing = _pairing(expressions)
    return (first, second), [
        Slots(obsm={JOINT_KEY: scores}, records={JOINT_KEY: {**describe_basis(basis, *given), "fingerprint": pairing}})
        for scores, given in zip((first, second), options, strict=True)
    ]


def own_features(expression: Expression, fitted: np.ndarray | None = None, progress: bool | None = None) -> np.ndarray:
    """One slice's principal components, and the logarithm of each cell's total, which normalising takes out of them."""
    scale = Scale.from_expression(expression)
    matrix = FilledMatrix.from_expression(expression, scale)
    if expression.matrix.n_columns <= _FEW_COLUMNS and scale.kind not in ("counts", "normalized"):
        return matrix.take(np.arange(expression.matrix.n_rows)).toarray()
    basis = GeneBasis.fit([expression if fitted is None else _within(expression, fitted)], warn_if_few=False)
    (scores,) = project_all(basis, [expression], progress)
    if basis.normalization.target_sum is None:
        return scores
    totals = np.maximum(matrix.totals(), 0)
    return np.column_stack([scores, np.log(totals + 0.1 * totals.mean() + 1e-30)]).astype(np.float32)


def _separate(
    slices: Mapping[str, AnnData],
    use_rep: PerSlice,
    layer: PerSlice,
    gene_key: PerSlice,
    fitted: Sequence[np.ndarray] | None,
    progress: bool | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each slice's embedding where `use_rep` names one, and else the features of its own matrix."""
    keys = per_slice(use_rep, 2, "use_rep")
    layers = per_slice(layer, 2, "layer")
    sides = zip(slices.items(), keys, layers, gene_keys(slices, gene_key), fitted or (None, None), strict=True)
    first, second = (
        own_features(Expression.from_anndata(adata, layer=layer, gene_key=genes, role=role), mask, progress)
        if key is None
        else read_scores(adata, key, role)
        for (role, adata), key, layer, genes, mask in sides
    )
    return first, second


def with_guide(
    scores: Sequence[np.ndarray] | None, guide: Sequence[np.ndarray] | None, weight: float
) -> Sequence[np.ndarray]:
    """Each slice's scores, its guide, or both side by side with `weight` as the guide's share of the variance."""
    if scores is None or guide is None:
        return scores or guide or ()
    of_scores, of_guide = (
        sum(float(own[:: 1 + len(own) // 50_000].var(0, dtype=np.float64).sum()) for own in part)
        for part in (scores, guide)
    )
    factor = np.float32(np.sqrt(weight / (1 - weight) * of_scores / of_guide) if of_scores and of_guide else 1)
    return [np.hstack([own, factor * classes]) for own, classes in zip(scores, guide, strict=True)]


def _within(expression: Expression, mask: np.ndarray) -> Expression:
    return expression if mask.all() else expression.subset(np.flatnonzero(mask), expression.role)


def _pairing(expressions: Sequence[Expression]) -> str:
    return "+".join(sorted(expression.fingerprint() for expression in expressions))


def _still_valid(
    records: list[Mapping[str, Any]],
    slices: Mapping[str, AnnData],
    options: list[tuple[str | None, str | None]],
    layer: PerSlice,
    gene_key: PerSlice,
) -> bool:
    """Scores that the user asked for stand until other data are asked for. Our own are a cache of this very call."""
    if records[0]["basis"] != records[1]["basis"]:
        return False
    if "fingerprint" in records[0]:
        with suppress(NoSharedExpression):  # X was dropped, and the scores are all that is left of it
            return records[0]["fingerprint"] == _pairing(read_expressions(slices, layer, gene_key))
    return all(
        value is None or value == record.get("params", {}).get(name)
        for record, given in zip(records, options, strict=True)
        for name, value in zip(("layer", "gene_key"), given, strict=True)
    )
