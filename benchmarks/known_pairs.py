"""Pairs of real slices whose true map is known, and the damage that makes them hard.

The halves of one section have an exact truth. For neighbouring sections, the truth is det's own alignment of the
undamaged pair with `mirror=False`, so it is model-labelled. Features are computed once, before any damage.
"""

import os
import sys
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
from joblib import Memory
from PIL import Image, ImageDraw
from scipy.spatial import KDTree

import det
from det.core.geometry.overlap import coverage
from det.core.geometry.pose import moved, similarity
from det.pp._features import shared_features

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from splits import bent, halves, radius, turned

DATA = Path(os.environ.get("DET_SHARED", Path(__file__).parents[2] / "shared")) / "data"
stored = Memory(os.environ.get("DET_BENCHMARK_CACHE"), verbose=0).cache

# tissue: the sections that are split at random, and the pairs of neighbours
HALVES = {
    "brain": ["xenium_mouse_brain/ctx_hp", "brain_epigenome/ATAC"],
    "ovary": ["slideseq_ovary/1h"],
    "embryo": ["seqfish_embryo/embryo1_z5", "seqfish_embryo/embryo3_z5"],
    "hypothalamus": ["merfish_hypothalamus/animal7_bregma_+0.16", "hypothalamus_serial/bregma_-0.14"],
    "lymphoid": ["protein/thymus_stereocite", "lymph_node_protein/s1"],
    "midbrain": ["mosta_midbrain/E14_E1S3"],
    "cortex": ["starmap_mpfc/BZ14"],
}
NEIGHBOURS = {
    "breast": ["her2st_A/A1 A2", "her2st_A/A5 A6", "her2st_H/H1 H2", "st_breast/slice3 slice4"],
    "synovium": ["synovium_RA2/RA2_1 RA2_2", "synovium_RA2/RA2_4 RA2_5"],
    "heart": ["heart/s3 s4", "heart/s6 s7"],
    "hypothalamus": ["hypothalamus_serial/bregma_-0.04 bregma_-0.09"],
    "embryo": ["seqfish_embryo/embryo3_z2 embryo3_z5", "seqfish_embryo/embryo1_z5 embryo3_z2"],
    "lymphoid": ["lymph_node_protein/s1 s2"],
    "fly": ["stereoseq_fly_sections/E14-16h_a_S02 E14-16h_a_S03"],
}
IMAGES = {
    "breast": ["her2_B4", "her2_C2"],
    "bulb": ["bulb_1", "bulb_2"],
    "brain": ["brain_coronal", "brain_sparse"],
    "cortex": ["dlpfc_151507", "dlpfc_151671"],
    "lung": ["rat_lung"],
    "embryo": ["embryo_cytassist"],
}
SERIES = {
    "breast": ["her2st_A/A1 A2 A3 A4", "st_breast/slice1 slice2 slice3 slice4"],
    "synovium": ["synovium_RA2/RA2_1 RA2_2 RA2_3 RA2_4"],
    "heart": ["heart/s3 s4 s5 s6"],
    "hypothalamus": ["hypothalamus_serial/bregma_-0.04 bregma_-0.09 bregma_-0.14 bregma_-0.19"],
}
CELLS = {
    "brain": ["xenium_mouse_brain/ctx_hp"],
    "embryo": ["seqfish_embryo/embryo1_z5", "seqfish_embryo/embryo3_z5"],
    "hypothalamus": ["merfish_hypothalamus/animal7_bregma_+0.16"],
    "cortex": ["starmap_mpfc/BZ14"],
}
_MOST_CELLS = 14_000
_N_DEALT = 4


@dataclass(frozen=True)
class Pair:
    """`truth` has the place of each source cell on the target, and `radius` is that of the undamaged source."""

    source: np.ndarray
    target: np.ndarray
    source_features: np.ndarray
    target_features: np.ndarray
    truth: np.ndarray
    radius: float
    is_unrelated: bool = False

    def only(self, source: np.ndarray | slice = slice(None), target: np.ndarray | slice = slice(None)) -> "Pair":
        """Some cells of each side."""
        tables = self.source, self.target, self.source_features, self.target_features, self.truth
        rows = source, target, source, target, source
        return Pair(*(table[kept] for table, kept in zip(tables, rows, strict=True)), self.radius, self.is_unrelated)

    def register(self, **options: object) -> det.Registration:
        """With no warnings."""
        return det.register(
            self.source, self.target, self.source_features, self.target_features, quiet=True, progress=False, **options
        )

    def misses(self, aligned: np.ndarray) -> np.ndarray:
        """How far off each cell is that both slices have, in radii."""
        shared = coverage(self.truth, self.target) > 0.5
        return np.linalg.norm(aligned - self.truth, axis=1)[shared & (shared.mean() > 0.05)] / self.radius

    def is_right(self, aligned: np.ndarray) -> bool:
        """Where the slices share next to no tissue, any answer is wrong."""
        misses = self.misses(aligned)
        return bool(len(misses) and not self.is_unrelated and misses.mean() < 0.15 and (misses > 0.3).mean() < 0.1)


def read(name: str) -> ad.AnnData:
    section = ad.read_h5ad(DATA / "sections" / f"{name}.h5ad")
    section.obsm["spatial"] = np.array(section.obsm["spatial"], dtype=float)
    return section[np.random.default_rng(0).random(section.n_obs) < _MOST_CELLS / section.n_obs].copy()


@cache
def known_pair(name: str, features: str = "shared") -> Pair:
    """From a name in one of the tables. Separate features are two modalities, or two halves of the genes."""
    with warnings.catch_warnings(action="ignore"):
        tables = _arrays(name, features)
    return Pair(*tables, radius(tables[-1]))


@stored
def _arrays(name: str, features: str) -> tuple[np.ndarray, ...]:
    if "/" not in name:
        source, image = histology(name)
        target, truth = det.pp.from_image(image, n_points=8000), source.obsm["spatial"]
    elif " " in name:
        folder, both = name.split("/")
        source, target = (read(f"{folder}/{each}") for each in both.split())
        truth = det.tl.align(source, target, mirror=False, copy=True)[0].obsm["spatial_aligned"]
    else:
        source, target = halves(read(name))
        truth = source.obsm["spatial"]
    if features == "separate" and "/" in name:
        first = source.var["modality"] == "rna" if "modality" in source.var else np.arange(source.n_vars) % 2 == 0
        source, target = source[:, first], target[:, ~target.var_names.isin(source.var_names[first])]
    points = (np.asarray(each, float) for each in (source.obsm["spatial"], target.obsm["spatial"]))
    return *points, *shared_features(source, target, features=features), np.asarray(truth, float)


def histology(name: str) -> tuple[ad.AnnData, np.ndarray]:
    """Spots in their image's pixels, and the image. After a name that ends in `+pen`, a ring is drawn on it."""
    spots = ad.read_h5ad(DATA / "images" / f"{name.removesuffix('+pen')}.h5ad")
    image = Image.open(DATA / "images" / spots.uns["image"]).convert("RGB")
    if name.endswith("+pen"):
        centre, reach = spots.obsm["spatial"].mean(0), 1.6 * radius(spots.obsm["spatial"])
        ImageDraw.Draw(image).ellipse((*centre - reach, *centre + reach), outline=(30, 40, 110), width=int(reach / 20))
    return spots, np.asarray(image)


@cache
def known_series(name: str) -> list[Pair]:
    """Each section as a source, with its true places in one frame. They are neighbours, or one section dealt out."""
    with warnings.catch_warnings(action="ignore"):
        sections = _series_arrays(name)
    return [Pair(points, truth, values, values, truth, radius(truth)) for points, values, truth in sections]


@stored
def _series_arrays(name: str) -> list[tuple[np.ndarray, ...]]:
    if " " in name:
        folder, names = name.split("/")
        sections = [read(f"{folder}/{each}") for each in names.split()]
        truths = [each.obsm["spatial_aligned"] for each in det.tl.align_stack(sections, mirror=False, copy=True)]
    else:
        whole = read(name)
        rows = np.random.default_rng(0).permutation(whole.n_obs)
        sections = [whole[np.sort(own)].copy() for own in np.array_split(rows, _N_DEALT)]
        truths = [each.obsm["spatial"] for each in sections]
    det.pp.joint_pca(sections)
    return [
        (each.obsm["spatial"][:, :2], each.obsm["X_joint_pca"], truth[:, :2])
        for each, truth in zip(sections, truths, strict=True)
    ]


def ranks(values: np.ndarray) -> np.ndarray:
    return values.argsort().argsort() / len(values)


def interpolated(points: np.ndarray, sites: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where a smooth map that takes `sites` to `places` takes these points."""
    pose = similarity(sites, places)
    return moved(pose, points) + (places - moved(pose, sites))[KDTree(sites).query(points)[1]]


def heading(rng: np.random.Generator) -> np.ndarray:
    return turned(np.array([1.0, 0]), rng.uniform(0, 360))


def posed(
    pair: Pair, rng: np.random.Generator, *, mirrored: bool = False, scale: float = 1, bend: float = 0.04
) -> Pair:
    """The source bent by a share of its radius, and rotated at random."""
    points = turned(bent(pair.source, bend, rng), rng.uniform(0, 360))
    return replace(pair, source=points * [-scale if mirrored else scale, scale])


def overlapping(pair: Pair, share: float, rng: np.random.Generator) -> Pair:
    """Cut from opposite ends, so that each has this share of the other. Below 0 they are apart."""
    along, width = heading(rng), 1 / (2 - share)
    low, high = np.quantile(pair.truth @ along, [1 - width, width])
    return pair.only(pair.truth @ along < high, pair.target @ along > low)


def fragment(pair: Pair, share: float, rng: np.random.Generator) -> Pair:
    near = ranks(np.linalg.norm(pair.truth - rng.choice(pair.truth), axis=1))
    return pair.only(near < max(share, 40 / len(near)))


def with_lesion(pair: Pair, share: float, rng: np.random.Generator) -> Pair:
    """A part of the source has other features."""
    inside, values = ranks(np.linalg.norm(pair.truth - rng.choice(pair.truth), axis=1)) < share, pair.source_features
    other = values[:, rng.permutation(values.shape[1])] + rng.normal(0, values.std(), values.shape[1])
    return replace(pair, source_features=np.where(inside[:, None], other, values))


def shuffled(pair: Pair, rng: np.random.Generator) -> Pair:
    """The source keeps its outline, but its features are other cells', so no pose is right."""
    return replace(pair, source_features=rng.permutation(pair.source_features), is_unrelated=True)


def with_drift(pair: Pair, size: float, rng: np.random.Generator) -> Pair:
    """Each feature drifts across each slide, by about `size` standard deviations."""
    source, target = (
        values + np.outer(3.4 * ranks(points @ heading(rng)) - 1.7, rng.normal(0, size * values.std(0)))
        for points, values in ((pair.source, pair.source_features), (pair.target, pair.target_features))
    )
    return replace(pair, source_features=source, target_features=target)


def torn(pair: Pair, side: str, rng: np.random.Generator, *, hinged: bool = False) -> Pair:
    """15 to 45% of a slice moves by 20 to 80% of the radius and rotates by up to 20°; or swings open by 20 to 45°."""
    points, away = getattr(pair, side), heading(rng)
    cut = np.quantile(points @ away, rng.uniform(0.55, 0.85))
    flap, degrees = points[points @ away > cut], rng.uniform(20, 45) if hinged else rng.uniform(-20, 20)
    centre, shift = flap.mean(0), rng.uniform(0.2, 0.8) * radius(points) * away
    if hinged:
        edge = flap[ranks(flap @ away) < 0.15]
        centre, shift = edge[(edge @ turned(away, 90)).argmax()], 0 * away

    def tear(values: np.ndarray) -> np.ndarray:
        return np.where((values @ away > cut)[:, None], turned(values - centre, degrees) + centre + shift, values)

    return replace(
        pair, **{name: tear(getattr(pair, name)) for name in ([side] if side == "source" else [side, "truth"])}
    )


def in_cores(pair: Pair, count: int, size: float, rng: np.random.Generator, *, n_lost: int = 0) -> Pair:
    """Round cores of `size` radii, in another order and rotation on each slide. The target lacks the last `n_lost`."""
    centres: list[np.ndarray] = []
    for point in rng.permutation(pair.truth):
        if len(centres) < count and all(np.linalg.norm(point - each) > 2 * size * pair.radius for each in centres):
            centres.append(point)
    (y, own), (x, other) = (KDTree(centres).query(points) for points in (pair.truth, pair.target))
    slots = np.array([divmod(k, 3) for k in range(len(centres))]) * 3.2 * size * pair.radius
    source, shifts = pair.source.copy(), slots - centres
    for k, slot in enumerate(rng.permutation(slots)):
        rows = (own == k) & (y < size * pair.radius)
        source[rows] = turned(source[rows] - source[rows].mean(0), rng.uniform(0, 360)) + slot
    pair = replace(pair, source=source, target=pair.target + shifts[other], truth=pair.truth + shifts[own])
    return pair.only(y < size * pair.radius, (x < size * pair.radius) & (other < len(centres) - n_lost))
