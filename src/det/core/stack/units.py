"""The units of each section: what `growth` makes of the pairs' sizes and the spacings, within what the user allows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.pose import homogeneous, moved, scale_of

from .graph import components
from .growth import GrowthFit, SizeSeries, fit_growth
from .pairs import Edge
from .poses import Link
from .summary import Summary

# These are logarithms of ratios of length.
_REAL_GROWTH = np.log(1.4)  # by which a section may well be larger than its neighbour
_PAIR_ERROR, _GUESS_ERROR = 0.015, 0.5  # of the growth of a pair with full weight, and of one no better than chance
_SURE = 2 / 3  # the posterior probability from which a join is clear
_N_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Units:
    """How the sections' sizes are to be read.

    Attributes
    ----------
    groups
        For each section, the number of the group with which it shares one fitted scale.
    steps
        For each section, the logarithm of the factor that converts its units, within its group.
    converted
        The joins where the units were found to change, with the factor that takes the later section's lengths to the
        earlier's units.
    unclear
        The joins where real growth cannot be told from other units.
    """

    groups: np.ndarray
    steps: np.ndarray
    converted: Mapping[Edge, float] = field(default_factory=dict)
    unclear: Sequence[Edge] = ()

    @classmethod
    def from_links(
        cls,
        links: Mapping[Edge, Link],
        summaries: Sequence[Summary],
        z: np.ndarray,
        freedom: Freedom,
        guessed: Collection[Edge],
        frame: int,
        *,
        is_exact: bool,
    ) -> "Units":
        """In the units of section `frame`. Unless that `is_exact`, it may have shrunk. `z` is in usual gaps."""
        n_sections = len(summaries)
        groups = np.zeros(n_sections, dtype=int)
        if freedom.scalings == (False,):
            return cls(groups, np.zeros(n_sections))
        series = _series(links, summaries, z, guessed)
        fit = fit_growth(series)
        changes = fit.units
        if freedom.is_scale_implied:
            # Such a model converts whatever the spacing does, but must not make a cylinder of a tapering organ.
            changes = changes + fit.jumps * (np.abs(fit.jumps) > _REAL_GROWTH)
        steps = -np.cumsum(np.r_[0, changes])
        is_tapered = freedom.is_scale_implied and n_sections > 2 and not fit.is_resized
        if freedom.scalings == (True,) and not is_tapered:
            return cls(components(n_sections, guessed), steps - steps[frame])  # the sizes match, which assumes nothing

        converted = {(k + 1, k): float(np.exp(-change)) for k, change in enumerate(changes) if change}
        # A first section that differs a little from all the rest has more likely shrunk than been in other units.
        is_odd = n_sections > 2 and [*converted] == [(1, 0)] and abs(steps[1]) < _REAL_GROWTH and not fit.samplings[0]
        origin = 1 if is_odd and frame == 0 and not is_exact else frame
        return cls(groups, steps - steps[origin], converted, _unclear(series, fit) if n_sections > 2 else [])

    def applied(self, poses: np.ndarray, summaries: Sequence[Summary], frame: int) -> np.ndarray:
        """The poses in the frame of one section, each resized about its centre to its group's scale and its step."""
        poses = np.linalg.solve(poses[frame], poses)
        poses[frame] = np.eye(3)
        scales = scale_of(poses[:, :2, :2]) / np.exp(self.steps)
        for k, summary in enumerate(summaries):
            members = self.groups == self.groups[k]
            factor = (1.0 if members[frame] else np.median(scales[members])) / scales[k]
            centre = moved(poses[k], summary.sites).mean(0)
            poses[k] = homogeneous(factor * np.eye(2), (1 - factor) * centre) @ poses[k]
        return poses


def _series(
    links: Mapping[Edge, Link], summaries: Sequence[Summary], z: np.ndarray, guessed: Collection[Edge]
) -> SizeSeries:
    sizes, errors = _sizes(links, len(summaries), guessed)
    layouts = np.array([summary.layout for summary in summaries])
    # A section of unclear layout is no other platform than the last clear one, or else the first.
    is_clear = layouts != "unclear"
    clear = np.maximum.accumulate(np.where(is_clear, np.arange(len(layouts)), is_clear.argmax()))
    return SizeSeries(
        sizes=sizes,
        spacings=np.log([summary.spacing / summaries[0].spacing for summary in summaries]),
        errors=errors,
        gaps=np.r_[0, np.maximum(np.abs(np.diff(z)), 1)],
        counts=np.array([summary.counts.sum() for summary in summaries]),
        is_array=layouts[clear] == "array",
        has_pitch=layouts == "array",
    )


def _sizes(links: Mapping[Edge, Link], n_sections: int, guessed: Collection[Edge]) -> tuple[np.ndarray, np.ndarray]:
    """`SizeSeries.sizes` and `errors`, by robust least squares: one pair may have followed a look-alike patch."""
    sources, targets = np.array([*links]).T
    design = (np.eye(n_sections)[targets] - np.eye(n_sections)[sources])[:, 1:]
    growths = np.array([link.growth for link in links.values()])
    expected = np.array([_GUESS_ERROR**2 if edge in guessed else _PAIR_ERROR**2 / links[edge].weight for edge in links])
    variances = expected
    for _ in range(_N_ROUNDS):
        covariance = np.linalg.inv(design.T / variances @ design)
        sizes = covariance @ (design.T @ (growths / variances))
        variances = expected + (design @ sizes - growths) ** 2
    of_joins = np.diff(np.diff(np.pad(covariance, (1, 0)), axis=0), axis=1).diagonal()
    return np.r_[0, sizes], np.r_[0, np.sqrt(of_joins)]


def _unclear(series: SizeSeries, fit: GrowthFit) -> list[Edge]:
    """The joins where the posterior is split, or rests on nothing but the prior that growth is smooth.

    That is so where the sampling changes, and the factor at stake is one by which an organ can grow: that of the units
    if they were converted, or else that between two arrays' pitches.
    """
    is_split = np.maximum(fit.probabilities, 1 - fit.probabilities) < _SURE
    are_arrays = series.has_pitch[1:] & series.has_pitch[:-1]
    at_stake = np.abs(np.where(fit.units != 0, fit.units, fit.samplings * are_arrays))
    is_assumed = (fit.samplings != 0) & (at_stake > 0) & (at_stake < _REAL_GROWTH)
    return [(k + 1, k) for k in np.flatnonzero(is_split | is_assumed).tolist()]
