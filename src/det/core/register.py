"""The array interface."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np

from det.core.algorithm.hierarchy import check_cost, run_levels
from det.core.algorithm.sampling import draw
from det.core.geometry.overlap import coverage
from det.core.geometry.points import Frame, Points
from det.core.geometry.pose import describe
from det.core.pair.doubts import shrunk
from det.core.pair.pieces.layout import Labelled
from det.core.pair.poses import N_POSES
from det.core.pair.recipe import N_STEPS, run_auto
from det.core.runtime.checks import Seed, as_generator, as_table, check_choice
from det.core.runtime.limits import check_limit
from det.core.runtime.parallel import in_background, parallel_map, threads
from det.core.runtime.progress import progress_bar
from det.core.similarity.choice import Features, similarity_for

from .doubt import Verdict, warn_of
from .freedom import Choice, Freedom, Model
from .landmarks import Landmarks
from .level import Level
from .result import LevelFit, Registration
from .transform import Transform

Levels = Literal["auto", "merfish", "mosta"] | Sequence[Level]
Normalization = Literal["independent", "joint", "target"]
_MISSING = ("None", "nan", "<NA>")


def register(
    source: Any,
    target: Any,
    source_features: Any = None,
    target_features: Any = None,
    *,
    features: Features = "shared",
    levels: Levels = "auto",
    model: Model = "nonrigid",
    scale: Choice = "auto",
    mirror: Choice = "auto",
    prealigned: bool = False,
    landmarks: tuple[Any, Any] | None = None,
    pose: int | None = None,
    pieces: Any = "auto",
    feature_normalization: Normalization = "independent",
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    quiet: bool = False,
) -> Registration:
    """Move the source's points onto the target's, so that their features agree.

    Parameters
    ----------
    source, target
        Points, one a row, in any number of dimensions. Their numbers and units may differ.
    source_features, target_features
        The values at those points, such as PCA scores, colours or a signal.
        Without them only the shapes are registered.
    features
        `"shared"`: both sides have the same columns. `"separate"`: each has its own, of any number and kind, and the
        fit learns how they relate. `"none"`: they are ignored, and positions, density and landmarks decide.
    levels
        `"auto"` searches for the pose, learns the stiffness from the data, and warns when it cannot tell.
        `"merfish"` and `"mosta"` are the paper's settings. A list of :class:`det.Level` runs as given.
    model
        The kind of map: `"nonrigid"`, `"rigid"`, `"similarity"` or `"affine"`.
    scale, mirror
        Whether the source may change size, and whether it is mirrored. `"auto"` lets the data decide;
        only `levels="auto"` can find a mirror by itself.
    prealigned
        The source already lies roughly on the target: refine it from there.
    landmarks
        `(source_points, target_points)`: a few pairs of the same places. They settle the pose and,
        with `levels="auto"`, pull softly on the field. A pair that disagrees with the rest is left out.
    pose
        Take the pose of this number, of those that `diagnostics["poses"]` holds after a call with the same options:
        2 is the runner-up. 1 is the best, as by default, but with no warning that another comes close.
    pieces
        `"auto"` gives each piece its own pose and warp, where the source is torn or holds several tissues, and keeps
        a whole slice whole. `False` fits one smooth map. A label for each source point gives the pieces by hand.
    feature_normalization
        `"independent"` centres and scales each side's features by its own statistics, which removes a batch
        effect. `"joint"` and `"target"` use those of both sides, or of the target, which keeps real differences.
    rng
        The seed, or a generator. One seed gives one result, on any number of threads.
    n_jobs
        The number of threads. `None` uses the cores that the process may use.
    progress
        Whether to show a progress bar. `None` shows it when the work is long.
    quiet
        Raise no warning of a doubtful pose. The doubts are in the result's `verdict` either way.

    Returns
    -------
    The moved points, the transform, and diagnostics. Nothing that was passed in is changed.

    Warns
    -----
    det.AlignmentWarning
        For each doubt of the result's `verdict`: the pose may be wrong, the options rule out a far better one, the
        landmarks disagree, or a piece has no counterpart.

    Examples
    --------
    >>> import det, numpy as np
    >>> points = np.random.default_rng(0).uniform(0, 10, (1000, 2))
    >>> values = np.column_stack([points[:, 0], np.sin(points[:, 1]), np.cos(points.prod(1) / 10)])
    >>> fit = det.register(points @ [[0, 3], [-3, 0]], points, values, values)
    >>> round(fit.diagnostics["rotation"]), round(fit.diagnostics["scale"], 2)
    (-90, 0.33)
    """
    sides = ("source", source, source_features), ("target", target, target_features)
    with threads(n_jobs):
        y, x = parallel_map(lambda side: _points(*side), sides)
    if features == "none":
        y, x = y.without_features(), x.without_features()
    _check_pair(y, x, features)
    options: dict[str, Any] = {"prealigned": prealigned}
    freedom, hierarchy, pairs, generator = check_options(
        len(y), len(x), y.coordinates.shape[1],
        levels=levels, model=model, scale=scale, mirror=mirror, landmarks=landmarks, rng=rng, **options, pose=pose,
        by_hand=not isinstance(pieces, str | bool | np.bool_),
        features=features, feature_normalization=feature_normalization,
    )  # fmt: skip
    options |= {"landmarks": pairs, "rng": generator}
    pieces = _pieces(pieces, y.coordinates)
    with (
        threads(n_jobs, n_cells=len(y) + len(x)),
        progress_bar(1 + (len(hierarchy) or N_STEPS), "Registering", progress) as bar,
    ):
        if hierarchy:
            transform, fits = run_levels(
                y, x, hierarchy, freedom, feature_normalization=feature_normalization, bar=bar, **options
            )
            details: dict[str, Any] = {}
        else:
            for name, side in ("source_features", y), ("target_features", x):  # their covariance is decomposed
                check_limit("columns", side.features.shape[1], name)
            similarity = similarity_for(features, feature_normalization)
            transform, fits, details = run_auto(
                y, x, freedom, similarity=similarity, bar=bar, pose=pose, pieces=pieces, **options
            )
        general = in_background(lambda: _diagnostics(transform, fits, y.coordinates, x.coordinates, generator))
        aligned = transform(y.coordinates)
        diagnostics = general() | details
        bar.update()
        is_free = hierarchy and hierarchy[-1].linear != "rigid"
        if is_free and Frame.of(aligned).scale < 0.05 * Frame.of(x.coordinates).scale:
            diagnostics |= Verdict(doubts=(shrunk(),)).to_dict()
    result = Registration(aligned, transform, fits, diagnostics)
    warn_of(() if quiet else result.verdict.doubts)
    return result


def check_options(
    n_source: int,
    n_target: int,
    n_dims: int,
    *,
    levels: Levels,
    model: Model,
    scale: Choice,
    mirror: Choice,
    prealigned: bool,
    landmarks: tuple[Any, Any] | None,
    feature_normalization: Normalization,
    rng: Any,
    features: Features = "shared",
    pose: int | None = None,
    by_hand: bool = False,
) -> tuple[Freedom, tuple[Level, ...], Landmarks | None, np.random.Generator]:
    """Refuse bad options before any work. Returns them parsed, with no levels for `"auto"`."""
    for name, count in (("source", n_source), ("target", n_target)):
        if count < n_dims + 2:
            raise ValueError(f"The {name} has too few points: {count}. Pass at least {n_dims + 2}, one a row.")
    freedom = Freedom(model, scale, mirror)
    check_choice("prealigned", prealigned, (True, False))
    check_choice("feature_normalization", feature_normalization, ("independent", "joint", "target"))
    if prealigned and freedom.mirrorings == (True,):
        raise ValueError("prealigned=True keeps the source's pose, and mirror=True changes it. Drop one of the two.")
    hierarchy = () if isinstance(levels, str) and levels == "auto" else freedom.levels(levels)
    similarity_for(features)
    if hierarchy and features == "separate":
        raise ValueError("The paper's levels need shared features, so features='separate' needs levels='auto'.")
    if pose is not None and (isinstance(pose, bool) or not isinstance(pose, Integral) or not 1 <= pose <= N_POSES):
        raise ValueError(f"pose={pose!r} is no pose. Pass its number from det.pl.poses: 1 (the best) to {N_POSES}.")
    if hierarchy and (by_hand or pose is not None):
        raise ValueError("The paper's levels fit one smooth map from one start, so pose and pieces need levels='auto'.")
    if pose is not None and (by_hand or prealigned):
        other = "prealigned=True has no search" if prealigned else "each of your pieces has its own"
        raise ValueError(f"pose chooses among the poses of a search for the whole source, but {other}. Drop one.")
    if isinstance(levels, str) and landmarks is not None:
        hierarchy = hierarchy[1:]  # a preset's first level would forget the pose that the landmarks give
    for level in hierarchy:
        check_cost(level, n_source, n_target, 0)
    return freedom, hierarchy, None if landmarks is None else Landmarks.of(landmarks, n_dims), as_generator(rng)


def _points(name: str, coordinates: Any, features: Any) -> Points:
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


def _pieces(pieces: Any, points: np.ndarray) -> Literal["auto", False] | Labelled:
    """A point without a label goes with the nearest piece."""
    if isinstance(pieces, str | bool | np.bool_):
        check_choice("pieces", pieces, ("auto", False))
        return "auto" if pieces else False
    if np.shape(pieces) != (len(points),):
        raise ValueError(f"pieces has shape {np.shape(pieces)}. Pass 'auto', False, or a label for each source point.")
    values = np.asarray(pieces, object).tolist()
    names = [name for name in dict.fromkeys(values) if isinstance(name, str) or str(name) not in _MISSING]
    numbers = {name: number for number, name in enumerate(names)}
    labels = np.array([numbers.get(value, -1) for value in values])
    if not names:
        raise ValueError("Every label of pieces is missing. Label the pieces, or pass pieces='auto'.")
    return Labelled(points[labels >= 0], labels[labels >= 0], list(map(str, names))) if len(names) > 1 else False


def _check_pair(source: Points, target: Points, features: str) -> None:
    if source.coordinates.shape[1] != target.coordinates.shape[1]:
        raise ValueError(
            f"source has shape {source.coordinates.shape} and target {target.coordinates.shape}: their dimensions "
            "differ. Pass one row for each point, and the same columns on both sides."
        )
    if features != "separate" and source.features.shape[1] != target.features.shape[1]:
        raise ValueError(
            f"source_features has {source.features.shape[1]} columns and target_features {target.features.shape[1]}. "
            "Pass the same features for both sides, or for neither; or pass features='separate'."
        )


def _diagnostics(
    transform: Transform, fits: tuple[LevelFit, ...], source: np.ndarray, target: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    """What any kind of levels can report."""
    source, target = (points[draw(points, count, rng)] for points, count in ((source, 500), (target, 2000)))
    return describe(transform.matrix[:-1, :-1]) | {
        "overlap": float(coverage(transform(source), target).mean()),
        "sigma": fits[-1].sigma * Frame.of(target).scale if fits else np.nan,
        "converged": fits[-1].converged if fits else True,
        "sigma_history": {str(number): fit.sigma_history for number, fit in enumerate(fits)},
        **Verdict().to_dict(),
    }
