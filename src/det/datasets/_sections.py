"""Real sections, read from their published files."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData, read_h5ad

from ._download import fetch


def st_breast() -> list[AnnData]:
    """Four serial sections of a breast tumour on ST arrays, about 260 spots each (16 MB).

    These are the sample slices of PASTE (raphael-group/paste). Each lists genes of its own.

    Returns
    -------
    The sections in order, with counts in `X`, array positions in `obsm["spatial"]` and their name in `obs["section"]`.

    Examples
    --------
    >>> import det
    >>> src, tgt, *others = det.datasets.st_breast()  # doctest: +SKIP
    """
    files = fetch("st_breast")
    sections = []
    for name in ("slice1", "slice2", "slice3", "slice4"):
        counts = pd.read_csv(files[f"{name}.csv"], index_col=0)
        points = np.loadtxt(files[f"{name}_coor.csv"], delimiter=",")
        sections.append(_section(name, counts.to_numpy(), counts.index, pd.DataFrame(index=counts.columns), points))
    return sections


def st_olfactory_bulb() -> list[AnnData]:
    """Two sections of the mouse olfactory bulb on ST arrays, about 400 spots each, with their H&E images (9 MB).

    These are the example data of STUtility (jbergenstrahle/STUtility). Genes are named by their Ensembl ids.

    Returns
    -------
    MOB1 and MOB2, with counts in `X` and their name in `obs["section"]`. `obsm["spatial"]` has each spot's published
    place in the image's pixels, and `obsm["array"]` its column and row on the array. The image is
    `uns["spatial"][name]["images"]["hires"]`, where squidpy draws it.

    Examples
    --------
    >>> import det
    >>> first, second = det.datasets.st_olfactory_bulb()  # doctest: +SKIP
    """
    from PIL import Image

    files = fetch("st_olfactory_bulb")
    sections = []
    for name in ("MOB1", "MOB2"):
        counts = pd.read_csv(files[f"{name}.tsv"], sep="\t", index_col=0)
        spots = pd.read_csv(files[f"alignment_table_{name}.tsv"], sep="\t")
        spots.index = spots["x"].astype(str) + "x" + spots["y"].astype(str)
        spots = spots[(spots["selected"] == 1) & spots.index.isin(counts.index)]
        genes = pd.DataFrame(index=counts.columns)
        pixels = spots[["pixel_x", "pixel_y"]].to_numpy()
        adata = _section(name, counts.loc[spots.index].to_numpy(), spots.index, genes, pixels)
        adata.obsm["array"] = spots[["x", "y"]].to_numpy(np.float64)
        with Image.open(files[f"{name}.jpg"]) as image:
            factors = {"tissue_hires_scalef": 1.0, "spot_diameter_fullres": 20.0}
            adata.uns["spatial"] = {name: {"images": {"hires": np.array(image)}, "scalefactors": factors}}
        sections.append(adata)
    return sections


def stereoseq_fly() -> list[AnnData]:
    """Three serial Stereo-seq sections of a fly embryo, about 500 bins each (8 MB).

    These are the sample data of ST-GEARS (STOmics/ST-GEARS), with its tissue labels.

    Returns
    -------
    The sections in order, with counts in `X`, unaligned chip positions in `obsm["spatial"]`, tissues
    in `obs["label"]` and their name in `obs["section"]`.

    Examples
    --------
    >>> import det
    >>> src, tgt, third = det.datasets.stereoseq_fly()  # doctest: +SKIP
    """
    sections = []
    for path in fetch("stereoseq_fly").values():
        published = read_h5ad(path)
        obs = published.obs
        genes = pd.DataFrame(index=published.var_names)
        counts = published.layers["raw_counts"]
        points = obs[["raw_x", "raw_y"]].to_numpy()
        sections.append(_section(obs["slice_ID"].iloc[0], counts, obs.index, genes, points, obs["annotation"]))
    return sections


def mosta_midbrain() -> list[AnnData]:
    """Five Stereo-seq sections of the mouse midbrain at E12, E14 and E16, of 3,700 to 7,200 cells (1 MB).

    These are the example data of ONTraC (gyuanlab/ONTraC), with its cell types. They have no expression:
    `X` is the cell type, one-hot, so scoring an alignment by `obs["label"]` is circular. The last has a tear.

    Returns
    -------
    E12_E1S3, E14_E1S3, E16_E1S3, E16_E2S6 and E16_E2S7, with chip positions in `obsm["spatial"]`, cell types
    in `obs["label"]` and their name in `obs["section"]`.

    Examples
    --------
    >>> import det
    >>> e12, e14, *e16 = det.datasets.mosta_midbrain()  # doctest: +SKIP
    """
    table = pd.read_csv(fetch("mosta_midbrain")["original_data.csv"], index_col=0, dtype={"annot": "category"})
    sections = []
    for name, cells in table.groupby("sample"):
        one_hot = pd.get_dummies(cells["annot"])
        types = pd.DataFrame(index=list(one_hot.columns))
        points = cells[["x", "y"]].to_numpy()
        sections.append(_section(str(name), one_hot.to_numpy(), cells.index, types, points, cells["annot"]))
    return sections


def xenium_mouse_brain() -> AnnData:
    """One Xenium section of mouse brain, 36,602 cells by 248 genes (5 MB).

    The data are 10x Genomics', from the copy in estellad/SpatialExperimentIO. Control probes are left out.

    Returns
    -------
    The section, with counts in `X`, microns in `obsm["spatial"]`, `obs["cell_area"]`, `obs["nucleus_area"]`,
    its name in `obs["section"]` and Ensembl ids in `var["gene_ids"]`.

    Examples
    --------
    >>> import det
    >>> adata = det.datasets.xenium_mouse_brain()  # doctest: +SKIP
    """
    import h5py

    files = fetch("xenium_mouse_brain")
    # scanpy's reader has no one name that all supported versions accept without a warning.
    with h5py.File(files["cell_feature_matrix.h5"]) as file:
        matrix = file["matrix"]
        counts = sp.csr_matrix(
            tuple(matrix[part][:] for part in ("data", "indices", "indptr")), matrix["shape"][:][::-1]
        )
        names, ids, kinds = (matrix["features"][part][:].astype(str) for part in ("name", "id", "feature_type"))
        barcodes = pd.Index(matrix["barcodes"][:].astype(str))
        is_gene = kinds == "Gene Expression"
    cells = pd.read_csv(files["cells.csv.gz"], dtype={"cell_id": str}).set_index("cell_id").loc[barcodes]
    points = cells[["x_centroid", "y_centroid"]].to_numpy()
    adata = _section("ctx_hp", counts[:, is_gene], barcodes, pd.DataFrame({"gene_ids": ids}, names)[is_gene], points)
    for column in ("cell_area", "nucleus_area"):
        adata.obs[column] = cells[column].to_numpy()
    return adata


def _section(
    name: str, counts: object, cells: pd.Index, var: pd.DataFrame, points: np.ndarray, labels: pd.Series | None = None
) -> AnnData:
    obs = pd.DataFrame({"section": pd.Categorical([name] * len(cells))}, index=cells.rename(None))
    if labels is not None:
        obs["label"] = pd.Categorical(labels)
    coordinates = np.array(points, dtype=np.float64, order="C")
    return AnnData(sp.csr_matrix(counts, dtype=np.float32), obs=obs, var=var, obsm={"spatial": coordinates})
