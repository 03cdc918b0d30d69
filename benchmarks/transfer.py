"""Measure label transfer between labelled sections: its accuracy beside two baselines, and its calibration.

    python benchmarks/transfer.py FOLDER

FOLDER holds the `.h5ad` sections of one study, or a folder for each study. Each section is aligned with the next
of its study, and labels go both ways. Studies whose `X` is only a code of the label are skipped.
"""

import argparse
import logging
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.neighbors import KNeighborsClassifier

import det

BANDS = [0, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 1]


def pairs(folder: Path, label_key: str) -> Iterator[dict[str, ad.AnnData]]:
    for study in sorted({path.parent for path in folder.rglob("*.h5ad")}):
        for paths in pairwise(sorted(study.glob("*.h5ad"))):
            sections = {path.stem: ad.read_h5ad(path) for path in paths}
            if all(label_key in own.obs and own.n_vars > 2 * own.obs[label_key].nunique() for own in sections.values()):
                yield sections


def outcomes(giver: ad.AnnData, receiver: ad.AnnData, key: str) -> pd.DataFrame:
    """For each receiving cell with a label of its own, whether each method gets it right."""
    det.tl.transfer_labels(giver, receiver, key)
    giver, receiver = (adata[adata.obs[key].notna()] for adata in (giver, receiver))
    labels, wanted = (adata.obs[key].astype(str).to_numpy(dtype=str) for adata in (giver, receiver))
    nearest = labels[KDTree(giver.obsm["spatial_aligned"]).query(receiver.obsm["spatial_aligned"])[1]]
    alike = KNeighborsClassifier(15).fit(giver.obsm["X_joint_pca"], labels).predict(receiver.obsm["X_joint_pca"])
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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--label-key", default="label")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", det.AlignmentWarning)
    logging.getLogger("det").setLevel(logging.ERROR)

    found = {}
    for sections in pairs(arguments.folder, arguments.label_key):
        (first, src), (second, tgt) = sections.items()
        det.tl.align(src, tgt, progress=False)
        found[f"{first} -> {second}"] = outcomes(src, tgt, arguments.label_key)
        found[f"{second} -> {first}"] = outcomes(tgt, src, arguments.label_key)
    if not found:
        parser.error(f"{arguments.folder} has no two sections in one folder with obs[{arguments.label_key!r}].")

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
