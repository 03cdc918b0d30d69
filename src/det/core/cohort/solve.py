"""Groupwise registration: gather the samples around one, then register each to the mean of the others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.points import Points, radius_of, rms_distance
from det.core.transform import Transform

from .fits import SampleFit
from .mean_shape import to_mean_shape
from .template import Template

PointPairs = tuple[np.ndarray, np.ndarray]

_MOST_STARTS = 3
_MOST_ROUNDS = 3
_SETTLED = 0.1  # of the radius. A sample that moves further has changed its pose, and so the template.


@dataclass(frozen=True, eq=False)
class Job:
    """One registration to be run. Its target is made when its turn comes, so that few are in memory."""

    sample: int
    target: Callable[[], Points]
    landmarks: PointPairs | None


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
    """

    start: int
    weights: dict[int, float]
    transforms: dict[int, Transform]
    fits: dict[int, SampleFit] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)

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
    landmarks
        By pair of samples, the same places in each one's own coordinates.
    has_mean
        Whether the samples' features are on one basis, so that they can be averaged.
    """

    samples: Sequence[Points]
    run: Callable[[Sequence[Job]], list[SampleFit]]
    freedom: Freedom
    reference: int | None = None
    landmarks: Mapping[tuple[int, int], PointPairs] = field(default_factory=dict)
    has_mean: bool = True
    batch_effect: bool = True

    def solve(self) -> Cohort:
        """All samples in the frame of their mean shape, or of the reference."""
        cohort = self._largest_group()
        self._reshape(cohort, cohort.weights)
        for _ in range(_MOST_ROUNDS):
            if not self.has_mean or len(cohort.weights) < 3:  # of two, each would only trade places with the other
                break
            before = {k: cohort.transforms[k] for k in cohort.weights}
            self._update(cohort, self._onto_template(cohort, list(range(len(self.samples)))))
            is_settled = before.keys() == cohort.weights.keys() and all(
                _is_near(before[k], cohort.transforms[k]) for k in before
            )
            self._reshape(cohort, cohort.weights)
            if is_settled:
                break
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
        waiting = list(range(len(self.samples))) if self.reference is None else [self.reference]
        while waiting and len(groups) < _MOST_STARTS:
            groups.append(self._gather(waiting[0]))
            waiting = [k for k in waiting if k not in groups[-1].whole]
            if len(waiting) <= max(len(group.whole) for group in groups):
                break
        return max(groups, key=lambda group: (len(group.weights), len(group.whole)))

    def _gather(self, start: int) -> Cohort:
        """Register all to one. Those that share no tissue with it are tried on the template while that grows."""
        cohort = Cohort(start, {start: 1.0}, {start: self._identity(start)})
        others = [k for k in range(len(self.samples)) if k != start]
        fits = self.run([Job(k, lambda: self.samples[start], self._landmarks(k, cohort)) for k in others])
        steps, n_before = [Step(k, start, fit) for k, fit in zip(others, fits, strict=True)], 1
        cohort.fits[start] = max(fits, key=lambda fit: (fit.credible, not fit.verdict.doubts, fit.verdict.confidence))
        self._update(cohort, steps)
        while self.has_mean and n_before < len(cohort.weights) < len(self.samples):
            n_before = len(cohort.weights)
            self._update(cohort, self._onto_template(cohort, [k for k in others if k not in cohort.weights]))
        return cohort

    def _onto_template(self, cohort: Cohort, which: list[int]) -> list[Step]:
        template = Template.of(self._placed(cohort), cohort.transforms, cohort.weights, batch_effect=self.batch_effect)
        fits = self.run([Job(k, partial(template.without, k), self._landmarks(k, cohort)) for k in which])
        return [Step(k, None, fit) for k, fit in zip(which, fits, strict=True)]

    def _update(self, cohort: Cohort, steps: list[Step]) -> None:
        """Take the new fits. Some sample must hold the frame, so the start stays if it is the reference or the last."""
        for step in steps:
            cohort.fits[step.sample], cohort.transforms[step.sample] = step.fit, step.fit.transform
            # All count alike. Weighed by their confidence, the most bent samples would have no part in the mean shape.
            cohort.weights[step.sample] = float(step.fit.credible)
        cohort.weights = {k: weight for k, weight in sorted(cohort.weights.items()) if weight}
        if not cohort.weights or self.reference not in (None, *cohort.weights):
            cohort.weights = {cohort.start: 1.0}
        cohort.steps += steps

    def _reshape(self, cohort: Cohort, weights: Mapping[int, float]) -> None:
        is_linear = all(piece.is_linear for k in cohort.weights for piece in cohort.transforms[k].pieces)
        model = "affine" if is_linear and self.freedom.model == "nonrigid" else self.freedom.model
        onwards = to_mean_shape(self._placed(cohort), cohort.transforms, weights, model)
        cohort.transforms = {k: transform.then(onwards) for k, transform in cohort.transforms.items()}

    def _placed(self, cohort: Cohort) -> dict[int, Points]:
        """The samples of the template, without the pieces that have no counterpart."""
        placed = {k: self.samples[k] for k in cohort.weights}
        for k in set(placed) - set(cohort.whole):
            sites = placed[k]
            rows = cohort.transforms[k].piece_of(sites.coordinates) < cohort.fits[k].n_placed
            placed[k] = Points(sites.coordinates[rows], sites.features[rows])
        return placed

    def _landmarks(self, k: int, cohort: Cohort) -> PointPairs | None:
        """The sample's own points, and where the samples that they were paired with have put them."""
        own, placed = [], []
        for pair, sides in self.landmarks.items():
            if k in pair and (other := pair[1 - pair.index(k)]) in cohort.weights:
                own.append(sides[pair.index(k)])
                placed.append(cohort.transforms[other](sides[pair.index(other)]))
        return (np.vstack(own), np.vstack(placed)) if own else None

    def _identity(self, k: int) -> Transform:
        sites = self.samples[k].coordinates
        return replace(Transform.from_matrix(np.eye(3)), support=sites[:: 1 + len(sites) // 500].copy())

    def _without_warp(self) -> Freedom:
        return Freedom("rigid" if self.freedom.scalings == (False,) else "similarity", "auto", "auto")


def _is_near(one: Transform, other: Transform) -> bool:
    here, there = one(other.support), other(other.support)
    return rms_distance(here, there) < _SETTLED * radius_of(there)
