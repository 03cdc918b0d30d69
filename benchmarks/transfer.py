"""Measure label transfer between labelled sections: its accuracy beside two baselines, and its calibration.

    python benchmarks/transfer.py

Each section is aligned with the next of its study, and the study's own labels go both ways. The first pair of each
study is then made harder: the receiver gets a tenth of its counts, one side is pooled into spots, or the reference
loses a type. Two Xenium sets join them, with clusters for labels.
"""

import logging
import warnings
from collections.abc import Iterator
from itertools import pairwise

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree
from sklearn.cluster import KMeans
from sklearn.neighbors import KNeighborsClassifier
from stack import SECTIONS, SERIES

import det

BANDS = [0, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 1]
STUDIES = {name: SERIES[name] for name in ("her2st_A", "her2st_H", "stereoseq_fly_sections")} | {
    "merfish_hypothalamus": ("animal1_bregma_-0.09", "animal7_bregma_+0.16", "animal7_bregma_-0.09"),
    "seqfish_embryo": ("embryo1_z2", "embryo1_z5", "embryo3_z2", "embryo3_z5"),
    "starmap_mpfc": ("BZ14", "BZ5", "BZ9"),
}
SINGLE_CELLS = ("merfish_hypothalamus", "seqfish_embryo", "starmap_mpfc", "xenium_mouse_brain")
CELLS_PER_SPOT = 10
LEAST_LEFT_OUT = 50
CONFIDENT = 0.7


def pairs() -> Iterator[tuple[str, dict[str, ad.AnnData]]]:
    for study, sections in STUDIES.items():
        for names in pairwise(sections):
            yield study, {name: ad.read_h5ad(SECTIONS / study / f"{name}.h5ad") for name in names}


def outcomes(reference: ad.AnnData, receiver: ad.AnnData, key: str) -> pd.DataFrame:
    """For each receiving cell with a label of its own, whether each method gets it right."""
    det.tl.transfer_labels(reference, receiver, key)
    reference, receiver = (adata[adata.obs[key].notna()] for adata in (reference, receiver))
    labels, wanted = (adata.obs[key].astype(str).to_numpy(dtype=str) for adata in (reference, receiver))
    nearest = labels[KDTree(reference.obsm["spatial_aligned"]).query(receiver.obsm["spatial_aligned"])[1]]
    alike = KNeighborsClassifier(15).fit(reference.obsm["X_joint_pca"], labels).predict(receiver.obsm["X_joint_pca"])
    given = receiver.obs[f"{key}_transferred"]
    labelled = given.notna().to_numpy()
    return pd.DataFrame(
        {
            "labelled": labelled,
            "nearest": nearest == wanted,
            "expression": alike == wanted,
            "det": np.where(labelled, given.astype(str).to_numpy(dtype=str), nearest) == wanted,
            "confidence": receiver.obs[f"{key}_transferred_confidence"].to_numpy(),
        }
    )


def counts(adata: ad.AnnData) -> sp.csr_matrix:
    """A section's counts. Log-normalised values are taken back to 300 a cell."""
    values = sp.csr_matrix(adata.X, dtype=np.float32)
    if (values.data % 1 == 0).all():
        return values
    values = values.expm1()
    return sp.csr_matrix(np.rint(300 * values.toarray() / np.maximum(np.asarray(values.sum(1)), 1e-9)))


def thinned(adata: ad.AnnData) -> ad.AnnData:
    values = counts(adata).copy()
    values.data = np.random.default_rng(0).binomial(values.data.astype(int), 0.1).astype(np.float32)
    return ad.AnnData(values, adata.obs[["label"]], adata.var, obsm={"spatial_aligned": adata.obsm["spatial_aligned"]})


def pooled(adata: ad.AnnData) -> ad.AnnData:
    """Square spots, each with the commonest label of its cells."""
    points = adata.obsm["spatial_aligned"]
    side = np.sqrt(np.pi) * np.median(KDTree(points).query(points, CELLS_PER_SPOT + 1)[0][:, -1])
    places, spot_of_cell = np.unique(points // side, axis=0, return_inverse=True)
    members = sp.csr_matrix((np.ones(adata.n_obs), (spot_of_cell.ravel(), np.arange(adata.n_obs))))
    labels = pd.get_dummies(adata.obs["label"], dtype=float)
    spots = ad.AnnData(members @ counts(adata), var=adata.var, obsm={"spatial_aligned": (places + 0.5) * side})
    spots.obs["label"] = labels.columns[(members @ labels.to_numpy()).argmax(1)]
    return spots


def clustered(adata: ad.AnnData, count: int) -> pd.Categorical:
    scores = det.pp.joint_pca(adata, copy=True).obsm["X_joint_pca"]
    return pd.Categorical(KMeans(count, n_init=1, random_state=0).fit_predict(scores).astype(str))


def brain_halves() -> tuple[ad.AnnData, ad.AnnData]:
    whole = ad.read_h5ad(SECTIONS / "xenium_mouse_brain/ctx_hp.h5ad")
    whole.obsm["spatial_aligned"] = whole.obsm["spatial"]
    whole.obs["label"] = clustered(whole, 12)
    half = np.random.default_rng(0).random(whole.n_obs) < 0.5
    return whole[half].copy(), whole[~half].copy()


def breast_variants() -> Iterator[tuple[str, tuple[ad.AnnData, ad.AnnData]]]:
    """Xenium cells and Visium spots. A spot's truth is the commonest cluster of its cells; a cell's, its spot's."""
    cells, spots = (ad.read_h5ad(SECTIONS / f"breast_xenium_visium/{name}.h5ad") for name in ("xenium", "visium"))
    spot_of_cell = KDTree(spots.obsm["spatial"]).query(cells.obsm["spatial"])[1]  # in the published frame
    det.tl.align(cells, spots, progress=False)
    cells.obs["label"] = clustered(cells, 6)
    commonest = pd.crosstab(spot_of_cell, cells.obs["label"].to_numpy()).idxmax(axis=1)
    spots.obs["label"] = commonest.reindex(range(spots.n_obs)).to_numpy()
    yield "cells to spots", (cells.copy(), spots.copy())
    spots.obs["label"] = clustered(spots, 5)
    cells.obs["label"] = spots.obs["label"].to_numpy()[spot_of_cell]
    yield "spots to cells", (spots, cells)


def transferred(reference: ad.AnnData, receiver: ad.AnnData) -> pd.DataFrame:
    """The true label and the confidence of each cell that has both, and whether its transferred label is right."""
    obs = det.tl.transfer_labels(reference, receiver, "label", copy=True).obs
    obs = obs.dropna(subset=["label", "label_transferred"])
    right = obs["label"].astype(str) == obs["label_transferred"].astype(str)
    return pd.DataFrame({"label": obs["label"], "confidence": obs["label_transferred_confidence"], "right": right})


def report_unlike_receivers(aligned: dict[str, tuple[ad.AnnData, ad.AnnData]]) -> None:
    rows = {}
    for study, (reference, receiver) in aligned.items():
        variants = {"a tenth of the counts": (reference, thinned(receiver))}
        if study in SINGLE_CELLS:
            variants["cells to spots"] = reference, pooled(receiver)
            variants["spots to cells"] = pooled(reference), receiver
        for name, sections in variants.items():
            rows[name, study] = transferred(*sections)[["confidence", "right"]].mean()
    for name, sections in breast_variants():
        rows[name, "breast_xenium_visium"] = transferred(*sections)[["confidence", "right"]].mean()
    table = pd.DataFrame(rows).T.sort_index()
    table["gap"] = (table["confidence"] - table["right"]).abs()
    print("\nA receiver that is unlike the reference.")
    print(table.round(3).to_string())
    print(table.groupby(level=0).mean().round(3).to_string())


def report_lacking_types(aligned: dict[str, tuple[ad.AnnData, ad.AnnData]]) -> None:
    shares = {}
    for study, (reference, receiver) in aligned.items():
        sizes = receiver.obs["label"].value_counts()
        for label in sizes.index[sizes >= LEAST_LEFT_OUT]:
            cells = transferred(reference[reference.obs["label"] != label].copy(), receiver)
            shares[study, label] = (cells.loc[cells["label"] == label, "confidence"] > CONFIDENT).mean()
    table = pd.Series(shares)
    print(f"\nOf the cells of a type that the reference lacks, the share with a confidence over {CONFIDENT}.")
    print(table.round(2).to_string())
    print(table.groupby(level=0).agg(["size", "mean"]).round(2).to_string())
    print(f"All {len(table)} types: {table.mean():.2f}")


def main() -> None:
    warnings.simplefilter("ignore", det.AlignmentWarning)
    logging.getLogger("det").setLevel(logging.ERROR)

    found = {}
    aligned = {}
    for study, sections in pairs():
        (first, src), (second, tgt) = sections.items()
        det.tl.align(src, tgt, progress=False)
        aligned.setdefault(study, (tgt, src))
        found[f"{first} -> {second}"] = outcomes(src, tgt, "label")
        found[f"{second} -> {first}"] = outcomes(tgt, src, "label")

    cells = pd.concat(found, names=["pair", "cell"]).reset_index("pair")
    labelled = cells[cells["labelled"]]
    table = cells.groupby("pair", sort=False)[["labelled", "nearest", "expression", "det"]].mean()
    table[["det (labelled)", "confidence"]] = labelled.groupby("pair")[["det", "confidence"]].mean()
    table.loc["mean"] = table.mean()
    print("Accuracy. In `det`, a cell outside the overlap takes the nearest cell's label.")
    print(table.round(3).to_string())

    weight = 1 / labelled.groupby("pair")["det"].transform("size") / len(found)
    sums = labelled[["confidence", "det"]].mul(weight, axis=0).assign(share=weight)
    sums = sums.groupby(pd.cut(labelled["confidence"], BANDS), observed=True).sum()
    sums[["confidence", "det"]] = sums[["confidence", "det"]].div(sums["share"], axis=0)
    print("\nCalibration, with every pair weighted alike.")
    print(sums.rename(columns={"det": "right"}).round(3).to_string())
    aligned["xenium_mouse_brain"] = brain_halves()
    report_unlike_receivers(aligned)
    report_lacking_types(aligned)


if __name__ == "__main__":
    main()
