"""Measure label transfer between labelled sections: its accuracy beside two baselines, and its calibration.

    python benchmarks/transfer.py

Each section is aligned with the next of its study, and the study's own labels go both ways.
"""

import logging
import warnings
from collections.abc import Iterator
from itertools import pairwise

import anndata as ad
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.neighbors import KNeighborsClassifier
from stack import SECTIONS, SERIES

import det

BANDS = [0, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 1]
STUDIES = {name: SERIES[name] for name in ("her2st_A", "her2st_H", "stereoseq_fly_sections")} | {
    "merfish_hypothalamus": ("animal1_bregma_-0.09", "animal7_bregma_+0.16", "animal7_bregma_-0.09"),
    "seqfish_embryo": ("embryo1_z2", "embryo1_z5", "embryo3_z2", "embryo3_z5"),
    "starmap_mpfc": ("BZ14", "BZ5", "BZ9"),
}


def pairs() -> Iterator[dict[str, ad.AnnData]]:
    for study, sections in STUDIES.items():
        for names in pairwise(sections):
            yield {name: ad.read_h5ad(SECTIONS / study / f"{name}.h5ad") for name in names}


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


def main() -> None:
    warnings.simplefilter("ignore", det.AlignmentWarning)
    logging.getLogger("det").setLevel(logging.ERROR)

    found = {}
    for sections in pairs():
        (first, src), (second, tgt) = sections.items()
        det.tl.align(src, tgt, progress=False)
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


if __name__ == "__main__":
    main()
