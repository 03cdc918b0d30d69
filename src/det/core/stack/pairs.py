"""What the joint solution keeps of the registration of two sections."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from det.core.geometry.overlap import coverage
from det.core.geometry.points import Points
from det.core.geometry.pose import scale_of, similarity
from det.core.geometry.voxels import even_sites
from det.core.pair.doubts import pose_doubts
from det.core.register import register
from det.core.transform import Transform
from det.core.verdict.evidence import LEAST_EVIDENCE

from .hollow import all_round, follows_one_wall
from .leftovers import LEAST_LEFT_OVER, MOST_CELLS, Leftovers
from .summary import Summary, spacing_follows

Edge = tuple[int, int]  # the places in the stack of the source and of the target, which is the earlier

# Cached pairs are keyed on this. Add 1 when a change to the features, to `register` or to `fit_pair` changes results,
# then run `python tests/core/stack/test_pair_revision.py`.
PAIR_REVISION = 1

_N_SITES = 500
_LEAST_MATCHES = 4
_USUAL_EVIDENCE, _AMPLE_EVIDENCE = 10.0, 40.0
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
    has_landmarks
        Whether the user's landmarks settled the pose.
    torn
        `"source"` or `"target"` if the registration found a loose piece in that section, else empty.
    ruled_out_by
        The options that forbid a far better pose, with spaces between them.
    input_doubts
        The message of each doubt about the pair's landmarks or guide, by its code.
    """

    sites: np.ndarray
    matches: np.ndarray
    scores: dict[str, float]
    doubts: str
    has_landmarks: bool = False
    torn: str = ""
    ruled_out_by: str = ""
    input_doubts: dict[str, str] = field(default_factory=dict)

    @property
    def credible(self) -> bool:
        """Whether it is better than chance. Explicit levels and landmarks measure no evidence, and are believed."""
        return not self.scores["evidence"] < LEAST_EVIDENCE and self.scores["overlap"] > 0

    @property
    def weight(self) -> float:
        """Its weight in the joint solution, up to 1."""
        evidence = np.nan_to_num(
            self.scores["evidence"], nan=_AMPLE_EVIDENCE if self.has_landmarks else _USUAL_EVIDENCE
        )
        return float(np.clip(evidence, 0.1, _AMPLE_EVIDENCE) / _AMPLE_EVIDENCE * max(self.scores["overlap"], 0.05))


def fit_pair(source: Points, target: Points, **options: Any) -> PairFit:
    """Register two sections, with the options of :func:`det.register`."""
    # The source stays whole. Where anatomy changes fast, lobes that are free to move each follow a look-alike patch.
    arrays = source.coordinates, target.coordinates, source.features, target.features
    fit = register(*arrays, **options, pieces=False, progress=False, quiet=True)
    sites, has_landmarks = even_sites(source.coordinates, _N_SITES), options.get("landmarks") is not None
    best, tissue = fit.transform(sites), target.coordinates[:: 1 + len(target) // MOST_CELLS]
    shared = coverage(best, tissue) > 0.5
    scores = {name: float(fit.diagnostics.get(name, np.nan)) for name in SCORES}
    is_blank = not all(np.ptp(side.features[:: 1 + len(side) // MOST_CELLS], axis=0).any() for side in (source, target))
    if is_blank and options.get("features") != "none":  # such a section has only a shape
        scores["evidence"] = scores["confidence"] = np.nan if has_landmarks else 0.0
    if shared.sum() < _LEAST_MATCHES:
        shared[:], scores["overlap"] = True, 0.0
    is_credible = scores["evidence"] >= LEAST_EVIDENCE and scores["overlap"] > 0
    is_partial = is_credible and shared.mean() <= 1 - LEAST_LEFT_OVER
    if is_partial and (leftovers := Leftovers.of(source, target, fit.transform)):
        rest = np.flatnonzero(~shared)
        best[rest], shared[rest] = leftovers.match(best[rest], options)
        scores["overlap"] = min(scores["overlap"] + float(shared[rest].sum()) / len(sites), 1.0)
    if is_credible and follows_one_wall(sites, even_sites(tissue, _N_SITES), shared, best[shared]):
        whole = all_round(source, target, similarity(sites[shared], best[shared]), scores["agreement"], options)
        if whole is not None:
            places = whole(sites)
            if (found := coverage(places, tissue) > 0.5).sum() >= _LEAST_MATCHES:
                best, shared, scores["overlap"] = places, found, float(found.mean())
    sites, matches = sites[shared], [best[shared]]
    doubts = " ".join(each.code for each in pose_doubts(fit.verdict))
    if "runner_up" in fit.diagnostics and doubts:
        matches.append(Transform.from_dict(fit.diagnostics["runner_up"])(sites))
    torn, ruled_out_by = fit.diagnostics.get("torn", ""), _ruled_out_by(fit.diagnostics, source, target)
    of_landmarks = {each.code: each.message for each in fit.verdict.doubts if each.code.startswith("landmarks")}
    return PairFit(sites, np.array(matches), scores, doubts, has_landmarks, torn, ruled_out_by, of_landmarks)


def _ruled_out_by(diagnostics: dict[str, Any], source: Points, target: Points) -> str:
    """Nothing if the better pose only follows real growth."""
    options = diagnostics.get("ruled_out_by", "")
    if "scale" not in options:
        return options
    growth = np.log(scale_of(Transform.from_dict(diagnostics["ruled_out"]).matrix[:-1, :-1]))
    spacing = np.log(Summary.of(target.coordinates).spacing / Summary.of(source.coordinates).spacing)
    return options if spacing_follows(growth, spacing) else ""
