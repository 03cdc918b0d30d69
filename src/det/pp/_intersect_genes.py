"""The genes that slices have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from anndata import AnnData

from det._adata.expression import PerSlice, gene_keys, name_slices
from det._adata.genes import NoSharedExpression, describe_mismatch, read_namings, shared_genes


def intersect_genes(adatas: Sequence[AnnData] | Mapping[Any, AnnData], *, gene_key: PerSlice = None) -> pd.Index:
    """Find the genes that every slice has.

    Case, a genome's prefix and the versions of Ensembl ids are ignored where that is unambiguous.
    Control probes are left out.

    Parameters
    ----------
    adatas
        A list or dict of slices.
    gene_key
        The `var` column that names the genes, or one for each slice. By default `var_names`,
        or a column that agrees better with the other slices.

    Returns
    -------
    The shared genes, each once, in the first slice's spelling and order. Nothing is written.

    Raises
    ------
    ValueError
        If there are none, with examples of the names on both sides.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> len(det.pp.intersect_genes([src[:, :10], tgt[:, 6:]]))
    4
    """
    slices = name_slices(adatas)
    keys = gene_keys(slices, gene_key)
    namings = [read_namings(adata, key, role=role) for (role, adata), key in zip(slices.items(), keys, strict=True)]
    if not (genes := shared_genes(namings)):
        raise NoSharedExpression(describe_mismatch(0, namings, list(slices)))
    return pd.Index(genes)
