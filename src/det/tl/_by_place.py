"""Sum the cells of aligned samples by place: a pseudobulk for each sample and place."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from det._adata.record import FORMAT_VERSION
from det._adata.results import stored_library_key
from det._adata.slice_inputs import Keys, Opened
from det.core.runtime.checks import check_choice, check_number
from det.core.runtime.parallel import threads
from det.core.stats.places import squares_of
from det.core.stats.sums import summing
from det.io._slices import list_slices

from ._places.cell_sums import CellSums, sum_cells
from ._places.columns import chosen, constants_of, sample_table, with_samples
from ._places.survey import SampleCells, SurveyedSamples, label_names


def by_place(
    adatas: Any,
    *,
    library_key: str | None = None,
    size: float | None = None,
    region_key: str | None = None,
    label_key: str | None = None,
    obs_keys: str | Sequence[str] | None = None,
    shared_only: bool = True,
    key: str = "spatial_aligned",
    layer: str | None = None,
    gene_key: str | None = None,
    n_jobs: int | None = None,
) -> AnnData:
    """Sum the counts of each sample at each place of the common frame.

    The result is a pseudobulk table for :func:`det.tl.compare`, or for pydeseq2 and decoupler. All rows of a place
    are sums over the same ground: where a section ends or has a hole, the others' cells are left out too. A sample
    has no row for a place of which it has a small part only. Samples that matched no other are left out, with a
    warning.

    Parameters
    ----------
    adatas
        What :func:`det.tl.align_samples` aligned, or the paths of the files that it wrote, read one at a time.
    library_key
        The `obs` column that names the samples of one AnnData; by default, the one that it was aligned by.
    size
        The side of the square places, in the units of `obsm[key]`. By default a sample of n cells has about 1.5 √n.
    region_key
        An `obs` column of regions, which are then the places. Cells with no region are left out.
    label_key
        An `obs` column of cell types, which are counted at each place.
    obs_keys
        The `obs` columns to keep, such as the condition. By default all that are constant within each sample: name
        them if the table is to be passed on. If that drops the column of the animals, they are numbered in
        `obs["individual_number"]`.
    shared_only
        With `False`, every cell is summed, wherever the other samples lie.
    key
        The `obsm` key of the coordinates in the common frame.
    layer, gene_key
        The layer to read in place of `X`, and the `var` column that names the genes. Counts are best. Normalised
        values are summed with any logarithm undone. Scaled values are refused. NaN is missing, not zero.
    n_jobs
        The number of threads.

    Returns
    -------
    A new AnnData of the shared genes. The inputs are not changed.

    `X` and `layers["variance"]`
        The sums, sparse; and the variance of each, from the differences between its cells.
    `obs["sample"]`, `obs["place"]`, `obs["n_cells"]` and `obs["depth"]`
        The row's sample and place, its number of cells, and its total over all genes.
    `obs["local_size"]`
        The area of the tissue in the sample's own coordinates over that in the common frame.
    `obs["spatial_frame"]`, `obs["place_size"]` and `obs["ground"]`
        The name of the frame, if it is known, the side of square places, and a name for the shared ground.
        :func:`det.tl.compare` checks by them that tables which were joined have the same places.
    `obs["psbulk_cells"]` and `obs["psbulk_counts"]`
        The cells and the counts, as decoupler's `filter_samples` reads them.
    other `obs` columns
        The `obs_keys`. One that has a name of this list gets the ending `_original`.
    `obsm["spatial"]`
        The centre of the place.
    `obsm["composition"]`
        With `label_key`, a table of the share of the labelled cells that each type has.
    `uns["det"]["by_place"]`
        The `size`, the `region_key`, and whether the values `are_counts`.

    Raises
    ------
    ValueError
        If the samples were aligned into different frames, unless the places are regions.

    Examples
    --------
    >>> import det
    >>> animals = {f"mouse{k}": det.datasets.synthetic(n_cells=500, rng=k)[0] for k in range(3)}
    >>> det.tl.align_samples(animals)
    >>> places = det.tl.by_place(animals)
    >>> places.obs["sample"].unique().tolist()
    ['mouse0', 'mouse1', 'mouse2']
    """
    check_number("size", size, above=0, optional=True)
    check_choice("shared_only", shared_only, (True, False))
    if size is not None and region_key is not None:
        raise ValueError("size and region_key would each give the places. Pass one of them.")
    library_key = library_key or stored_library_key(adatas, key)
    samples = list_slices(list(adatas) if isinstance(adatas, Iterator) else adatas, library_key, noun="sample")
    keys = Keys(key, None, layer, gene_key, None)
    with threads(n_jobs):
        cohort = SurveyedSamples.from_slices(samples, keys, region_key)
        if region_key is None:  # a region is the same tissue in any frame
            cohort.frames.require_one()
        side = None if region_key is not None else float(size or f"{cohort.default_side():.2g}")
        is_shared = shared_only and len(set(cohort.frames.names().values())) < 2
        cells = cohort.on_shared_ground(side) if is_shared else cohort.samples
        parts = [_sum_sample(own, keys, cohort.genes, side, label_key) for own in cells]

    names = [own.slice.name for own in cells]
    obs = pd.concat([part.obs for part in parts], ignore_index=True)
    obs["sample"] = pd.Categorical(obs["sample"], names)
    obs["place"] = pd.Categorical(obs["place"], obs.sort_values(["order", "place"])["place"].unique())
    centres = obs[["x", "y"]].mul(obs["n_cells"], axis=0).groupby(obs["place"], observed=True).transform("sum")
    centres = centres.div(obs.groupby("place", observed=True)["n_cells"].transform("sum"), axis=0)
    obsm: dict[str, Any] = {"spatial": (centres if side is None else obs[["x", "y"]]).to_numpy(np.float64, copy=True)}
    obs = obs.drop(columns=["x", "y", "order"]).assign(**_grid_columns(obs, cohort, side, is_shared))
    obs = obs.assign(psbulk_cells=obs["n_cells"], psbulk_counts=np.concatenate([p.sums.totals for p in parts]))
    obs = with_samples(obs, chosen(sample_table([part.constants for part in parts]), obs_keys).set_axis(names))
    obs.index = pd.Index(obs["sample"].astype(str) + ":" + obs["place"].astype(str), dtype=object)
    if label_key is not None:
        counts = pd.concat([part.label_counts for part in parts], ignore_index=True).fillna(0).set_axis(obs.index)
        obs["n_labelled"] = counts.sum(axis=1).astype(int)
        obsm["composition"] = counts.div(obs["n_labelled"], axis=0)
    record = {"format_version": FORMAT_VERSION, "size": side, "region_key": region_key, "are_counts": cohort.are_counts}
    return AnnData(
        sp.csr_matrix(sp.vstack([part.sums.values for part in parts])),
        obs=obs,
        var=pd.DataFrame(index=cohort.genes),
        obsm=obsm,
        layers={"variance": sp.csr_matrix(sp.vstack([part.sums.variances for part in parts]))},
        uns={"det": {"by_place": record}},
    )


def _grid_columns(obs: pd.DataFrame, cohort: SurveyedSamples, side: float | None, is_shared: bool) -> dict[str, Any]:
    """What the places' names refer to. It is kept in the rows, since `anndata.concat` drops `uns`."""
    columns: dict[str, Any] = {} if side is None else {"place_size": side}
    if by_role := cohort.frames.names():
        frames = {own.slice.name: by_role.get(own.slice.role) for own in cohort.samples}
        columns["spatial_frame"] = pd.Categorical(obs["sample"].astype(object).map(frames))
    # It is always there, or a join with a table that has it would drop it from both.
    name = hashlib.sha256(obs[["n_cells", "depth"]].to_numpy(float).tobytes()).hexdigest()[:12]
    columns["ground"] = pd.Categorical.from_codes(np.full(len(obs), 0 if is_shared else -1), [name])
    return columns


@dataclass(frozen=True)
class _SampleRows:
    """One sample's rows."""

    obs: pd.DataFrame
    sums: CellSums
    label_counts: pd.DataFrame
    constants: tuple[pd.DataFrame, set[Any]]


def _sum_sample(
    own: SampleCells, keys: Keys, genes: list[str], side: float | None, label_key: str | None
) -> _SampleRows:
    opened = Opened(own.slice, own.slice.open(), keys)
    points = own.points[:, :2]
    rows = np.flatnonzero(opened.fitted)[own.rows]
    cells = own.slice.own(opened.adata.obs)
    if side is None:
        order, groups = np.unique(own.regions.codes, return_inverse=True)
        obs = pd.DataFrame({"place": label_names(own.regions.categories[order]), "order": order})
        obs[["x", "y"]] = summing(groups, len(obs)) @ points / np.bincount(groups)[:, None]
    else:
        squares, groups = squares_of(points, side)
        obs = pd.DataFrame({"place": [f"{column}_{row}" for column, row in squares], "order": squares[:, 0]})
        obs[["x", "y"]] = (squares + 0.5) * side
    obs.insert(0, "sample", own.slice.name)
    obs["n_cells"] = np.bincount(groups)
    of_cell = np.full(opened.fitted.sum(), len(obs))
    of_cell[own.rows] = groups
    sums = sum_cells(opened.expression(), genes, of_cell, obs["n_cells"].to_numpy())
    obs["depth"] = sums.depths
    if (ratios := cells.get(f"{keys.spatial_key}_area_ratio")) is not None:
        obs["local_size"] = obs["n_cells"] / np.bincount(groups, ratios.to_numpy(float)[rows])
    label_counts = pd.DataFrame()
    if label_key is not None:
        labels = pd.Categorical(opened.column(label_key, "label_key").iloc[rows]).remove_unused_categories()
        table = np.zeros((len(obs), len(labels.categories) + 1), int)  # the last column answers for -1
        np.add.at(table, (groups, labels.codes), 1)
        label_counts = pd.DataFrame(table[:, :-1], columns=pd.Index(label_names(labels.categories), dtype=object))
    theirs = cells.drop(columns=[name for name in cells if str(name).startswith(f"{keys.spatial_key}_")])
    return _SampleRows(obs, sums, label_counts, constants_of(theirs))
