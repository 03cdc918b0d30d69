"""Test two groups of samples against each other at each place."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.coordinates import require_anndata
from det._adata.record import FORMAT_VERSION
from det.core.runtime.checks import check_choice, check_count
from det.core.runtime.parallel import threads
from det.core.stats.comparison import Comparison, compare_groups

from ._places.columns import users_column
from ._places.experiment import Experiment
from ._places.features import READERS
from ._places.replicate_grid import ReplicateGrid
from ._places.same_ground import comparable_rows, size_of

SIGNIFICANT = 0.05


def compare(
    places: AnnData,
    *,
    groupby: str,
    groups: Sequence[Any] | None = None,
    values: Literal["genes", "composition", "size"] = "genes",
    replicate_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    min_cells: int = 5,
    min_samples: int = 2,
    n_jobs: int | None = None,
) -> AnnData:
    """Find where two groups of samples differ, with the individual as the replicate.

    Each place gets a quasi-likelihood F-test, whose variance holds both the noise of the cells and the differences
    between replicates. A gene's places are combined by Simes's method, and the genes are adjusted by Benjamini and
    Hochberg's.

    Parameters
    ----------
    places
        The result of :func:`det.tl.by_place`, or some of its rows or genes.
    groupby
        The `obs` column with each sample's condition.
    groups
        Two of its values, such as `("treated", "control")`: the fold change is the first over the second.
        It may be left out if there are only two: the first category is then the control. Other groups are left out.
    values
        `"genes"`; `"composition"`, the share of each cell type; or `"size"`, the area of the tissue that was moved to
        the place, as `local_size` and, over the size of the whole sample, as `relative_size`.
    replicate_key
        The `obs` column that names the individuals. Several samples of one individual in one group are summed, and
        individuals that are in both groups make the design paired. By default it is a column such as `animal`, `mouse`,
        `donor`, `patient` or `subject` that groups the samples, and else `"sample"`.
    covariates
        `obs` columns to adjust for, such as the sex or the batch. Numbers get a slope. Text, categories and whole
        numbers that recur get a level for each value.
    min_cells
        A replicate covers a place if it has this many cells or spots there.
    min_samples
        A place is NaN unless this many replicates of each group cover it, or all that the group has.
    n_jobs
        The number of threads.

    Returns
    -------
    A new AnnData of places × genes, or × cell types or sizes. `places` is not changed.

    `layers["log2_fold_change"]`, also `X`
        Of the first group over the second.
    `layers["mean_first"]` and `layers["mean_second"]`
        Each group's mean: counts in a cell of the place's mean depth, a share of the cells, or a size. Covariates
        are held equal.
    `layers["p_value"]` and `layers["q_value"]`
        Of each place by itself; and adjusted for all places and genes.
    `var["p_value"]` and `var["q_value"]`
        For "differs somewhere"; and adjusted for all genes. **Call genes by this q-value.**
    `var["place"]`, `var["log2_fold_change"]` and `var["n_places"]`
        The place with the least p-value, the fold change there, and the number of places with q under 0.05.
    `obsm["spatial"]`, `obs["n_first"]` and `obs["n_second"]`
        The centre of each place, and how many replicates of each group its test rests on.
    `uns["det"]["compare"]`
        `groupby`, `groups`, the groups that were `left_out`, `values`, `replicate_key`, `covariates`, whether the
        design is `paired`, the number of replicates of each group as `n_samples`, and the `size` of the places.

    Raises
    ------
    ValueError
        If a sample's condition is empty or seems mistyped, if the condition cannot be told from a covariate, or if
        tables were joined whose places are in different frames, or of different sizes.

    Warns
    -----
    det.AlignmentWarning
        If a group has one replicate. There are then fold changes, and all p-values are NaN. Also if the samples were
        not summed together, over the ground that they share.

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
    covariates = [covariates] if isinstance(covariates, str) else [] if covariates is None else list(covariates)
    samples = _read_samples(places, groupby, replicate_key, covariates)
    experiment = Experiment.from_samples(samples, groupby, groups, replicate_key, covariates)
    features = READERS[values](places)
    place = pd.Categorical(places.obs["place"]).remove_unused_categories()
    n_cells = places.obs["n_cells"].to_numpy(float) * (comparable_rows(places, values) & (features.depths > 0))
    sample = samples.index.get_indexer(places.obs["sample"].astype(str))
    grid = ReplicateGrid.from_rows(place.codes, sample, n_cells, experiment, min_cells)
    coverage = grid.design.n_replicates()
    least = np.minimum(experiment.n_replicates, min_samples)
    is_tested = (coverage >= least[:, None]).all(0)
    if not is_tested.any():
        raise ValueError(
            f"At no place do both groups have {min_samples} replicates with {min_cells} cells. Pass a larger size= to "
            "det.tl.by_place, or a lower min_cells, and check with det.pl.samples that the samples overlap."
        )
    experiment.announce()
    grid = grid.at(is_tested)
    sums = grid.sums(features, n_cells)
    with threads(n_jobs):
        found = compare_groups(sums, grid.design, least, normalize=features.make_up_depths)

    per_cell = (sums.depths.sum(1) / sums.n_cells)[:, None] if values == "genes" else 1
    obs = pd.DataFrame({"n_first": coverage[0], "n_second": coverage[1]}, place.categories.map(str).astype(object))
    result = _as_anndata(found, per_cell, is_tested, obs, features.names)
    result.obsm["spatial"] = np.asarray(places.obsm["spatial"])[np.unique(place.codes, return_index=True)[1]]
    record = {"format_version": FORMAT_VERSION, "groupby": groupby, "values": values, "size": size_of(places)}
    result.uns["det"] = {"compare": record | experiment.to_dict()}
    return result


def _as_anndata(found: Comparison, per_cell: Any, is_tested: np.ndarray, obs: pd.DataFrame, names: pd.Index) -> AnnData:
    """With NaN at the places that were not tested."""
    p_value, q_value, q_by_place = found.over_places()
    layers = {"log2_fold_change": found.log2_fold_change, "p_value": found.p_value, "q_value": q_by_place}
    layers |= {"mean_first": found.first * per_cell, "mean_second": found.second * per_cell}
    for name, table in layers.items():
        layers[name] = np.full((len(is_tested), len(names)), np.nan, np.float32)
        layers[name][is_tested] = table
    best = np.flatnonzero(is_tested)[found.strongest_places()]
    var = pd.DataFrame({"p_value": p_value, "q_value": q_value, "place": pd.Categorical(obs.index[best])}, names)
    var["log2_fold_change"] = layers["log2_fold_change"][best, np.arange(len(best))]
    var["n_places"] = (q_by_place < SIGNIFICANT).sum(0)
    return AnnData(layers["log2_fold_change"].copy(), obs=obs, var=var, layers=layers)


def _read_samples(places: AnnData, groupby: str, replicate_key: str | None, covariates: list[str]) -> pd.DataFrame:
    """A row for each sample, with the columns that are constant within each."""
    obs = pd.DataFrame(places.obs)
    if not {"sample", "place", "n_cells", "depth"} <= set(obs) or "variance" not in places.layers:
        raise ValueError("places is no table of samples and places. Pass the result of det.tl.by_place.")
    samples = obs.loc[:, obs.groupby("sample", observed=True)[obs.columns].nunique(dropna=False).max() == 1]
    samples = samples.drop_duplicates("sample")
    named = [("groupby", groupby), ("replicate_key", replicate_key or "sample")]
    for option, name in (*named, *(("covariates", each) for each in covariates)):
        if name not in obs.columns and users_column(samples, name) == name:
            raise KeyError(
                f"places.obs has no column {name!r}; it has {list(obs.columns)}. det.tl.by_place keeps the columns "
                f"that are constant within each sample. Pass one as {option}, or add it: "
                f"places.obs[{name!r}] = places.obs['sample'].map({{...}})."
            )
        if users_column(samples, name) not in samples:
            raise ValueError(
                f"A sample has several values in obs[{name!r}]. Pass as {option} what describes whole samples."
            )
    return samples.set_axis(pd.Index(samples["sample"].astype(str), dtype=object, name=None))
