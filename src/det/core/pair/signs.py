"""Measure the signs of a finished registration."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from det.core.deform.posed_pair import PosedPair
from det.core.geometry.footprint import Footprint
from det.core.geometry.points import Frame, radius_of, rms_distance
from det.core.geometry.pose import moved, scale_of, similarity
from det.core.geometry.tissue import Tissue
from det.core.geometry.voxels import group_sums, voxel_groups
from det.core.search.pose_search import Pose
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform
from det.core.transform.fields import gaussian_kernel
from det.core.transform.stage import Stage
from det.core.verdict.signs import Signs

from .candidate import Candidate

_MOST_SITES = 8000
_LEAST_VOXELS = 6
_CROWD = 5


def measure(slices: ReducedPair, found: Candidate) -> Signs:
    """The signs that the result shows by itself, without the search that led to it."""
    support = found.transform.support
    places = found.transform(support)
    pose = similarity(support, places)
    # A linear map is stretched only if the user asked for that, as for axes in different units.
    bend = 0.0 if found.transform.is_linear else rms_distance(places, moved(pose, support))
    bend /= max(radius_of(places), 1e-300)
    if not slices.has_features:
        return Signs("none", noise=found.noise, bend=bend, outline=found.score)
    scale = float(scale_of(pose[:-1, :-1]))
    detail, edge = _detail(_overlaid(slices, found.transform, scale))
    return Signs(
        slices.similarity.name,
        detail=detail,
        noise=found.noise,
        coverage=found.details.get("coverage", 0.0),
        edge=edge,
        bend=bend,
    )


def lead_over(others: Iterable[Pose], score: float) -> float:
    """`Signs.lead` of a pose with this score, among the `others` of its search."""
    scores = sorted((each.score for each in others), reverse=True)[:_CROWD]
    return 1 - scores[-1] / max(score, 1e-9) if scores else 0.0


def _overlaid(slices: ReducedPair, transform: Transform, scale: float) -> PosedPair:
    """Some thousands of sites of each slice, in the normalised target."""
    source = _thinned(slices.source)
    target = _thinned(slices.target)
    frame = slices.source_frame
    places = slices.target_frame(transform(source.coordinates * frame.scale + frame.centre))
    source = replace(source, coordinates=places, resolution=source.resolution * scale * slices.unit_ratio)
    origin = 0 * frame.centre
    return PosedPair(source, target, Stage(np.eye(len(origin)), origin), Frame(origin, 1.0), slices.similarity)


def _thinned(tissue: Tissue) -> Tissue:
    step = 1 + len(tissue) // _MOST_SITES
    kept = {name: getattr(tissue, name)[::step] for name in ("coordinates", "features", "weights")}
    return replace(tissue, **kept, resolution=tissue.resolution * step**0.5)


def _detail(pair: PosedPair) -> tuple[float, float]:
    """The correlation of the slices' mean features over a few hundred voxels, each feature weighed against its noise.

    Each voxel's surroundings are subtracted first, since a wrong pose can match the broad pattern.
    The same voxels give `Signs.edge`, which comes second.
    """
    side = max(1.4 * pair.side, 3 * pair.resolution)
    pair = pair.on_one_basis(lambda points: points, side / 3)
    points = np.vstack([pair.source.coordinates, pair.target.coordinates])
    voxels = voxel_groups(points, side)
    n_voxels = voxels.max() + 1
    groups = np.split(voxels, [len(pair.source)])
    counts = np.array([np.bincount(own, minlength=n_voxels) for own in groups])
    if (shared := counts.min(0) >= 2).sum() < _LEAST_VOXELS:
        return 0.0, 1.0
    weights = 1 / (1 / counts[:, shared]).sum(0)
    weights = np.minimum(weights / np.median(weights), 1)
    weights /= weights.sum()
    means = []
    noise = np.zeros((pair.source.features.shape[1],) * 2)
    for tissue, own, count in zip((pair.source, pair.target), groups, counts, strict=True):
        mean = group_sums(own, tissue.features, n_groups=n_voxels) / np.maximum(count, 1)[:, None]
        scatter = (tissue.features - mean[own])[shared[own]]
        noise += scatter.T @ scatter / (len(scatter) - shared.sum()) * (weights @ (1 / count[shared]))
        means.append(mean[shared])
    metric = np.linalg.inv(noise + (0.03 * noise.trace() / len(noise) + 1e-30) * np.eye(len(noise)))
    everywhere = group_sums(voxels, points) / counts.sum(0)[:, None]
    centres = everywhere[shared]
    around = gaussian_kernel(centres, centres, 1.5 * side) * weights
    around /= around.sum(1, keepdims=True)
    y, x = (mean - around @ mean for mean in means)
    both, *own_totals = (weights @ np.vecdot(a @ metric, b) for a, b in ((y, x), (y, y), (x, x)))
    is_near = Footprint.from_reach(centres, 1.55 * side).covers(everywhere)  # the voxels that touch a shared one
    n_alone = (is_near & (counts.max(0) >= 2) & (counts.min(0) == 0)).sum()
    return float(both / np.sqrt(np.prod(own_totals) + 1e-30)), float(n_alone / shared.sum())
