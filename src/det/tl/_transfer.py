"""Carry labels and measurements from one aligned slice to the other."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from det._adata.coordinates import require_anndata
from det._adata.expression import Expression
from det._adata.labels import Labels, transferred_name
from det._adata.measurements import Measurements, as_table, check_table_key, read_measurements
from det._adata.slots import Slots, check_writable, copy_of, write_slots
from det.core.geometry.overlap import coverage
from det.core.geometry.points import Points
from det.core.runtime.checks import check_choice, check_number
from det.core.runtime.memory import require_memory
from det.core.runtime.parallel import threads
from det.core.runtime.warnings import warn
from det.core.similarity.base import Similarity
from det.core.transfer.carry import LEAST_OVERLAP, Transfer
from det.pp._aligned import aligned_features, aligned_tissues
from det.pp._depth import size_factors

logger = logging.getLogger("det")

# Of cells left without a label. Fewer are the ragged edge that any two sections have.
_NOTABLE_SHARE = 0.1


def transfer_labels(
    adata_from: AnnData,
    adata_to: AnnData,
    key: str,
    *,
    method: Literal["posterior", "nearest"] = "posterior",
    aligned_key: str = "spatial_aligned",
    use_rep: str | tuple[str, str] | None = None,
    min_overlap: float = LEAST_OVERLAP,
    fill_value: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Label the cells of one aligned slice from the other, in either direction.

    Parameters
    ----------
    adata_from
        The reference, which has the labels: the source or the target.
    adata_to
        The slice that receives them.
    key
        The `obs` column: categories, text, integers or booleans. Cells with no label do not vote.
    method
        `"posterior"` weighs position and expression as the data bear out: layers go mostly by position, intermixed
        cell types by expression. `"nearest"` gives the nearest labelled cell's label, as in the paper.
    aligned_key
        The `key_added` of the alignment, or any `obsm` key under which both slices are in one frame.
    use_rep
        The `obsm` key of an embedding that both slices share. By default, the features of the alignment.
    min_overlap
        Cells with less overlap get no label. 0 labels all, which suits cell types that expression decides.
    fill_value
        A label for the cells outside the overlap, for tools that fail on missing ones, such as squidpy's
        `nhood_enrichment`. Categories become text.
    n_jobs
        The number of threads; by default, all cores that the process may use.
    copy
        Return a changed copy of `adata_to`, and leave it as it is.

    Returns
    -------
    `None`, or the copy. Writes to `adata_to`:

    `obs[f"{key}_transferred"]`
        The labels, with the reference's categories; missing where the reference has no labelled tissue.
    `obs[f"{key}_transferred_confidence"]`
        The probability that the label is right; NaN where there is none. It is low for a cell that is like nothing
        in the reference.
    `uns[f"{key}_transferred_colors"]`
        The reference's colours, if it has any.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> det.tl.transfer_labels(tgt, src, "label")
    >>> bool((src.obs["label_transferred"] == src.obs["label"]).mean() > 0.8)
    True
    """
    slices = _checked(adata_from, adata_to, copy)
    check_choice("method", method, ("posterior", "nearest"))
    check_number("min_overlap", min_overlap, at_least=0, at_most=1)
    if fill_value is not None and not isinstance(fill_value, str):
        raise TypeError(f"fill_value must be a string such as 'unassigned', or None, not {fill_value!r}.")
    labels = Labels.read(adata_from, key, "adata_from")
    with threads(n_jobs, n_cells=adata_from.n_obs + adata_to.n_obs):
        transfer = _prepare(slices, aligned_key, use_rep)
        obs, uns = _columns(replace(transfer, min_overlap=min_overlap), labels, key, method, fill_value)
    return _write(adata_to, Slots(obs=obs, uns=uns, derived_from=aligned_key), copy)


def transfer_features(
    adata_from: AnnData,
    adata_to: AnnData,
    keys: str | Sequence[str],
    *,
    method: Literal["posterior", "impute", "position", "sum"] = "posterior",
    radius: float | None = None,
    layer: str | None = None,
    gene_key: str | None = None,
    aligned_key: str = "spatial_aligned",
    use_rep: str | tuple[str, str] | None = None,
    key_added: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Bring genes or other numbers that one aligned slice has to the cells or spots of the other.

    By default, what `adata_to` lacks is imputed from similar cells. What both slices have is carried by position, so
    that the two can be compared.

    Parameters
    ----------
    adata_from
        The reference, which has the values: the source or the target.
    adata_to
        The slice that receives them.
    keys
        Numeric `obs` columns, `obsm` keys or genes, looked for in that order. `"sum"` also takes labels.
    method
        `"position"` is the mean at the same place, whatever the expression. `"impute"` is a mean
        weighted by distance and by similarity of expression, with the bandwidths that best predict each key, and
        with counts brought to the reference's median depth. `"posterior"` is `"position"` for each key that `adata_to`
        has too, and `"impute"` for the others. `"sum"` adds up the cells in each spot of `adata_to`: every cell
        counts once, for its nearest spot.
    radius
        For `"sum"`, the spots' radius in the units of the aligned coordinates: cells further from a spot's centre
        are left out. By default the spots leave no gaps between them.
    layer
        The reference's layer from which genes are read, in place of `X`.
    gene_key
        The reference's `var` column that names the genes.
    aligned_key
        The `key_added` of the alignment, or any `obsm` key under which both slices are in one frame.
    use_rep
        The `obsm` key of an embedding that both slices share. By default, the features of the alignment.
    key_added
        Gather the genes and columns in one DataFrame under this `obsm` key, which suits many genes.
    n_jobs
        The number of threads; by default, all cores that the process may use.
    copy
        Return a changed copy of `adata_to`, and leave it as it is.

    Returns
    -------
    `None`, or the copy. Writes to `adata_to`, with NaN where the reference has no tissue or no values:

    `obs[f"{key}_transferred"]`, or `obsm[key_added]`
        Each gene and column.
    `obsm[f"{key}_transferred"]`
        Each `obsm` entry. Its columns share their weights, so proportions still sum to 1. For a label, a DataFrame
        with the number of cells of each category.
    `obs["n_cells_summed"]`
        With `"sum"`, the number of cells in each spot.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> tgt = tgt[:, 1:].copy()  # a panel without gene_0
    >>> det.tl.align(src, tgt)
    >>> det.tl.transfer_features(src, tgt, ["gene_0"])
    >>> tgt.obs["gene_0_transferred"].shape
    (500,)
    """
    slices = _checked(adata_from, adata_to, copy)
    check_choice("method", method, ("posterior", "impute", "position", "sum"))
    check_number("radius", radius, above=0, optional=True)
    if radius is not None and method != "sum":
        raise ValueError(f"radius is that of the spots of method='sum', and method={method!r} has none. Leave it out.")
    if key_added is not None:
        check_table_key(adata_to, key_added, aligned_key)
    parts = read_measurements(
        adata_from, keys, layer=layer, gene_key=gene_key, role="adata_from", with_labels=method == "sum"
    )
    n_columns = sum(part.values.shape[1] for part in parts)
    require_memory(12 * adata_to.n_obs * n_columns, f"Transferring {n_columns} columns", "Pass fewer keys.")
    slots = Slots(derived_from=aligned_key)
    with threads(n_jobs, n_cells=adata_from.n_obs + adata_to.n_obs):
        if method == "sum":
            sums = _prepare(slices, aligned_key, use_rep, by_expression=False).into_spots(radius)
            arrived = [
                (part, (sums.of_labels if part.kind == "label" else sums.of_values)(part.values)) for part in parts
            ]
            slots.obs["n_cells_summed"] = sums.n_cells
        else:
            arrived = _means(slices, parts, method, aligned_key, use_rep, layer, gene_key)
    columns: dict[str, np.ndarray] = {}
    for part, values in arrived:
        if part.block is None:
            columns.update(zip(part.names or (), values.T, strict=True))
        else:
            slots.obsm[transferred_name(part.block)] = part.given(values, adata_to)
    order = [keys] if isinstance(keys, str) else keys
    if key_added is None:
        slots.obs |= {transferred_name(name): columns[name] for name in order if name in columns}
    elif columns:
        slots.obsm[key_added] = as_table(columns, order, adata_to)
    return _write(adata_to, slots, copy)


def received_labels(
    labels: Labels,
    key: str,
    tissues: Sequence[np.ndarray],
    scores: Sequence[np.ndarray] | None,
    similarity: Similarity,
    covered: np.ndarray,
) -> Slots:
    """What `label_key` writes in any alignment: the columns of :func:`transfer_labels`, from arrays in one frame.

    `tissues` and `scores` are the giver's and the receiver's, and `covered` is the receiver's overlap.
    """
    comparable = None
    if scores is not None and covered.max() >= LEAST_OVERLAP:
        comparable = similarity.comparable(*map(Points, tissues, scores))
    giver, receiver = comparable or (None, None)
    obs, uns = _columns(Transfer(tissues[0], tissues[1], giver, receiver, covered), labels, key, "posterior", None)
    return Slots(obs=obs, uns=uns)


def _checked(adata_from: AnnData, adata_to: AnnData, copy: bool) -> dict[str, AnnData]:
    slices = {"adata_from": adata_from, "adata_to": adata_to}
    for role, adata in slices.items():
        require_anndata(adata, role)
    if not copy:
        check_writable(adata_to, "adata_to")
    return slices


def _prepare(slices: Mapping[str, AnnData], key: str, use_rep: Any, *, by_expression: bool = True) -> Transfer:
    reference, query = points = aligned_tissues(slices, key)
    covered = coverage(query, reference)
    if covered.max() < LEAST_OVERLAP:
        warn(f"The slices do not overlap in obsm[{key!r}], so nothing is transferred. Run det.tl.align on these two.")
        by_expression = False
    features = aligned_features(slices, key, use_rep, points) if by_expression else (None, None)
    return Transfer(reference, query, features[0], features[1], covered)


def _means(
    slices: Mapping[str, AnnData],
    parts: Sequence[Measurements],
    method: str,
    aligned_key: str,
    use_rep: Any,
    layer: str | None,
    gene_key: str | None,
) -> list[tuple[Measurements, np.ndarray]]:
    """The parts, split where some of their columns are imputed and others not, each with the receiver's values."""
    giver, receiver = slices.values()
    if method == "posterior":
        # Similar cells would hand the receiver its own values back, and hide how the slices differ.
        plans = [plan for part in parts for plan in part.split_by_receiver(giver, receiver, layer, gene_key)]
    else:
        plans = [(part, method == "impute") for part in parts]
    transfer = _prepare(slices, aligned_key, use_rep, by_expression=any(impute for _, impute in plans))
    arrived = []
    for part, impute in plans:
        logger.info(
            "%s %s.", "Imputing" if impute else "Carrying by position", part.block or list(part.names or ())[:5]
        )
        factors = None
        if impute and part.kind == "genes":
            factors = size_factors(Expression.from_anndata(giver, layer=layer, role="adata_from"))
        values = transfer.values(part.values, impute=impute, as_one=part.block is not None, size_factors=factors)
        arrived.append((part, values))
    return arrived


def _columns(
    transfer: Transfer, labels: Labels, key: str, method: str, fill_value: str | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    codes, confidence = transfer.labels(labels.codes, nearest=method == "nearest")
    column, colors = labels.given(codes, fill_value)
    name = transferred_name(key)
    if fill_value is None and (n_missing := int((codes < 0).sum())):
        logger.log(
            logging.WARNING if n_missing > _NOTABLE_SHARE * len(codes) else logging.INFO,
            "%d of %d cells lie outside the overlap and have no label in obs[%r]: see fill_value and min_overlap.",
            *(n_missing, len(codes), name),
        )
    return {name: column, f"{name}_confidence": confidence}, {f"{name}_colors": colors}


def _write(adata: AnnData, slots: Slots, copy: bool) -> AnnData | None:
    adata = copy_of(adata) if copy else adata
    write_slots((adata, slots))
    return adata if copy else None
