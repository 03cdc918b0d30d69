"""How far to trust a stored alignment."""

from anndata import AnnData

from det._adata.results import read_record, read_transform
from det.core.verdict.verdict import Verdict


def verdict(adata: AnnData, *, key: str = "spatial_aligned", library: object = None) -> Verdict:
    """Get the probability that a slice's pose is right, and the doubts that its alignment raised.

    Parameters
    ----------
    adata
        A slice that any of the `det.tl.align*` functions has moved. It may have been written to disk and read back.
    key
        The `key_added` of that call.
    library
        The name of a section or a sample, where one AnnData holds several.

    Returns
    -------
    The :class:`det.Verdict` in `uns["det"][key]`. A file of version 0.1.0 has its doubts, and a confidence of NaN.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> det.get.verdict(src).doubts
    ()
    """
    read_transform(adata, key, library=library)  # warns if the record is another slice's, as after a concat
    return Verdict.from_dict(read_record(adata, key, library=library)["diagnostics"])
