"""Cells or spots onto their image, step by step: the pose, the single spots, the nuclei."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from det.core.freedom import Choice, Freedom
from det.core.geometry.points import Frame, Points
from det.core.geometry.pose import describe
from det.core.hints import Hints
from det.core.pair.method import Method, checked_points
from det.core.transform import Transform
from det.core.transform.stage import Stage
from det.core.verdict import catalogue
from det.core.verdict.landmarks import checked
from det.core.verdict.reasons import rejudged
from det.core.verdict.signs import Signs
from det.core.verdict.verdict import extended

from .nuclei import LEAST_EVIDENCE, are_resolved_cells, fit_nuclei
from .pyramid import Pyramid
from .spots import fit_spots
from .survey import Survey

_N_POSE_POINTS = 8000
_MOST_CHANNELS_TRIED = 4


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
    cells: Points, image: Image, hints: Hints, *, nuclei: Choice, rng: np.random.Generator, progress: bool | None
) -> tuple[Transform, dict[str, Any]]:
    """The map from the cells to the image's pixels, and the diagnostics, which hold the verdict."""
    pixels, stains, _ = image.survey.pooled(n_points=_N_POSE_POINTS)
    freedom = hints.freedom
    fit = Method("separate", rng=rng).register(
        cells, checked_points("target", pixels, stains), hints, progress=progress
    )
    verdict = fit.verdict

    stage, error = fit_spots(fit.aligned, cells.features, image.pyramid, image.survey, freedom)
    transform = _followed_by(fit.transform, stage, freedom)
    places = transform(cells.coordinates)
    found: dict[str, Any] = {"on_nuclei": False}
    if nuclei is True or (nuclei == "auto" and are_resolved_cells(places)):
        finish = fit_nuclei(places, 2 * error, image.pyramid, image.survey.light, image.nuclear_channels, freedom, rng)
        found |= {"nuclei_evidence": finish.evidence, "nuclear_channel": finish.channel}
        if finish.evidence >= LEAST_EVIDENCE:
            transform = _followed_by(transform, finish.stage, freedom)
            before = Signs.from_dict(fit.diagnostics["signs"])
            signs = replace(before, nuclei=finish.evidence)
            found |= {"on_nuclei": True, "signs": signs.to_dict()}
            # Nuclei that fit on one piece say nothing of another.
            verdict = verdict if "pieces" in fit.diagnostics else rejudged(verdict, before, signs)
        elif nuclei is True:
            verdict = extended(verdict, [catalogue.NUCLEI(evidence=finish.evidence, needed=LEAST_EVIDENCE)])
    if (landmarks := hints.landmarks) is not None:
        unit = min(Frame.from_rows(places).scale, Frame.from_rows(pixels).scale)
        verdict = checked(verdict, transform(landmarks.source), landmarks.target, unit)
    return transform, fit.diagnostics | describe(transform.matrix[:-1, :-1]) | found | verdict.to_dict()


def _followed_by(transform: Transform, stage: Stage, freedom: Freedom) -> Transform:
    return freedom.restricted(transform.then(Transform((stage,), np.empty((0, 2)))))
