"""Label the separate tissues of a slide."""

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.coordinates import read_coordinates
from det._adata.slots import Slots, check_key, check_writable, store
from det._adata.tissue import in_tissue, select_rows, shared_dimensions
from det.core.geometry.islands import islands
from det.core.runtime.checks import check_number


def split_pieces(
    adata: AnnData,
    *,
    spatial_key: str = "spatial",
    gap: float | None = None,
    key_added: str = "piece",
    copy: bool = False,
) -> AnnData | None:
    """Label the separate tissues or cores of a slide: groups of cells with empty glass between them.

    :func:`det.tl.align` finds pieces by itself. Use this to look at them, to cut a slide into samples, or to correct
    them and pass the column as `pieces=`. A flap that still touches the rest is not told apart here.

    Parameters
    ----------
    adata
        One slide.
    spatial_key
        The `obsm` key of the coordinates.
    gap
        The narrowest gap that parts two pieces, in the coordinates' units. By default it follows from the slide's
        size and the spacing of its cells. Lower it if neighbouring pieces are joined, and raise it if one falls apart.
    key_added
        The `obs` column to write.
    copy
        Return a changed copy, and leave the input as it is.

    Returns
    -------
    `None`, or the copy. Writes:

    `obs[key_added]`
        The categories `"0"`, `"1"` and so on, from the piece with the most cells down. Specks go with the nearest
        piece. Cells that an alignment leaves out, such as spots with `in_tissue == 0`, have none.

    Examples
    --------
    >>> import det
    >>> slide, _ = det.datasets.synthetic(n_cells=2000)
    >>> x = slide.obsm["spatial"][:, 0]
    >>> x += (x > x.mean()) * (x.max() - x.min())
    >>> det.pp.split_pieces(slide)
    >>> list(slide.obs["piece"].cat.categories)
    ['0', '1']
    """
    points = read_coordinates(adata, spatial_key)
    check_key(key_added)
    check_number("gap", gap, above=0, optional=True)
    if not copy:
        check_writable(adata)
    fitted = in_tissue(adata, points)
    codes = np.full(len(points), -1)
    points = select_rows(points, fitted)
    codes[fitted] = islands(points[:, : shared_dimensions({"adata": points})], gap)
    column = pd.Categorical.from_codes(codes, [str(number) for number in range(codes.max() + 1)])
    return store(adata, [adata], [Slots(obs={key_added: column})], copy=copy)
