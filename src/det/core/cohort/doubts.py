"""The verdict on each sample of a cohort. A doubt has the names of the samples that it is about as its `samples`."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from det.core.series_hints import SeriesHints
from det.core.verdict import catalogue
from det.core.verdict.doubt import Doubt
from det.core.verdict.landmarks import apart_in_frame
from det.core.verdict.verdict import LEAST_CONFIDENCE, Verdict

from .solve import Cohort


def judge_cohort(names: Sequence[str], cohort: Cohort, hints: SeriesHints) -> list[Verdict]:
    """Each sample's verdict. Samples with a doubt of one kind share it, so that it is raised once."""
    by_name = sorted(range(len(names)), key=names.__getitem__)
    alike: dict[Hashable, tuple[Doubt, list[str]]] = {}
    for k in by_name:
        for doubt in _own_doubts(cohort, k):
            alike.setdefault(_kind(doubt), (doubt, []))[1].append(names[k])
    doubts = [each for doubt, samples in alike.values() for each in _of_samples(doubt, samples)]
    doubts += _of_landmarks(names, cohort, hints)

    confidences = {k: fit.verdict.confidence for k, fit in cohort.fits.items()}
    for k, partners in cohort.partners.items():  # each comes after those that it follows
        for partner in partners:
            if confidences[partner] < min(confidences[k], LEAST_CONFIDENCE):
                doubts.append(catalogue.BEYOND_SAMPLE(samples=[names[k]], partner=names[partner]))
            confidences[k] = float(np.minimum(confidences[k], confidences[partner]))
    return [
        Verdict(
            confidences[k],
            tuple(each for each in doubts if name in each.details["samples"]),
            tuple(catalogue.of_samples(each, [name]) for each in _assumptions(cohort, k)),
        )
        for k, name in enumerate(names)
    ]


def _own_doubts(cohort: Cohort, k: int) -> Iterator[Doubt]:
    """The sample that holds the frame has another's registration, of which only the doubts of the pose concern it."""
    is_matched = cohort.is_matched(k)
    if not is_matched:
        yield catalogue.UNMATCHED()
    for each in cohort.fits[k].verdict.doubts:
        is_moot = each.code == "landmarks_apart" or (each.code.startswith("piece_") and k not in cohort.targets)
        if each.code == "ruled_out" or (is_matched and not is_moot):
            yield each


def _assumptions(cohort: Cohort, k: int) -> tuple[Doubt, ...]:
    return cohort.fits[k].verdict.assumptions if k in cohort.targets else ()


def _kind(doubt: Doubt) -> Hashable:
    """Samples share a doubt if it has the same remedies, and names no landmarks of their own."""
    remedies = tuple((each.action, *each.options.items()) for each in doubt.remedies)
    return doubt.code, remedies, doubt.details.get("options"), doubt.code.startswith("landmarks") and doubt.cause


def _of_samples(doubt: Doubt, samples: list[str]) -> list[Doubt]:
    if doubt.code == "ruled_out":
        return [catalogue.ruled_out_in_series(option=option, samples=samples) for option in doubt.details["options"]]
    return [catalogue.of_samples(doubt, samples)]


def _of_landmarks(names: Sequence[str], cohort: Cohort, hints: SeriesHints) -> list[Doubt]:
    """Whether they meet in the common frame."""
    found = []
    for pair, landmarks in hints.landmarks.items():
        follower = pair[0] if pair[1] in cohort.partners.get(pair[0], ()) else pair[1]
        # The numbers in a sample's own doubts are this pair's only if it follows no other.
        is_alone = len(cohort.partners[follower]) == 1
        earlier = [each for each in _own_doubts(cohort, follower) if is_alone]
        for each in apart_in_frame(landmarks, cohort.transforms[pair[0]], cohort.transforms[pair[1]], earlier):
            found.append(catalogue.of_pair_of_samples(each, [names[k] for k in pair]))
    return found
