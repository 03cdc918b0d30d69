"""Test two groups of samples against each other at each place."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from det._adata.coordinates import require_anndata
from det._adata.record import FORMAT_VERSION
from det._adata.slots import read_records
from det.core.runtime.checks import check_choice, check_count
from det.core.runtime.parallel import threads
from det.core.runtime.warnings import warn
from det.core.stats.comparison import Sums, compare_groups, summing

from ._by_place import LEAST_GENES_FOR_TOTALS

SIGNIFICANT = 0.05


def compare(
    places: AnnData,
    *,
    groupby: str,
    groups: Sequence[Any] | None = None,
    values: Literal["genes", "composition", "size"] = "genes",
    replicate_key: str = "sample",
    min_cells: int = 5,
    min_samples: int = 2,
    n_jobs: int | None = None,
) -> AnnData:
    """Find where two groups of samples differ, with the sample as the replicate.

    Each place gets a quasi-likelihood F-test, whose variance holds both the noise of the cells and the differences
    between samples. A gene's places are combined by Simes's method, and the genes are adjusted by Benjamini and
    Hochberg's. For covariates or paired samples, pass `places` to pydeseq2 instead.

    Parameters
    ----------
    places
        The result of :func:`det.tl.by_place`, or some of its rows or genes.
    groupby
        The `obs` column with each sample's condition.
    groups
        Two of its values, such as `("treated", "control")`: the fold change is the first over the second.
        It may be left out if there are only two: the first category is then the control.
    values
        `"genes"`; `"composition"`, the share of each cell type; or `"size"`, the area of the tissue that was moved to
        the place, as `local_size` and, over the size of the whole sample, as `relative_size`.
    replicate_key
        The `obs` column that names the individuals. Several samples of one individual are summed.
    min_cells
        A sample covers a place if it has this many cells or spots there.
    min_samples
        A place is NaN unless this many samples of each group cover it, or all that the group has.
    n_jobs
        The number of threads.

    Returns
    -------
    A new AnnData of places × genes, or × cell types or sizes. `places` is not changed.

    `layers["log2_fold_change"]`, also `X`
        Of the first group over the second.
    `layers["mean_first"]` and `layers["mean_second"]`
        Each group's mean: counts in a cell of the place's mean depth, a share of the cells, or a size.
    `layers["p_value"]` and `layers["q_value"]`
        Of each place by itself; and adjusted for all places and genes.
    `var["p_value"]` and `var["q_value"]`
        For "differs somewhere"; and adjusted for all genes. **Call genes by this q-value.**
    `var["place"]`, `var["log2_fold_change"]` and `var["n_places"]`
        The place with the least p-value, the fold change there, and the number of places with q under 0.05.
    `obsm["spatial"]`, `obs["n_first"]` and `obs["n_second"]`
        The centre of each place, and how many samples of each group cover it.
    `uns["det"]["compare"]`
        `groupby`, `groups`, `values`, the `n_samples` of each group, and the `size` of the places.

    Raises
    ------
    ValueError
        If tables were joined whose places are in different frames, or of different sizes.

    Warns
    -----
    det.AlignmentWarning
        If a group has one sample. There are then fold changes, and all p-values are NaN.

    Examples
    --------
    >>> import det
    >>> animals = {f"mouse{k}": det.datasets.synthetic(n_cells=500, rng=k)[0] for k in range(4)}
    >>> for k, animal in enumerate(animals.values()):
    ...     animal.obs["condition"] = "treated" if k < 2 else "control"
    >>> det.tl.align_samples(animals)
    >>> result = det.tl.compare(det.tl.by_place(animals), groupby="condition", groups=("treated", "control"))
    >>> result.var.columns.tolist()
    ['p_value', 'q_value', 'place', 'log2_fold_change', 'n_places']
    """
    require_anndata(places, "places")
    check_choice("values", values, ("genes", "composition", "size"))
    check_count("min_cells", min_cells)
    check_count("min_samples", min_samples)
    obs = _read_obs(places, groupby, replicate_key)
    _check_same_places(obs, values)
    names, group = _read_groups(obs[groupby], groupby, groups)
    features, *tables = {"genes": _genes, "composition": _composition, "size": _sizes}[values](places)
    place = pd.Categorical(obs["place"]).remove_unused_categories()
    n_places = len(place.categories)
    sample = pd.factorize(obs[replicate_key])[0]
    group_of_sample = _group_of_each(obs[replicate_key], sample, group, groupby)
    n_samples = np.bincount(group_of_sample[group_of_sample >= 0], minlength=2)

    # One row for each individual and place.
    pairs, rows = np.unique(sample.astype(np.int64) * n_places + place.codes, return_inverse=True)
    merge = summing(rows, len(pairs))
    (sample, at) = np.divmod(pairs, n_places)
    sums, variances, depths, n_cells = (merge @ table for table in (*tables, obs["n_cells"].to_numpy(float)))
    covers = (group_of_sample[sample] >= 0) & (n_cells >= min_cells) & (depths > 0)
    coverage = np.array([np.bincount(at[covers & (group_of_sample[sample] == g)], minlength=n_places) for g in (0, 1)])
    is_tested = (coverage >= np.minimum(n_samples, min_samples)[:, None]).all(0)
    if not is_tested.any():
        raise ValueError(
            f"At no place do both groups have {min_samples} samples with {min_cells} cells. Pass a larger size= to "
            "det.tl.by_place, or a lower min_cells, and check with det.pl.samples that the samples overlap."
        )
    if n_samples.min() < 2:
        warn(
            f"The group {names[int(n_samples.argmin())]!r} has one sample, so there are fold changes but no p-values. "
            "The cells of one individual are no replicates: a test needs at least two individuals in each group."
        )
    kept = np.flatnonzero(covers & np.take(is_tested, at))
    at = (np.cumsum(is_tested) - 1)[at[kept]]
    sums, variances = (sp.csc_array(table[kept]) for table in (sums, variances))
    with threads(n_jobs):
        observed = Sums(sums, variances, depths[kept], at, sample[kept], group_of_sample[sample[kept]] == 0)
        found = compare_groups(observed, normalize=values == "genes")
    p_value, q_value, q_by_place = found.over_places()

    per_cell = (np.bincount(at, depths[kept]) / np.bincount(at, n_cells[kept]))[:, None] if values == "genes" else 1
    layers = {"log2_fold_change": found.log2_fold_change, "p_value": found.p_value, "q_value": q_by_place}
    layers |= {"mean_first": found.first * per_cell, "mean_second": found.second * per_cell}
    for name, table in layers.items():
        layers[name] = np.full((n_places, len(features)), np.nan, np.float32)
        layers[name][is_tested] = table
    strength = np.abs(found.log2_fold_change) if n_samples.min() < 2 else -np.log(found.p_value)
    strength = np.where(found.is_informative, strength, -1 / (1 + strength))
    best = np.flatnonzero(is_tested)[strength.argmax(0)]
    labels = pd.Index(place.categories.map(str), dtype=object)
    var = pd.DataFrame({"p_value": p_value, "q_value": q_value, "place": pd.Categorical(labels[best])}, features)
    var["log2_fold_change"] = layers["log2_fold_change"][best, np.arange(len(best))]
    var["n_places"] = (q_by_place < SIGNIFICANT).sum(0)
    record = {"format_version": FORMAT_VERSION, "groupby": groupby, "groups": np.array(names, dtype=object)}
    record |= {"values": values, "n_samples": n_samples, "size": _size_of(places)}
    return AnnData(
        layers["log2_fold_change"].copy(),
        obs=pd.DataFrame({"n_first": coverage[0], "n_second": coverage[1]}, labels),
        var=var,
        obsm={"spatial": np.asarray(places.obsm["spatial"])[np.unique(place.codes, return_index=True)[1]]},
        layers=layers,
        uns={"det": {"compare": record}},
    )


def _read_obs(places: AnnData, groupby: str, replicate_key: str) -> pd.DataFrame:
    obs = pd.DataFrame(places.obs)
    if not {"sample", "place", "n_cells", "depth"} <= set(obs) or "variance" not in places.layers:
        raise ValueError("places is no table of samples and places. Pass the result of det.tl.by_place.")
    for option, name in (("groupby", groupby), ("replicate_key", replicate_key)):
        if name not in obs.columns:
            raise KeyError(
                f"places.obs has no column {name!r}; it has {list(obs.columns)}. det.tl.by_place keeps the columns "
                f"that are constant within each sample. Pass one as {option}, or add it: "
                f"places.obs[{name!r}] = places.obs['sample'].map({{...}})."
            )
    if obs[replicate_key].isna().any():
        raise ValueError(f"obs[{replicate_key!r}] is missing for some samples. Name each one's individual.")
    return obs


def _check_same_places(obs: pd.DataFrame, values: str) -> None:
    """A region is the same tissue in any frame, but its size is measured against the frame's."""
    sizes = _distinct(obs, "place_size")
    frames = _distinct(obs, "spatial_frame")
    if len(frames) > 1 and (sizes or values == "size"):
        raise ValueError(
            f"places holds samples in different frames, {frames} in obs['spatial_frame']: they were aligned in "
            "separate calls, so one place is not the same tissue in all. Align all the samples in one call, or give "
            "each call the same sample as its reference, and run det.tl.by_place again."
        )
    if len(sizes) > 1:
        raise ValueError(
            f"places joins tables whose squares have the sides {sizes}, so one name is not one place. Run "
            "det.tl.by_place on all the samples together, or pass each call the same size=."
        )


def _distinct(obs: pd.DataFrame, name: str) -> list[Any]:
    return obs[name].dropna().unique().tolist() if name in obs else []


def _size_of(places: AnnData) -> float | None:
    return next(iter(_distinct(places.obs, "place_size")), read_records(places).get("by_place", {}).get("size"))


def _read_groups(column: pd.Series, groupby: str, groups: Any) -> tuple[list[str], np.ndarray]:
    """The two groups' names, and for each row 0, 1, or -1 if it is in neither."""
    labels = pd.Categorical(column).remove_unused_categories()
    known = list(labels.categories)
    if groups is None and len(known) == 2:
        groups = known[::-1]
    if groups is None or isinstance(groups, str) or not hasattr(groups, "__len__") or len(groups) != 2:
        raise ValueError(f"Pass as groups two values of obs[{groupby!r}], the control last. It has {known}.")
    codes = []
    for name in groups:
        matching = [code for code, value in enumerate(known) if value == name or str(value) == str(name)]
        if not matching:
            raise KeyError(f"No sample has {name!r} in obs[{groupby!r}]. Pass as groups two of {known}.")
        codes.append(matching[0])
    if codes[0] == codes[1]:
        raise ValueError(f"groups names {known[codes[0]]!r} twice. Pass two of {known}.")
    return [str(known[code]) for code in codes], np.select([labels.codes == code for code in codes], [0, 1], -1)


def _group_of_each(names: pd.Series, sample: np.ndarray, group: np.ndarray, groupby: str) -> np.ndarray:
    of_sample = np.full(sample.max() + 1, -1)
    of_sample[sample] = group
    if (mixed := of_sample[sample] != group).any():
        raise ValueError(
            f"{str(names[mixed].iloc[0])!r} has several values in obs[{groupby!r}]. Each individual must be in one "
            "group. For a paired design, pass the places to pydeseq2."
        )
    return of_sample


Tables = tuple[pd.Index, Any, Any, np.ndarray]  # the features' names, their sums and variances, and the depths


def _genes(places: AnnData) -> Tables:
    sums = sp.csr_array(places.X)
    depths = places.obs["depth"].to_numpy(float)
    variances = sp.csr_array(places.layers["variance"])
    # Sums of a subset of the genes stay under the depth, and a sum of values that are not negative bounds its variance.
    is_too_large = places.n_vars >= LEAST_GENES_FOR_TOTALS and (sums.sum(axis=1) > 1.001 * depths).any()
    is_too_small = sums.min() < 0 or (variances - 4.1 * sums.power(2)).max() > 0
    if not np.isfinite(sums.data).all() or is_too_large or is_too_small:
        raise ValueError(
            "places.X no longer holds the sums that det.tl.by_place made: it was normalised, logged or scaled. "
            "Pass the table as it was made."
        )
    return places.var_names.copy(), sums, variances, depths


def _composition(places: AnnData) -> Tables:
    if not isinstance(shares := places.obsm.get("composition"), pd.DataFrame):
        raise KeyError("places has no obsm['composition']. Pass label_key=, the column of cell types, to by_place.")
    depths = places.obs["n_labelled"].to_numpy(float)
    table = np.nan_to_num(shares.to_numpy(float))
    counts = table * depths[:, None]
    at = pd.factorize(places.obs["place"])[0]
    pooled = summing(at, at.max() + 1) @ counts / np.maximum(np.bincount(at, depths), 1)[:, None]
    return shares.columns.copy(), counts, counts * (1 - pooled[at]), depths


def _sizes(places: AnnData) -> Tables:
    if "local_size" not in places.obs:
        raise KeyError("places has no obs['local_size'], which comes from the warps. Run det.tl.align_samples first.")
    logs = np.log(places.obs["local_size"].astype(float))
    # Against the others at the same places, so that a sample that covers only a part is not judged by that part.
    own = logs - logs.groupby(places.obs["place"], observed=True).transform("mean")
    whole = own.groupby(places.obs["sample"], observed=True).transform("median")
    depths = places.obs["n_cells"].to_numpy(float) * np.isfinite(logs.to_numpy())
    sums = np.nan_to_num(np.exp(np.c_[logs, logs - whole])) * depths[:, None]
    return pd.Index(["local_size", "relative_size"], dtype=object), sums, np.zeros_like(sums), depths
