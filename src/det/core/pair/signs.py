"""The few quantities of a finished registration from which its confidence is judged."""

from dataclasses import replace
from typing import Any

import numpy as np

from det.core.deform.posed_pair import PosedPair
from det.core.geometry.points import Frame, radius_of, rms_distance
from det.core.geometry.pose import moved, scale_of, similarity
from det.core.geometry.tissue import Tissue
from det.core.geometry.voxels import group_sums, voxel_groups
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform
from det.core.transform.fields import gaussian_kernel
from det.core.transform.stage import Stage

from .candidate import Candidate

_MOST_SITES = 8000
_LEAST_VOXELS = 6


def measure(
    slices: ReducedPair,
    found: Candidate,
    *,
    start: str,
    evidence: float,
    margin: float,
    lead: float,
    chose_mirror: bool,
) -> dict[str, Any]:
    """The signs, in values that `uns` can hold.

    From the search
        `start` (`"search"`, `"piece"` for a search among other pieces, `"prealigned"` or `"landmarks"`); `evidence`
        against chance; the `lead` over the next pose before refinement and the `margin` after it; and whether it
        `chose_mirror` by itself.
    From the result
        `features`, their kind; `coverage` of the smaller slice; `bend`, the distance from the closest similarity in
        radii; `outline`, how well shapes agree where that is all there is; and `detail`, as `_detail` gives it.
    """
    support = found.transform.support
    places = found.transform(support)
    pose, radius = similarity(support, places), max(radius_of(places), 1e-300)
    kind = "none" if not slices.has_features else "shared" if slices.similarity.matches_patches else "separate"
    signs = {"start": start, "features": kind, "chose_mirror": bool(chose_mirror)}
    numbers = {
        "evidence": evidence,
        "lead": lead,
        "margin": margin,
        "coverage": found.details.get("coverage", 0.0),
        # A linear map is stretched only if the user asked for that, as for axes in different units.
        "bend": 0.0 if found.transform.is_linear else rms_distance(places, moved(pose, support)) / radius,
        "outline": 0.0 if slices.has_features else found.score,
        "detail": 0.0,
    }
    if slices.has_features:
        numbers["detail"] = _detail(_overlaid(slices, found.transform, float(scale_of(pose[:-1, :-1]))))
    return signs | {name: float(value) for name, value in numbers.items()}


def _overlaid(slices: ReducedPair, transform: Transform, scale: float) -> PosedPair:
    """Some thousands of sites of each slice, in the normalised target."""
    source, target, frame = _thinned(slices.source), _thinned(slices.target), slices.source_frame
    places = slices.target_frame(transform(source.coordinates * frame.scale + frame.centre))
    source = replace(source, coordinates=places, resolution=source.resolution * scale * slices.unit_ratio)
    origin = 0 * frame.centre
    return PosedPair(source, target, Stage(np.eye(len(origin)), origin), Frame(origin, 1.0), slices.similarity)


def _thinned(tissue: Tissue) -> Tissue:
    step = 1 + len(tissue) // _MOST_SITES
    kept = {name: getattr(tissue, name)[::step] for name in ("coordinates", "features", "weights")}
    return replace(tissue, **kept, resolution=tissue.resolution * step**0.5)


def _detail(pair: PosedPair) -> float:
    """The correlation of the slices' mean features over a few hundred voxels, each feature weighed against its noise.

    Each voxel's surroundings are subtracted first, since a wrong pose can match the broad pattern.
    """
    side = max(1.4 * pair.side, 3 * pair.resolution)
    pair = pair.on_one_basis(lambda points: points, side / 3)
    points = np.vstack([pair.source.coordinates, pair.target.coordinates])
    voxels = voxel_groups(points, side)
    n_voxels, groups = voxels.max() + 1, np.split(voxels, [len(pair.source)])
    counts = np.array([np.bincount(own, minlength=n_voxels) for own in groups])
    if (shared := counts.min(0) >= 2).sum() < _LEAST_VOXELS:
        return 0.0
    weights = 1 / (1 / counts[:, shared]).sum(0)
    weights = np.minimum(weights / np.median(weights), 1)
    weights /= weights.sum()
    means, noise = [], np.zeros((pair.source.features.shape[1],) * 2)
    for tissue, own, count in zip((pair.source, pair.target), groups, counts, strict=True):
        mean = group_sums(own, tissue.features, n_groups=n_voxels) / np.maximum(count, 1)[:, None]
        scatter = (tissue.features - mean[own])[shared[own]]
        noise += scatter.T @ scatter / (len(scatter) - shared.sum()) * (weights @ (1 / count[shared]))
        means.append(mean[shared])
    metric = np.linalg.inv(noise + (0.03 * noise.trace() / len(noise) + 1e-30) * np.eye(len(noise)))
    centres = (group_sums(voxels, points) / counts.sum(0)[:, None])[shared]
    around = gaussian_kernel(centres, centres, 1.5 * side) * weights
    around /= around.sum(1, keepdims=True)
    y, x = (mean - around @ mean for mean in means)
    both, *own_totals = (weights @ np.vecdot(a @ metric, b) for a, b in ((y, x), (y, y), (x, x)))
    return float(both / np.sqrt(np.prod(own_totals) + 1e-30))
