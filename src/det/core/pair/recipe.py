"""The default, step by step: reduce, register as a whole, and look for pieces."""

from typing import Any, Literal

import numpy as np
from tqdm.auto import tqdm

from det.core.doubt import Verdict
from det.core.freedom import Freedom
from det.core.geometry.points import Points
from det.core.landmarks import Landmarks
from det.core.pair.pieces.finding import found_pieces, given_pieces
from det.core.pair.pieces.layout import Labelled, laid_out, left_loose
from det.core.result import LevelFit
from det.core.search.reduced_pair import ReducedPair
from det.core.similarity.base import Similarity
from det.core.transform import Transform

from .doubts import BEATEN
from .whole import fit_whole

N_STEPS = 4


def run_auto(
    source: Points,
    target: Points,
    freedom: Freedom,
    *,
    prealigned: bool,
    landmarks: Landmarks | None,
    similarity: Similarity,
    rng: np.random.Generator,
    bar: tqdm,
    second_look: bool = True,
    pose: int | None = None,
    pieces: Literal["auto", False] | Labelled = False,
) -> tuple[Transform, tuple[LevelFit, ...], dict[str, Any]]:
    """The transform, the run of Algorithm 1, and the diagnostics, which hold the verdict.

    A `second_look` is for what fits better than the result: a pose that the options rule out, or pieces.
    """
    slices = ReducedPair.of(source, target, similarity, rng)
    given = pieces if isinstance(pieces, Labelled) else None
    masks = None if given is None else given.masks(slices)
    bar.update()
    if landmarks is not None:
        landmarks = landmarks.within(slices.source_frame, slices.target_frame)
    options: dict[str, Any] = {"prealigned": prealigned, "landmarks": landmarks}
    whole = fit_whole(
        slices, freedom, **options, pose=pose, rng=rng, bar=bar, second_look=second_look and given is None
    )
    transform, details, verdict, found = whole.best.transform, whole.details, whole.verdict, None

    if masks is not None:
        found = given_pieces(slices, whole, masks, **options, rng=rng.spawn(1)[0])
    elif second_look and pose in (None, 1) and details.get("ruled_out_by", "mirror") == "mirror":
        found = found_pieces(slices, whole, landmarks, rng.spawn(1)[0])
    if found is not None and (given is not None or (pieces == "auto" and not prealigned)):
        transform, details, verdict = laid_out(slices, found, freedom, given)
    elif found is not None and "ruled_out" not in details:
        loose, doubts = left_loose(slices, found, transform)
        details |= loose
        verdict = Verdict(min(verdict.confidence, BEATEN), (*verdict.doubts, *doubts)) if doubts else verdict
    bar.update()
    return transform, () if whole.best.fit is None else (whole.best.fit,), details | verdict.to_dict()
