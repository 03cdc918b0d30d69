"""The default, step by step: reduce, register as a whole, and look for pieces."""

from collections.abc import Callable
from typing import Any

import numpy as np

from det.core.algorithm.level_fit import LevelFit
from det.core.geometry.points import Points
from det.core.hints import Hints
from det.core.search.reduced_pair import ReducedPair
from det.core.similarity.base import Similarity
from det.core.transform import Transform

from .pieces.finding import found_pieces, given_pieces
from .pieces.layout import Labelled, laid_out, left_loose
from .whole import fit_whole

N_STEPS = 4


def run_auto(
    source: Points,
    target: Points,
    similarity: Similarity,
    hints: Hints,
    rng: np.random.Generator,
    advance: Callable[[], Any],
) -> tuple[Transform, tuple[LevelFit, ...], dict[str, Any]]:
    """The transform, the run of Algorithm 1, and the diagnostics, which hold the verdict."""
    given = Labelled.from_labels(hints.pieces, source.coordinates) if isinstance(hints.pieces, np.ndarray) else None
    slices = ReducedPair.from_points(source, target, similarity, rng)
    masks = None if given is None else given.masks(slices)
    hints = hints.within(slices.source_frame, slices.target_frame)
    advance()
    whole = fit_whole(slices, hints, rng, is_judged=given is None, advance=advance)
    transform = whole.best.transform
    details = whole.details | {"signs": whole.signs.to_dict()}
    verdict = whole.verdict

    found = None
    if masks is not None:
        found = given_pieces(slices, whole, masks, hints, rng.spawn(1)[0])
    elif details["pose"] == 1 and details.get("ruled_out_by", "mirror") == "mirror":
        found = found_pieces(slices, whole, hints, rng.spawn(1)[0])
    may_part = isinstance(hints.pieces, str) and not hints.prealigned
    if found is not None and (given is not None or may_part):
        transform, details, verdict = laid_out(slices, found, hints.freedom, given)
    elif found is not None and "ruled_out" not in details:
        loose, verdict = left_loose(slices, found, transform, verdict)
        details |= loose
    advance()
    return transform, () if whole.best.fit is None else (whole.best.fit,), details | verdict.to_dict()
