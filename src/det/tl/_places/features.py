"""What is compared, as sums for each row of a table of places: genes, cell types or sizes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from det._adata.matrix import without_missing
from det.core.stats.sums import summing
from det.pp._scale import LEAST_GENES_FOR_TOTALS


@dataclass(frozen=True, eq=False)
class Features:
    """Rows × features of `sums` and `variances`, and what each row's sums are relative to.

    If the features `make_up_depths`, those can be corrected by them. A few chosen genes may all have changed.
    """

    names: pd.Index
    sums: Any
    variances: Any
    depths: np.ndarray
    make_up_depths: bool = False


def _genes(places: AnnData) -> Features:
    sums = sp.csr_array(places.X)
    depths = places.obs["depth"].to_numpy(float)
    variances = sp.csr_array(places.layers["variance"])
    known = without_missing(sums)
    # Sums of a subset of the genes stay under the depth, and a sum of values that are not negative bounds its variance.
    is_too_large = places.n_vars >= LEAST_GENES_FOR_TOTALS and (known.sum(axis=1) > 1.001 * depths).any()
    is_too_small = known.min() < 0 or (variances - 4.1 * known.power(2)).max() > 0
    if np.isinf(sums.data).any() or is_too_large or is_too_small:
        raise ValueError(
            "places.X no longer holds the sums that det.tl.by_place made: it was normalised, logged or scaled. "
            "Pass the table as it was made."
        )
    is_most = places.n_vars >= LEAST_GENES_FOR_TOTALS and known.sum() > depths.sum() / 2
    return Features(places.var_names.copy(), sums, variances, depths, is_most)


def _composition(places: AnnData) -> Features:
    if not isinstance(shares := places.obsm.get("composition"), pd.DataFrame):
        raise KeyError("places has no obsm['composition']. Pass label_key=, the column of cell types, to by_place.")
    depths = places.obs["n_labelled"].to_numpy(float)
    table = np.nan_to_num(shares.to_numpy(float))
    counts = table * depths[:, None]
    at = pd.factorize(places.obs["place"])[0]
    pooled = summing(at, at.max() + 1) @ counts / np.maximum(np.bincount(at, depths), 1)[:, None]
    return Features(shares.columns.copy(), counts, counts * (1 - pooled[at]), depths)


def _sizes(places: AnnData) -> Features:
    if "local_size" not in places.obs:
        raise KeyError("places has no obs['local_size'], which comes from the warps. Run det.tl.align_samples first.")
    logs = np.log(places.obs["local_size"].astype(float))
    # Against the others at the same places, so that a sample that covers only a part is not judged by that part.
    own = logs - logs.groupby(places.obs["place"], observed=True).transform("mean")
    whole = own.groupby(places.obs["sample"], observed=True).transform("median")
    depths = places.obs["n_cells"].to_numpy(float) * np.isfinite(logs.to_numpy())
    sums = np.nan_to_num(np.exp(np.c_[logs, logs - whole])) * depths[:, None]
    return Features(pd.Index(["local_size", "relative_size"], dtype=object), sums, np.zeros_like(sums), depths)


READERS = {"genes": _genes, "composition": _composition, "size": _sizes}
