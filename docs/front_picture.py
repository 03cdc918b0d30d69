"""Draw the picture of the README and the manual's front page: python docs/front_picture.py."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import det

brain = det.datasets.xenium_mouse_brain()
first = np.random.default_rng(0).random(brain.n_obs) < 0.5
src, tgt = brain[first & (brain.obsm["spatial"][:, 0] < 4600)].copy(), brain[~first].copy()
bent = src.obsm["spatial"] + 120 * np.sin(src.obsm["spatial"][:, ::-1] / 900)
src.obsm["spatial"] = bent @ [[-0.6, 0.8], [-0.8, -0.6]] + [11_500, 1000]

det.tl.align(src, tgt)
det.tl.align_atlas(brain, det.datasets.allen_mouse_brain(), hemisphere="left")

figure, axes = plt.subplots(1, 3, figsize=(15, 4), layout="constrained", width_ratios=(1.4, 1, 1))
det.pl.overlay(src, tgt, ax=axes[:2])
det.pl.atlas(brain, color="Slc17a7", ax=axes[2])
axes[2].set_title("In the Allen atlas")
figure.savefig(Path(__file__).with_name("_static") / "xenium.png", dpi=85, bbox_inches="tight")
