"""Stacks whose truth is known, and how far an alignment is from it."""

import warnings
from functools import cache
from types import SimpleNamespace

import anndata as ad
import numpy as np
import scipy.sparse as sp
import shapely
from scipy.spatial import ConvexHull, KDTree
from splits import turned

import det

QUICK = {
    "levels": [
        det.Level(linear="similarity", nonrigid=True, stiffness=100, n_samples=None, rank=20, max_iter=25, tol=0)
    ]
}


def disturb(sections, *, warp=0.05, mirrored=(), turn=np.pi, keep_area=False, rng=0):
    """Give each section its own smooth warp, of `warp` radii, and its own pose. The truth goes to obsm["truth"]."""
    rng = np.random.default_rng(rng)
    size = radius(np.vstack([section.obsm["spatial"] for section in sections]))
    for k, section in enumerate(sections):
        truth = section.obsm["truth"] = np.array(section.obsm["spatial"], dtype=float)
        waves, phases = rng.normal(0, 1.5 / size, (2, 12)), rng.uniform(0, 2 * np.pi, 12)
        # Waves that move points across their own direction change no area.
        headings = rng.normal(size=(12, 2))
        if keep_area:
            headings = np.sqrt(2) * headings[:, :1] * (waves[::-1] * [[1], [-1]] / np.linalg.norm(waves, axis=0)).T
        field = np.sin(truth @ waves + phases) @ headings
        field -= field.mean(0)
        angle = rng.uniform(0, 2 * turn)
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        bent = truth + warp * size * field / np.sqrt(12)
        section.obsm["spatial"] = bent * [-1 if k in mirrored else 1, 1] @ rotation + rng.normal(0, size, 2)
    return sections


def tear(section, width, *, share=0.35, heading=0.0, degrees=0.0):
    """Move a `share` of the section away from the rest, by `width` radii, and turn it. Returns which cells moved."""
    points, away = section.obsm["spatial"], np.array([np.cos(heading), np.sin(heading)])
    is_loose = points @ away > np.quantile(points @ away, 1 - share)
    centre, shift = points[is_loose].mean(0), width * radius(points) * away
    points[is_loose] = turned(points[is_loose] - centre, degrees) + centre + shift
    return is_loose


def folded(section, width, *, share=0.4, heading=0.0, detected=1.0):
    """A copy with a pleat of three layers, `width` radii wide, behind which lies a `share` of the section.

    Of the pleat's cells, a share `detected` is kept.
    """
    points, away = section.obsm["spatial"], np.array([np.cos(heading), np.sin(heading)])
    beyond = (points @ away - np.quantile(points @ away, 1 - share)) / (width * radius(points)) + 0.5
    is_kept = (np.abs(beyond - 0.5) > 1.5) | (np.random.default_rng(0).random(len(points)) < detected)
    result = section[is_kept].copy()
    result.obsm["spatial"] = (points - np.outer(2 * width * radius(points) * np.clip(beyond, 0, 1), away))[is_kept]
    return result


def cropped(section, share, heading):
    """A copy that lacks a `share` of its cells, on the side towards `heading`."""
    along = section.obsm["spatial"] @ [np.cos(heading), np.sin(heading)]
    return section[along <= np.quantile(along, 1 - share)].copy()


def as_array(section, side):
    """A disturbed section as square spots of this `side` would have measured it, in the same units."""
    points = section.obsm["spatial"]
    places, spots, counts = np.unique(np.floor(points / side), axis=0, return_inverse=True, return_counts=True)
    is_covered = counts >= 0.4 * np.median(counts)
    members = sp.csr_array((np.ones(len(spots)), (spots, np.arange(len(spots)))))[is_covered]
    centres, means = side * (places[is_covered] + 0.5), members / counts[is_covered, None]
    linear = np.linalg.lstsq(points - points.mean(0), section.obsm["truth"])[0]
    obsm = {"spatial": centres, "truth": means @ section.obsm["truth"] + (centres - means @ points) @ linear}
    return ad.AnnData(sp.csr_matrix(members @ section.X), var=section.var.copy(), obsm=obsm)


def resized(sections, sizes):
    """Copies of sections in one frame, as if the organ tapered: each is smaller, and has fewer cells as closely set."""
    centre, rng = np.vstack([section.obsm["spatial"] for section in sections]).mean(0), np.random.default_rng(0)
    sections = [own[rng.random(own.n_obs) < size**2].copy() for own, size in zip(sections, sizes, strict=True)]
    for section, size in zip(sections, sizes, strict=True):
        section.obsm["spatial"] = size * (section.obsm["spatial"] - centre)
    return sections


def ellipsoid(count, reach=0.8):
    """The sizes of the sections of an ellipsoid, out to `reach` of the way to its poles."""
    return np.sqrt(1 - np.linspace(-reach, reach, count) ** 2)


def deal(adata, count):
    """Random shares of one section's cells."""
    hands = np.random.default_rng(0).permutation(adata.n_obs) % count
    return [adata[hands == k].copy() for k in range(count)]


def cut(adata, count, axis):
    """Slabs of a volume, of equal thickness, each flattened."""
    points = np.asarray(adata.obsm["spatial"], dtype=float)
    slabs = np.minimum(
        (count * (points[:, axis] - points[:, axis].min()) / np.ptp(points[:, axis])).astype(int), count - 1
    )
    sections = [adata[slabs == k].copy() for k in range(count)]
    for section in sections:
        section.obsm["spatial"] = np.delete(np.asarray(section.obsm["spatial"], dtype=float), axis, axis=1)
    return sections


def traced(points, size, *, slip=0.01, rng=0):
    """The outline that a photograph would give of cells at their true places, without holes or narrow bays.

    It is bent and shifted by `slip` times `size`, the stack's radius.
    """
    rng, brush = np.random.default_rng(rng), 0.1 * size
    cell = np.median(KDTree(points).query(points, [2])[0]) / 2
    # Inner cells do not change the outline, and would only take time.
    on_the_rim = shapely.concave_hull(shapely.multipoints(points), ratio=0.05) if len(points) > 3000 else None
    painted = shapely.union_all(shapely.buffer(on_the_rim or shapely.points(points), brush, quad_segs=4))
    outline = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(painted))))
    waves, phases, headings = rng.normal(0, 4 / size, (2, 12)), rng.uniform(0, 2 * np.pi, 12), rng.normal(size=(12, 2))
    shift = rng.normal(0, np.sqrt(0.5), 2)
    return shapely.transform(
        outline.buffer(cell - brush),
        lambda xy: xy + slip * size * (np.sin(xy @ waves + phases) @ headings / np.sqrt(12) + shift),
    )


def block_faces(sections, *, slip=0.01, rng=0):
    """Each disturbed section's `traced` outline, in the frame of the truth."""
    rng, size = np.random.default_rng(rng), radius(np.vstack([section.obsm["truth"] for section in sections]))
    return [traced(section.obsm["truth"], size, slip=slip, rng=rng) for section in sections]


def generated(count, n_cells=600):
    """Sections of generated tissue in one frame."""
    return [det.datasets.synthetic(n_cells=n_cells, rng=k)[1] for k in range(count)]


@cache
def _small():
    return disturb([det.datasets.synthetic(300, n_genes=40, rng=k)[1] for k in range(5)], turn=0.15)


def small(count=4):
    """New copies of small sections that the QUICK levels can align."""
    return [section.copy() for section in _small()[:count]]


def quickly(sections, **options):
    """A rough alignment that takes little work: for tests of what goes in and what comes out."""
    return det.tl.align_stack(sections, **(QUICK | options))


def without_warning(sections, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", det.AlignmentWarning)
        det.tl.align_stack(sections, **options)


@cache
def clean(count=4):
    """The coordinates that `small` sections get."""
    return [section.obsm["spatial_aligned"] for section in quickly(small(count), copy=True)]


def assert_clean(sections, atol=1e-9):
    for section, expected in zip(sections, clean(len(sections)), strict=True):
        np.testing.assert_allclose(section.obsm["spatial_aligned"], expected, rtol=0, atol=atol * radius(expected))


def as_one(sections, names=None):
    """One AnnData, with the sections' names as text in obs["section"]."""
    names = names or [f"S{k}" for k in range(len(sections))]
    adata = ad.concat(dict(zip(names, sections, strict=True)), label="section", index_unique="-")
    adata.obs["section"] = adata.obs["section"].astype(str)
    return adata


def as_files(sections, folder, names=None):
    folder.mkdir(exist_ok=True)
    paths = [folder / name for name in names or [f"S{k}.h5ad" for k in range(len(sections))]]
    for section, path in zip(sections, paths, strict=True):
        section.write_zarr(path) if path.suffix == ".zarr" else section.write_h5ad(path)
    return paths


def files(folder):
    """Every file below a folder, with its bytes."""
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def table(adata, name):
    return adata.uns["det"]["spatial_aligned"][name]


def scrambled(section, share=1.0):
    """Make the expression of a `share` of a section's cells unrelated to their places."""
    rows, order = (
        np.linspace(0, section.n_obs - 1, int(share * section.n_obs)).round().astype(int),
        np.arange(section.n_obs),
    )
    order[rows] = np.random.default_rng(0).permutation(rows)
    section.X = section.X[order]


def radius(points):
    return np.sqrt(np.nanvar(points, axis=0).sum())


def errors(sections, key="spatial_aligned"):
    """Each section's root mean square error, in radii, after one rigid fit of the whole stack to the truth."""
    aligned, truth = (np.vstack([section.obsm[name] for section in sections]) for name in (key, "truth"))
    left, _, right = np.linalg.svd((aligned - aligned.mean(0)).T @ (truth - truth.mean(0)))
    misses = [
        (each.obsm[key] - aligned.mean(0)) @ left @ right + truth.mean(0) - each.obsm["truth"] for each in sections
    ]
    return np.array([np.sqrt((miss**2).sum(1).mean()) for miss in misses]) / radius(truth)


def errors_in_place(sections, key="spatial_aligned"):
    """The errors with no fit at all, of a result that should be in the truth's frame."""
    misses = [np.sqrt(((each.obsm[key] - each.obsm["truth"]) ** 2).sum(1).mean()) for each in sections]
    return np.array(misses) / radius(np.vstack([each.obsm["truth"] for each in sections]))


def errors_of_shape(sections, key="spatial_aligned"):
    """The errors once each section is shifted to its true centre, which sections alone cannot tell."""
    centred = [{name: each.obsm[name] - each.obsm[name].mean(0) for name in (key, "truth")} for each in sections]
    unit = radius(np.vstack([each["truth"] for each in centred]))
    whole = radius(np.vstack([each.obsm["truth"] for each in sections]))
    return errors([SimpleNamespace(obsm=each) for each in centred], key) * unit / whole


def area_changes(sections, key="spatial_aligned"):
    """By what share the area of each section's convex hull differs from the truth's."""
    return np.array(
        [ConvexHull(each.obsm[key]).volume / ConvexHull(each.obsm["truth"]).volume - 1 for each in sections]
    )


def chain(sections, **options):
    """Compose pairwise alignments, into obsm["chained"]."""
    so_far = det.Transform.from_matrix(np.eye(3))
    sections[0].obsm["chained"] = sections[0].obsm["spatial"].copy()
    for target, source in zip(sections, sections[1:], strict=False):
        moved, _ = det.tl.align(source, target, key_added="pairwise", copy=True, **options)
        so_far = det.get.transform(moved, key="pairwise").then(so_far)
        source.obsm["chained"] = so_far(source.obsm["spatial"])
