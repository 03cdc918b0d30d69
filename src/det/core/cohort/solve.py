"""Groupwise registration: gather the samples around one, then register each to the mean of the others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.points import Points, radius_of, rms_distance
from det.core.hints import Hints
from det.core.landmarks import Landmarks
from det.core.series_hints import SeriesHints
from det.core.similarity.base import Similarity
from det.core.transform import Transform

from .fits import SampleFit
from .followers import in_waves, partners_of
from .mean_shape import to_mean_shape
from .template import Template

Target = tuple[int | None, Callable[[], Points]]  # a sample's number, or None for the template; and what makes it

_MOST_STARTS = 3
_MOST_ROUNDS = 3
_SETTLED = 0.1  # of the radius. A sample that moves further has changed its pose, and so the template.


@dataclass(frozen=True, eq=False)
class SampleJob:
    """One registration to be run. Its target is made when its turn comes, so that few are in memory."""

    sample: int
    target: Callable[[], Points]
    hints: Hints


@dataclass(frozen=True)
class Step:
    """A registration that was run: of a sample to another, or to the template if `target` is `None`."""

    sample: int
    target: int | None
    fit: SampleFit


@dataclass
class Cohort:
    """Samples in one frame.

    Attributes
    ----------
    start
        The sample around which the others were first gathered.
    weights
        Of the samples that shape the template. The others matched none, and lie where they fitted best.
    transforms, fits
        Each sample's map into the frame, and the registration that it rests on.
    targets, onwards
        What each sample was last registered to, and the map from that target's frame to the present one.
    partners
        For each sample that follows others by its landmarks, those samples.
    """

    start: int
    weights: dict[int, float]
    transforms: dict[int, Transform]
    fits: dict[int, SampleFit] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    targets: dict[int, Target] = field(default_factory=dict)
    onwards: Transform = field(default_factory=lambda: Transform.from_matrix(np.eye(3)))
    partners: dict[int, list[int]] = field(default_factory=dict)

    def is_matched(self, k: int) -> bool:
        """Whether the sample matches another better than chance."""
        return k in self.weights and len(self.weights) > 1

    @property
    def whole(self) -> list[int]:
        """The samples of the template that fit in one piece."""
        return [k for k in self.weights if len(self.transforms[k].pieces) == 1]


@dataclass(frozen=True, eq=False)
class Groupwise:
    """The problem. A result depends on the order of `samples`, which must therefore follow from their content.

    Attributes
    ----------
    run
        Registers jobs, which do not depend on each other.
    """

    samples: Sequence[Points]
    run: Callable[[Sequence[SampleJob]], list[SampleFit]]
    similarity: Similarity
    hints: SeriesHints
    reference: int | None = None

    @property
    def freedom(self) -> Freedom:
        """What every sample's map may do."""
        return self.hints.common.freedom

    @property
    def has_mean(self) -> bool:
        """Whether the samples' features can be averaged."""
        return not self.similarity.learns_relation

    def solve(self) -> Cohort:
        """All samples in the frame of their mean shape, or of the reference."""
        cohort = self._largest_group()
        registered = cohort.transforms
        self._reshape(cohort, cohort.weights)
        for _ in range(_MOST_ROUNDS):
            if not self.has_mean or len(cohort.weights) < 3:  # of two, each would only trade places with the other
                break
            before = {k: cohort.transforms[k] for k in cohort.weights}
            self._onto_template(cohort, list(range(len(self.samples))))
            registered = cohort.transforms
            is_settled = before.keys() == cohort.weights.keys() and all(
                _is_near(before[k], cohort.transforms[k]) for k in before
            )
            self._reshape(cohort, cohort.weights)
            if is_settled:
                break
        if self.hints.poses:
            self._take_chosen_poses(cohort, registered)
        if self.reference is not None:  # only now, since samples are less far from the mean shape than from its own
            self._reshape(cohort, {self.reference: 1.0})
        for k, transform in cohort.transforms.items():
            if k == self.reference:
                cohort.transforms[k] = self._identity(k)
            elif not cohort.is_matched(k):  # what matches nothing is not bent to fit
                cohort.transforms[k] = self._without_warp().restricted(transform)
            elif self.freedom.model == "nonrigid":
                cohort.transforms[k] = self.freedom.restricted(transform)
        return cohort

    def _largest_group(self) -> Cohort:
        """The first sample may match no other, or be torn, so another is tried unless most have gathered whole."""
        groups: list[Cohort] = []
        # What the user moves cannot hold the frame.
        free = [k for k in range(len(self.samples)) if all(k != source for source, _ in self.hints.landmarks)]
        waiting = (free or [0]) if self.reference is None else [self.reference]
        while waiting and len(groups) < _MOST_STARTS:
            groups.append(self._gather(waiting[0]))
            waiting = [k for k in waiting if k not in groups[-1].whole]
            if len(waiting) <= max(len(group.whole) for group in groups):
                break
        return max(groups, key=lambda group: (len(group.weights), len(group.whole)))

    def _gather(self, start: int) -> Cohort:
        """Register all to one. Those that share no tissue with it are tried on the template while that grows."""
        cohort = Cohort(start, {start: 1.0}, {start: self._identity(start)})
        cohort.partners = partners_of(self.hints.landmarks, start)
        others = [k for k in range(len(self.samples)) if k != start]
        self._register(cohort, dict.fromkeys(others, (start, lambda: self.samples[start])))
        self._vouch_for_start(cohort)
        n_before = 1
        while self.has_mean and n_before < len(cohort.weights) < len(self.samples):
            n_before = len(cohort.weights)
            self._onto_template(cohort, [k for k in others if k not in cohort.weights])
        return cohort

    def _vouch_for_start(self, cohort: Cohort) -> None:
        """Until it is registered itself, the start is as sure as the surest sample on it."""
        fits = [cohort.fits[k] for k in cohort.targets]
        cohort.fits[cohort.start] = max(fits, key=lambda fit: (fit.credible, fit.verdict.ok, fit.verdict.confidence))

    def _onto_template(self, cohort: Cohort, which: list[int]) -> None:
        batch_effect = self.similarity.batch_effect
        template = Template.from_samples(
            self._placed(cohort), cohort.transforms, cohort.weights, batch_effect=batch_effect
        )
        self._register(cohort, {k: (None, partial(template.without, k)) for k in which})

    def _take_chosen_poses(self, cohort: Cohort, registered: dict[int, Transform]) -> None:
        """Repeat the last registrations, whose poses the user has seen. `registered` are the maps that they gave."""
        moved = set(self.hints.poses).intersection(cohort.targets)
        if not moved:
            raise ValueError(
                "pose names the sample that holds the frame, which has no poses to choose from. Name the sample that "
                "lies wrongly on it, or pass another as the reference."
            )
        cohort.transforms = registered
        for k, partners in cohort.partners.items():
            moved |= {k} if moved.intersection(partners) else set()
        self._register(cohort, {k: cohort.targets[k] for k in sorted(moved)}, self.hints.poses)
        if cohort.start not in cohort.targets:
            self._vouch_for_start(cohort)
        self._reshape(cohort, cohort.weights)

    def _register(self, cohort: Cohort, targets: dict[int, Target], poses: Mapping[int, int] | None = None) -> None:
        """Take new fits. Some sample must hold the frame, so the start stays if it is the reference or the last."""
        for wave in in_waves(list(targets), cohort.partners):
            hints = {k: replace(self.hints.common, landmarks=self._landmarks(k, cohort)) for k in wave}
            jobs = [SampleJob(k, targets[k][1], replace(hints[k], pose=(poses or {}).get(k))) for k in wave]
            for k, fit in zip(wave, self.run(jobs), strict=True):
                cohort.fits[k] = fit
                cohort.transforms[k] = fit.transform
                # All count alike. Weighed by their confidence, the most bent would have no part in the mean shape.
                cohort.weights[k] = float(fit.credible)
                cohort.steps.append(Step(k, targets[k][0], fit))
        cohort.weights = {k: weight for k, weight in sorted(cohort.weights.items()) if weight}
        if not cohort.weights or self.reference not in (None, *cohort.weights):
            cohort.weights = {cohort.start: 1.0}
        cohort.targets |= targets
        cohort.onwards = Transform.from_matrix(np.eye(3))

    def _reshape(self, cohort: Cohort, weights: Mapping[int, float]) -> None:
        is_linear = all(piece.is_linear for k in cohort.weights for piece in cohort.transforms[k].pieces)
        model = "affine" if is_linear and self.freedom.model == "nonrigid" else self.freedom.model
        onwards = to_mean_shape(self._placed(cohort), cohort.transforms, weights, model)
        cohort.transforms = {k: transform.then(onwards) for k, transform in cohort.transforms.items()}
        cohort.onwards = Transform.from_matrix(onwards.matrix @ cohort.onwards.matrix)

    def _placed(self, cohort: Cohort) -> dict[int, Points]:
        """The samples of the template, without the pieces that have no counterpart."""
        placed = {k: self.samples[k] for k in cohort.weights}
        for k in set(placed) - set(cohort.whole):
            sites = placed[k]
            rows = cohort.transforms[k].piece_of(sites.coordinates) < cohort.fits[k].n_placed
            placed[k] = Points(sites.coordinates[rows], sites.features[rows])
        return placed

    def _landmarks(self, k: int, cohort: Cohort) -> Landmarks | None:
        """The sample's own points, and where the samples that it follows have put them."""
        parts = [
            replace(landmarks, target=cohort.transforms[partner](landmarks.target))
            for partner in cohort.partners.get(k, ())
            if (landmarks := self.hints.between(k, partner)) is not None
        ]
        return Landmarks.from_parts(parts) if parts else None

    def _identity(self, k: int) -> Transform:
        sites = self.samples[k].coordinates
        return replace(Transform.from_matrix(np.eye(3)), support=sites[:: 1 + len(sites) // 500].copy())

    def _without_warp(self) -> Freedom:
        return Freedom("rigid" if self.freedom.scalings == (False,) else "similarity", "auto", "auto")


def _is_near(one: Transform, other: Transform) -> bool:
    here = one(other.support)
    there = other(other.support)
    return rms_distance(here, there) < _SETTLED * radius_of(there)
