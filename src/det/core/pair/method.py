"""How two slices are registered, as a value that any number of pairs can share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from det.core.algorithm.hierarchy import check_cost, run_levels
from det.core.algorithm.level_fit import LevelFit
from det.core.algorithm.sampling import draw
from det.core.geometry.overlap import coverage
from det.core.geometry.points import Frame, Points
from det.core.geometry.pose import describe
from det.core.hints import Hints
from det.core.level import Level
from det.core.result import Registration
from det.core.runtime.checks import Seed, as_generator, as_table, check_choice
from det.core.runtime.limits import check_limit
from det.core.runtime.parallel import in_background
from det.core.runtime.progress import progress_bar
from det.core.series_hints import SeriesHints
from det.core.similarity.base import Similarity
from det.core.similarity.choice import Features, similarity_for
from det.core.transform import Transform
from det.core.verdict import catalogue
from det.core.verdict.confidence import confidence
from det.core.verdict.landmarks import checked
from det.core.verdict.reasons import reasons
from det.core.verdict.signs import Signs
from det.core.verdict.verdict import Verdict

from .recipe import N_STEPS, run_auto

Levels = Literal["auto", "merfish", "mosta"] | Sequence[Level]
Normalization = Literal["independent", "joint", "target"]
_N_CHECKED = 20_000


@dataclass(frozen=True, eq=False)
class Method:
    """The options of those names: all that decides a registration but the slices and the hints."""

    features: Features = "shared"
    levels: Levels = "auto"
    feature_normalization: Normalization = "independent"
    rng: Seed = 0

    def __post_init__(self) -> None:
        check_choice("feature_normalization", self.feature_normalization, ("independent", "joint", "target"))
        as_generator(self.rng)  # which checks it
        if self.similarity.learns_relation and not self.is_automatic:
            raise ValueError("The paper's levels need shared features, so features='separate' needs levels='auto'.")

    @property
    def similarity(self) -> Similarity:
        """What says how alike two places are."""
        return similarity_for(self.features, self.feature_normalization)

    @property
    def is_automatic(self) -> bool:
        """Whether the pose is searched for and judged, which the paper's levels do not do."""
        return isinstance(self.levels, str) and self.levels == "auto"

    def with_one_seed(self) -> "Method":
        """With a number for a seed, so that many registrations can be run in any order, and cached."""
        seed = self.rng if isinstance(self.rng, int | np.integer) else as_generator(self.rng).integers(2**31)
        return replace(self, rng=int(seed))

    def check(self, hints: Hints, n_source: int, n_target: int, n_dims: int = 2) -> None:
        """Refuse, before any work, what cannot be run on slices of these sizes."""
        for name, count in (("source", n_source), ("target", n_target)):
            if count < n_dims + 2:
                raise ValueError(f"The {name} has too few points: {count}. Pass at least {n_dims + 2}, one a row.")
        for level in self._hierarchy(hints):
            check_cost(level, n_source, n_target, 0)

    def check_series(self, hints: SeriesHints) -> None:
        """The same for a stack or a cohort, whose sizes are not known yet."""
        self._hierarchy(replace(hints.common, pose=next(iter(hints.poses.values()), None)))

    def register(self, source: Points, target: Points, hints: Hints, *, progress: bool | None = False) -> Registration:
        """Lay the source on the target. The doubts are in the result's verdict, and are not raised."""
        if not self.similarity.uses_features:
            source = source.without_features()
            target = target.without_features()
        self._check_pair(source, target, hints)
        generator = as_generator(self.rng)
        levels = self._hierarchy(hints)
        with progress_bar(1 + (len(levels) or N_STEPS), "Registering", progress) as bar:
            details: dict[str, Any] = {}
            if self.is_automatic:
                transform, fits, details = run_auto(source, target, self.similarity, hints, generator, bar.update)
            else:
                normalization = self.feature_normalization
                transform, fits = run_levels(
                    source, target, levels, hints, feature_normalization=normalization, rng=generator, bar=bar
                )
            general = in_background(lambda: _described(transform, fits, source, target, generator))
            aligned = transform(source.coordinates)
            diagnostics = general() | details
            bar.update()
        verdict = Verdict.from_dict(diagnostics)
        may_shrink = levels and levels[-1].linear != "rigid"
        if may_shrink and Frame.from_rows(aligned).scale < 0.05 * Frame.from_rows(target.coordinates).scale:
            verdict = Verdict(doubts=(catalogue.SHRUNK(),))
        if hints.landmarks is not None:
            unit = min(Frame.from_rows(aligned).scale, Frame.from_rows(target.coordinates).scale)
            verdict = checked(verdict, transform(hints.landmarks.source), hints.landmarks.target, unit)
        return Registration(aligned, transform, fits, diagnostics | verdict.to_dict())

    def register_in_series(self, source: Points, target: Points, hints: Hints) -> Registration:
        """The same for slices of a stack or a cohort, where one whose features are all alike has no evidence.

        Its outline fits somewhere, which proves nothing beside slices that show a pattern. Landmarks still count.
        """
        fit = self.register(source, target, hints)
        samples = [side.features[:: 1 + len(side) // _N_CHECKED] for side in (source, target)]
        is_blank = self.similarity.uses_features and not all(np.ptp(each, axis=0).any() for each in samples)
        if not is_blank or hints.landmarks is not None:
            return fit
        signs = Signs(self.similarity.name)
        verdict = Verdict(confidence(signs), tuple(reasons(signs)))
        blank = verdict.to_dict() | {"evidence": signs.evidence, "signs": signs.to_dict()}
        return replace(fit, diagnostics=fit.diagnostics | blank)

    def _hierarchy(self, hints: Hints) -> tuple[Level, ...]:
        if self.is_automatic:
            return ()
        levels = hints.freedom.levels(self.levels)
        if hints.has_labelled_pieces or hints.pose is not None:
            raise ValueError(
                "The paper's levels fit one smooth map from one start, so pose and pieces need levels='auto'."
            )
        # A preset's first level would forget the pose that the landmarks give.
        return levels[1:] if isinstance(self.levels, str) and hints.landmarks is not None else levels

    def _check_pair(self, source: Points, target: Points, hints: Hints) -> None:
        if source.coordinates.shape[1] != target.coordinates.shape[1]:
            raise ValueError(
                f"source has shape {source.coordinates.shape} and target {target.coordinates.shape}: their dimensions "
                "differ. Pass one row for each point, and the same columns on both sides."
            )
        if self.similarity.shares_basis and source.features.shape[1] != target.features.shape[1]:
            raise ValueError(
                f"source_features has {source.features.shape[1]} columns and target_features "
                f"{target.features.shape[1]}. Pass the same features for both sides, or for neither; or pass "
                "features='separate'."
            )
        self.check(hints, len(source), len(target), source.coordinates.shape[1])
        if self.is_automatic:
            for name, side in ("source_features", source), ("target_features", target):
                check_limit("columns", side.features.shape[1], name)  # their covariance is decomposed
        if hints.landmarks is not None:
            hints.refuse_contradictions(Frame.from_rows(source.coordinates), Frame.from_rows(target.coordinates))


def checked_points(name: str, coordinates: Any, features: Any) -> Points:
    """The arrays of the side that messages call `name`."""
    table = as_table(name, coordinates)
    values = table[:, :0] if features is None else as_table(f"{name}_features", features, keep_float32=True)
    check_limit("cells", len(table), name)
    if len(values) != len(table):
        raise ValueError(
            f"{name} has {len(table)} points, but {name}_features has {len(values)} rows. Pass one row for each point."
        )
    if len(table) > 1 and (table[:100] == table[0]).all() and (table == table[0]).all():
        raise ValueError(f"All points of the {name} are in one place. Pass the coordinates of its cells.")
    return Points(table, values)


def _described(
    transform: Transform, fits: tuple[LevelFit, ...], source: Points, target: Points, rng: np.random.Generator
) -> dict[str, Any]:
    """What any kind of levels can report."""
    y = source.coordinates[draw(source.coordinates, 500, rng)]
    x = target.coordinates[draw(target.coordinates, 2000, rng)]
    return describe(transform.matrix[:-1, :-1]) | {
        "overlap": float(coverage(transform(y), x).mean()),
        "sigma": fits[-1].sigma * Frame.from_rows(x).scale if fits else np.nan,
        "converged": fits[-1].converged if fits else True,
        "sigma_history": {str(number): fit.sigma_history for number, fit in enumerate(fits)},
    }
