"""Count how often `tl.align` says that its options rule out the right pose: where they do, and where they do not.

    python benchmarks/ruled_out.py [--seeds 3]

The pairs are those of `tears.py`, whole and with both slices cropped.
"""

import argparse
import warnings
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from tears import FAR, damaged, pairs  # first, since it puts the tests' helpers on the path

# isort: split
import splits

import det
from det.core.geometry.pose import fit_pose

# The options, and what is done to a source that lies rigidly in its place.
CASES = {
    "rigid, in the same units": ({"model": "rigid", "mirror": False}, {}),
    "rigid, in other units": ({"model": "rigid"}, {"resized": True}),
    "mirror=False, not mirrored": ({"mirror": False}, {}),
    "mirror=False, mirrored": ({"mirror": False}, {"mirrored": True}),
    "prealigned, in place": ({"prealigned": True}, {"turned": False}),
    "prealigned, rotated": ({"prealigned": True}, {}),
    "landmarks": ({"landmarks": slice(None)}, {}),
    "landmarks, the target's first": ({"landmarks": slice(None, None, -1)}, {}),
}


def posed(
    source: ad.AnnData, rng: np.random.Generator, *, turned: bool = True, mirrored: bool = False, resized: bool = False
) -> ad.AnnData:
    source, points, truth = source.copy(), source.obsm["spatial"], source.obsm["truth"]
    is_face_down = np.linalg.det(fit_pose(points, truth, kind="affine")[0]) < 0
    points = (points - points.mean(0)) @ fit_pose(points, truth, kind="rigid", mirrored=is_face_down)[0].T
    factor = np.exp(rng.uniform(np.log(1.3), np.log(4)) * rng.choice([-1, 1]) * resized)
    points = splits.turned(points * factor * [-1 if mirrored else 1, 1], turned * rng.uniform(30, 330))
    source.obsm["spatial"] = points + truth.mean(0)
    return source


def clicked(source: ad.AnnData, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Four shared cells, and their true places to within a few hundredths of the radius."""
    rows, truth = rng.choice(np.flatnonzero(source.obs["scored"]), 4, replace=False), source.obsm["truth"]
    return source.obsm["spatial"][rows], truth[rows] + rng.normal(0, 0.03 * splits.radius(truth), (4, 2))


def outcome(source: ad.AnnData, target: ad.AnnData, options: dict, rng: np.random.Generator) -> dict[str, bool]:
    if "landmarks" in options:
        options = {"landmarks": clicked(source, rng)[options["landmarks"]]}
    det.tl.align(source, target, progress=False, **options)
    found, truth = source.uns["det"]["spatial_aligned"]["diagnostics"], source.obsm["truth"]

    def is_off(points: np.ndarray) -> bool:
        return np.linalg.norm(points - truth, axis=1)[source.obs["scored"]].mean() > FAR * splits.radius(truth)

    is_wrong, is_named = is_off(source.obsm["spatial_aligned"]), "ruled_out" in found
    return {
        "pairs": True,
        "wrong": is_wrong,
        "an option is named": is_named,
        "and its pose is right": is_named
        and not is_off(det.Transform.from_dict(found["ruled_out"])(source.obsm["spatial"])),
        "wrong, with no warning": is_wrong and not found["warnings"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    rng, rows = np.random.default_rng(0), []
    warnings.simplefilter("ignore", det.AlignmentWarning)
    for seed in range(parser.parse_args().seeds):
        for pair, damage in product(pairs(seed), ("none", "both cropped")):
            source, target = damaged(pair, damage, rng)
            for case, (options, change) in CASES.items():
                rows.append({"case": case} | outcome(posed(source, rng, **change), target, options, rng))
    print(pd.DataFrame(rows).groupby("case", sort=False).sum().to_string())


if __name__ == "__main__":
    main()
