"""Count how often `tl.align` leaves cells misplaced at a tear, and how often it cuts a slice that has none.

    python benchmarks/tears.py [--seeds 4]

Real sections are split at random into halves, of which the source is bent. Real pairs are taken as they are, and
their truth is their alignment when undamaged. Each pair is then damaged in each way, at random.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from stack import SECTIONS, stacks  # first, since it puts the tests' helpers on the path

# isort: split
import splits

import det
from det.core.geometry.overlap import coverage

SPLIT = (
    "xenium_mouse_brain/ctx_hp",
    "slideseq_ovary/1h",
    "merfish_hypothalamus/animal7_bregma_+0.16",
    "seqfish_embryo/embryo3_z5",
    "mosta_midbrain/E14_E1S3",
    "starmap_mpfc/BZ14",
)
PAIRS = (
    ("her2st_A/A4", "her2st_A/A5"),
    ("her2st_H/H2", "her2st_H/H3"),
    ("st_breast/slice3", "st_breast/slice4"),
    ("seqfish_embryo/embryo3_z2", "seqfish_embryo/embryo3_z5"),
    ("stereoseq_fly_sections/E14-16h_a_S03", "stereoseq_fly_sections/E14-16h_a_S02"),
)
DAMAGES = ("none", "both cropped", "a hole in each", "source torn", "target torn", "source torn, both cropped")
FAR, MANY = 0.2, 0.1  # a result is wrong if this share of the cells is off by this many radii


def read(name: str) -> ad.AnnData:
    section = ad.read_h5ad(SECTIONS / f"{name}.h5ad")
    section.obsm["spatial"] = np.array(section.obsm["spatial"], dtype=float)
    return section


def pairs(seed: int) -> Iterator[tuple[ad.AnnData, ad.AnnData]]:
    """Each source has its place on the target in obsm["truth"]."""
    for name in SPLIT:
        source, target = splits.halves(read(name), seed)
        source.obsm["truth"] = source.obsm["spatial"]
        source.obsm["spatial"] = splits.bent(source.obsm["truth"], 0.06, np.random.default_rng(seed))
        yield source, target
    for names in PAIRS:
        source, target = map(read, names)
        source.obsm["truth"] = det.tl.align(source, target, copy=True)[0].obsm["spatial_aligned"]
        yield source, target


def with_hole(section: ad.AnnData, rng: np.random.Generator) -> ad.AnnData:
    distances = np.linalg.norm(section.obsm["spatial"] - rng.choice(section.obsm["spatial"]), axis=1)
    return section[distances > np.quantile(distances, rng.uniform(0.1, 0.25))].copy()


def damaged(pair: tuple[ad.AnnData, ad.AnnData], damage: str, rng: np.random.Generator) -> list[ad.AnnData]:
    source, target = (section.copy() for section in pair)
    if "cropped" in damage:
        source, target = (stacks.cropped(each, *rng.uniform([0.1, 0], [0.3, 2 * np.pi])) for each in (source, target))
    if "hole" in damage:
        source, target = with_hole(source, rng), with_hole(target, rng)
    source.obs["scored"] = coverage(source.obsm["truth"], target.obsm["spatial"]) > 0.5
    if "torn" in damage:
        before = target.obsm["spatial"].copy()
        width, share, heading, degrees = rng.uniform([0.2, 0.15, 0, -20], [0.8, 0.5, 2 * np.pi, 20])
        stacks.tear(source if "source" in damage else target, width, share=share, heading=heading, degrees=degrees)
        source.obsm["truth"] += (target.obsm["spatial"] - before)[KDTree(before).query(source.obsm["truth"])[1]]
    source.obsm["spatial"] = splits.turned(source.obsm["spatial"], rng.uniform(0, 360))
    return [source, target]


def outcome(source: ad.AnnData, target: ad.AnnData) -> dict[str, bool]:
    det.tl.align(source, target, progress=False)
    truth = source.obsm["truth"]
    is_far = np.linalg.norm(source.obsm["spatial_aligned"] - truth, axis=1) > FAR * stacks.radius(truth)
    is_wrong = is_far[source.obs["scored"]].mean() > MANY
    return {
        "pairs": True,
        "aligned in pieces": "spatial_aligned_piece" in source.obs,
        "wrong": is_wrong,
        "wrong, with no warning": is_wrong and not det.get.verdict(source).doubts,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=4)
    rng, rows = np.random.default_rng(0), []
    warnings.simplefilter("ignore", det.AlignmentWarning)
    for seed in range(parser.parse_args().seeds):
        for pair, damage in product(pairs(seed), DAMAGES):
            rows.append({"damage": damage} | outcome(*damaged(pair, damage, rng)))
    print(pd.DataFrame(rows).groupby("damage", sort=False).sum().to_string())


if __name__ == "__main__":
    main()
