"""Cells or spots onto their image, step by step: the pose, the single spots, the nuclei."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from det.core.doubt import Verdict, doubt
from det.core.freedom import Choice, Freedom
from det.core.geometry.pose import describe
from det.core.pair.doubts import pose_doubts
from det.core.register import register
from det.core.transform import Transform
from det.core.transform.stage import Stage

from .nuclei import LEAST_EVIDENCE, are_resolved_cells, fit_nuclei
from .pyramid import Pyramid
from .spots import fit_spots
from .survey import Survey

_N_POSE_POINTS = 8000
_MOST_CHANNELS_TRIED = 4
_CONFIDENCE_ON_NUCLEI = 0.99


@dataclass(frozen=True, eq=False)
class Image:
    """An image with its `survey`, and the channel that is known to show nuclei, if one is."""

    pyramid: Pyramid
    survey: Survey
    nuclear_channel: int | None = None

    @property
    def nuclear_channels(self) -> Sequence[int]:
        """Those that may show nuclei. Haematoxylin absorbs red, which eosin lets through."""
        if self.nuclear_channel is not None:
            return [self.nuclear_channel]
        light = self.survey.light
        return [0] if light.is_brightfield else range(min(len(light.empty), _MOST_CHANNELS_TRIED))


def register_image(
    points: np.ndarray,
    features: np.ndarray,
    image: Image,
    freedom: Freedom,
    *,
    prealigned: bool,
    landmarks: tuple[np.ndarray, np.ndarray] | None,
    nuclei: Choice,
    rng: np.random.Generator,
    progress: bool | None,
) -> tuple[Transform, dict[str, Any]]:
    """The map from `points` to the image's pixels, and the diagnostics, which hold the verdict."""
    pixels, stains, _ = image.survey.pooled(n_points=_N_POSE_POINTS)
    options: dict[str, Any] = {"scale": freedom.scale, "mirror": freedom.mirror, "model": freedom.model}
    options |= {"prealigned": prealigned, "landmarks": landmarks, "rng": rng, "progress": progress}
    fit = register(points, pixels, features, stains, features="separate", quiet=True, **options)
    transform, verdict, found = fit.transform, fit.verdict, {}

    stage, error = fit_spots(transform(points), features, image.pyramid, image.survey, freedom)
    transform = _followed_by(transform, stage, freedom)
    places = transform(points)
    if nuclei is True or (nuclei == "auto" and are_resolved_cells(places)):
        finish = fit_nuclei(places, 2 * error, image.pyramid, image.survey.light, image.nuclear_channels, freedom, rng)
        found = {"nuclei_evidence": finish.evidence, "nuclear_channel": finish.channel}
        if finish.evidence >= LEAST_EVIDENCE:
            transform = _followed_by(transform, finish.stage, freedom)
            others = tuple(each for each in verdict.doubts if each not in pose_doubts(verdict))
            verdict = Verdict(float(np.fmax(verdict.confidence, _CONFIDENCE_ON_NUCLEI)), others)
        elif nuclei is True:
            verdict = replace(verdict, doubts=(*verdict.doubts, no_nuclei(evidence=finish.evidence)))
    found["on_nuclei"] = found.get("nuclei_evidence", 0) >= LEAST_EVIDENCE
    return transform, fit.diagnostics | describe(transform.matrix[:-1, :-1]) | found | verdict.to_dict()


def _followed_by(transform: Transform, stage: Stage, freedom: Freedom) -> Transform:
    return freedom.restricted(transform.then(Transform((stage,), np.empty((0, 2)))))


@doubt("nuclei")
def no_nuclei(*, evidence: float) -> str:
    """The user asked for single nuclei, and the cells do not lie on any."""
    return (
        f"The cells could not be laid on single nuclei (evidence {evidence:.1f}, where {LEAST_EVIDENCE:g} is needed), "
        "so they are aligned only to the tissue's pattern. Pass the full-resolution image of this very section, and "
        "name its nuclear stain as nuclear_channel."
    )
