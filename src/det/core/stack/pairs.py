"""What the joint solution keeps of the registration of two sections."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from det.core.geometry.overlap import coverage
from det.core.geometry.points import Points
from det.core.geometry.pose import scale_of, similarity
from det.core.geometry.voxels import even_sites
from det.core.hints import Hints
from det.core.pair.method import Method
from det.core.pair.poses import linear_poses
from det.core.series_hints import SeriesHints
from det.core.transform import Transform
from det.core.verdict.evidence import LEAST_EVIDENCE
from det.core.verdict.reasons import is_of_the_pose

from .hollow import all_round, follows_one_wall
from .leftovers import LEAST_LEFT_OVER, MOST_CELLS, Leftovers
from .summary import Summary, spacing_follows

Edge = tuple[int, int]  # the places in the stack of the source and of the target, which is the earlier

# Cached pairs are keyed on this. Add 1 when a change to the features, to `register` or to `fit_pair` changes results,
# then run `python tests/core/stack/test_pair_revision.py`.
PAIR_REVISION = 2

_N_SITES = 500
_LEAST_MATCHES = 4
_USUAL_EVIDENCE = 10.0
_AMPLE_EVIDENCE = 40.0
SCORES = ("confidence", "evidence", "agreement", "margin", "overlap", "rotation", "scale")


@dataclass(frozen=True, eq=False)
class PairFit:
    """One section registered to another, in a few kilobytes.

    Attributes
    ----------
    sites
        Points of the source that lie on the target, in the source's coordinates.
    matches
        Where they lie in the target's: poses × sites × 2, under the best pose and then any runner-up.
    scores
        The diagnostics named in `SCORES`; NaN for those that this kind of registration does not give.
    doubts
        The codes of the registration's doubts about its pose, with spaces between them.
    steered
        `"source"` or `"target"` if the user has settled the pose, to move that section; else empty.
    torn
        `"source"` or `"target"` if the registration found a loose piece in that section, else empty.
    ruled_out_by
        The options that forbid a far better pose, with spaces between them.
    input_doubts
        Each doubt about the pair's landmarks or guide, in its stored form, by its code.
    signs
        Those of the confidence, unless the registration has none.
    poses
        The best few, as `linear_poses` gives them.
    """

    sites: np.ndarray
    matches: np.ndarray
    scores: dict[str, float]
    doubts: str
    steered: str = ""
    torn: str = ""
    ruled_out_by: str = ""
    input_doubts: dict[str, Any] = field(default_factory=dict)
    signs: dict[str, Any] | None = None
    poses: list[dict[str, Any]] = field(default_factory=list)

    @property
    def credible(self) -> bool:
        """Whether it is better than chance, or the user's word. Explicit levels measure no evidence, and count."""
        return (bool(self.steered) or not self.scores["evidence"] < LEAST_EVIDENCE) and self.scores["overlap"] > 0

    @property
    def weight(self) -> float:
        """Its weight in the joint solution, up to 1."""
        evidence = np.nan_to_num(self.scores["evidence"], nan=_AMPLE_EVIDENCE if self.steered else _USUAL_EVIDENCE)
        return float(np.clip(evidence, 0.1, _AMPLE_EVIDENCE) / _AMPLE_EVIDENCE * max(self.scores["overlap"], 0.05))


def hints_of_pair(hints: SeriesHints, edge: Edge) -> tuple[Hints, str]:
    """Those of one pair, and its `PairFit.steered`. A section's chosen pose is on the section before it."""
    source, target = edge
    pose = hints.poses.get(source) if source - target == 1 else None
    landmarks = hints.between(source, target)
    steered = "target" if (target, source) in hints.landmarks else "source" if landmarks or pose else ""
    # The source stays whole. Where anatomy changes fast, lobes that are free to move each follow a look-alike patch.
    return replace(hints.common, landmarks=landmarks, pose=pose, pieces=False), steered


def fit_pair(source: Points, target: Points, method: Method, hints: Hints, steered: str = "") -> PairFit:
    """Register two sections."""
    fit = method.register_in_series(source, target, hints)
    diagnostics = fit.diagnostics
    scores = {name: float(diagnostics.get(name, np.nan)) for name in SCORES}
    sites, places, scores["overlap"] = _matches(source, target, fit.transform, scores, method)
    matches = [places]
    doubts = " ".join(each.code for each in fit.verdict.doubts if is_of_the_pose(each) or each.code == "ruled_out")
    if "runner_up" in diagnostics and doubts:
        matches.append(Transform.from_dict(diagnostics["runner_up"])(sites))
    return PairFit(
        sites,
        np.array(matches),
        scores,
        doubts,
        steered,
        diagnostics.get("torn", ""),
        _ruled_out_by(diagnostics, source, target),
        {each.code: each.to_dict() for each in fit.verdict.doubts if each.code.startswith("landmarks")},
        diagnostics.get("signs"),
        linear_poses(diagnostics),
    )


def _matches(
    source: Points, target: Points, transform: Transform, scores: dict[str, float], method: Method
) -> tuple[np.ndarray, np.ndarray, float]:
    """Sites of the source that lie on the target, their places there, and the overlap."""
    sites = even_sites(source.coordinates, _N_SITES)
    places = transform(sites)
    tissue = target.coordinates[:: 1 + len(target) // MOST_CELLS]
    shared = coverage(places, tissue) > 0.5
    overlap = scores["overlap"]
    if shared.sum() < _LEAST_MATCHES:
        return sites, places, 0.0
    if not (scores["evidence"] >= LEAST_EVIDENCE and overlap > 0):
        return sites[shared], places[shared], overlap
    if shared.mean() <= 1 - LEAST_LEFT_OVER and (leftovers := Leftovers.from_pair(source, target, transform)):
        rest = np.flatnonzero(~shared)
        places[rest], shared[rest] = leftovers.match(places[rest], method)
        overlap = min(overlap + float(shared[rest].sum()) / len(sites), 1.0)
    if follows_one_wall(sites, even_sites(tissue, _N_SITES), shared, places[shared]):
        whole = all_round(source, target, similarity(sites[shared], places[shared]), scores["agreement"], method)
        if whole is not None and (found := coverage(whole(sites), tissue) > 0.5).sum() >= _LEAST_MATCHES:
            return sites[found], whole(sites[found]), float(found.mean())
    return sites[shared], places[shared], overlap


def _ruled_out_by(diagnostics: dict[str, Any], source: Points, target: Points) -> str:
    """Nothing if the better pose only follows real growth."""
    options = diagnostics.get("ruled_out_by", "")
    if "scale" not in options:
        return options
    growth = np.log(scale_of(Transform.from_dict(diagnostics["ruled_out"]).matrix[:-1, :-1]))
    spacing = np.log(Summary.from_points(target.coordinates).spacing / Summary.from_points(source.coordinates).spacing)
    return options if spacing_follows(growth, spacing) else ""
