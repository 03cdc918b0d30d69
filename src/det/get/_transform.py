"""The stored map of an aligned slice."""

from anndata import AnnData

from det._adata.results import read_transform
from det.core.transform import Transform


def transform(adata: AnnData, *, key: str = "spatial_aligned", library: object = None) -> Transform:
    """Get the map that took a slice into its target's frame, to move anything else on the slide.

    Parameters
    ----------
    adata
        The source of :func:`det.tl.align`, a stack or a cohort. It may have been written to disk and read back.
    key
        The `key_added` of that call.
    library
        The name of a section or a sample, where one AnnData holds several.

    Returns
    -------
    The transform in `uns["det"][key]`. Nothing is written.

    Raises
    ------
    KeyError
        If the slice was not moved under `key`.
    ValueError
        If the record is damaged, or comes from a newer version of det.

    Examples
    --------
    >>> import numpy as np, det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> warp = det.get.transform(src)
    >>> np.allclose(warp(src.obsm["spatial"]), src.obsm["spatial_aligned"])
    True

    One section of a stack:

    >>> import anndata as ad
    >>> stack = ad.concat({"S1": tgt, "S2": src}, label="section")
    >>> det.tl.align_stack(stack, library_key="section", key_added="stacked")
    >>> det.get.transform(stack, key="stacked", library="S2").matrix.shape
    (3, 3)
    """
    return read_transform(adata, key, library=library)
