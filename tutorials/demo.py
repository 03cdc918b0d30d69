"""Align two generated slices, print the error against the truth, and save a figure.

Usage: python tutorials/demo.py [FIGURE.png]
"""

import sys

import numpy as np

import det


def main(path="demo.png"):
    src, tgt = det.datasets.synthetic(rotation=130, warp=0.1)
    print(f"Aligning {src.n_obs:,} generated cells to {tgt.n_obs:,} others. The first run also compiles.")
    det.tl.align(src, tgt)

    radius = np.sqrt(tgt.obsm["spatial"].var(axis=0).sum())
    for when, key in (("before", "spatial"), ("after", "spatial_aligned")):
        error = np.linalg.norm(src.obsm[key] - src.obsm["spatial_true"], axis=1).mean()
        print(f"Mean error against the truth {when + ':':7} {error:7.1f} µm, {error / radius:.1%} of the radius")

    axes = det.pl.overlay(src, tgt, color="layer")
    axes[0].figure.savefig(path, dpi=80, bbox_inches="tight")
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
