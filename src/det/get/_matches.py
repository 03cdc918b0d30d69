"""Which cells of two aligned slices correspond."""

from typing import Literal

import scipy.sparse as sp
from anndata import AnnData

from det.core.geometry.overlap import coverage
from det.core.runtime.checks import check_choice
from det.core.runtime.parallel import threads
from det.core.transfer.carry import Transfer
from det.pp._aligned import aligned_features, aligned_tissues


def matches(
    adata_src: AnnData,
    adata_tgt: AnnData,
    *,
    key: str = "spatial_aligned",
    normalize: Literal["source", "target"] = "source",
    use_rep: str | tuple[str, str] | None = None,
    n_jobs: int | None = None,
) -> sp.csr_matrix:
    """Get the probability that each source cell corresponds to each target cell near it.

    Probabilities fall with distance, on the scale of the alignment's error, and with unlikeness of expression.

    Parameters
    ----------
    adata_src, adata_tgt
        Two aligned slices.
    key
        The `key_added` of the alignment.
    normalize
        Whose cells each get a distribution over the other's: with `"source"` rows sum to 1, with `"target"`
        columns do, as in the paper's P.
    use_rep
        The `obsm` key of an embedding that both slices share. By default, the features of the alignment.
    n_jobs
        The number of threads; by default, all cores that the process may use.

    Returns
    -------
    A sparse matrix with a row for each source cell and a column for each target cell, in their order.
    A cell outside the overlap has no distribution: its entries sum to 0. Nothing is written.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=(400, 500))
    >>> det.tl.align(src, tgt)
    >>> det.get.matches(src, tgt).shape
    (400, 500)
    """
    check_choice("normalize", normalize, ("source", "target"))
    slices = {"adata_src": adata_src, "adata_tgt": adata_tgt}
    with threads(n_jobs):
        points = aligned_tissues(slices, key)
        features = aligned_features(slices, key, use_rep, points)
        own, other = (0, 1) if normalize == "source" else (1, 0)
        found = Transfer(
            points[other], points[own], features[other], features[own], coverage(points[own], points[other])
        ).matches()
    return sp.csr_matrix(found if normalize == "source" else found.T)
