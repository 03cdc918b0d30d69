"""The array interface."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .auto.recipe import N_STEPS, run_auto
from .checks import as_table, check_choice
from .freedom import Choice, Freedom, Model
from .hierarchy import check_cost, run_levels
from .landmarks import Landmarks
from .level import Level
from .overlap import coverage
from .parallel import in_background, parallel_map, threads
from .points import Frame, Points
from .pose import describe
from .progress import progress_bar
from .result import LevelFit, Registration
from .sampling import draw
from .transform import Transform
from .warnings import warn

Levels = Literal["auto", "merfish", "mosta"] | Sequence[Level]
Normalization = Literal["independent", "joint", "target"]

_SHRUNK = (
    "The source ended up under a twentieth of the target's size, so it may have shrunk to a point. "
    "Use levels='auto', give features, or use levels with a spread nearer 1 or linear='rigid'."
)


def register(
    source: Any,
    target: Any,
    source_features: Any = None,
    target_features: Any = None,
    *,
    levels: Levels = "auto",
    model: Model = "nonrigid",
    scale: Choice = "auto",
    mirror: Choice = "auto",
    prealigned: bool = False,
    landmarks: tuple[Any, Any] | None = None,
    feature_normalization: Normalization = "independent",
    rng: int | np.random.Generator | None = 0,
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
        The values at those points, with the same columns on both sides: PCA scores, colours, a signal.
        Without them only the shapes are registered.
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
        Raise no warning of a doubtful pose. The doubts are in `diagnostics["warnings"]` either way.

    Returns
    -------
    The moved points, the transform, and diagnostics. Nothing that was passed in is changed.

    Warns
    -----
    det.AlignmentWarning
        If no pose is better than chance, two score alike, the options rule out a far better one, or a tear leaves
        a piece misplaced.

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
    _check_pair(y, x)
    options: dict[str, Any] = {"prealigned": prealigned, "feature_normalization": feature_normalization}
    freedom, hierarchy, pairs, generator = check_options(
        len(y), len(x), y.coordinates.shape[1],
        levels=levels, model=model, scale=scale, mirror=mirror, landmarks=landmarks, rng=rng, **options,
    )  # fmt: skip
    options |= {"landmarks": pairs, "rng": generator}
    with threads(n_jobs), progress_bar(1 + (len(hierarchy) or N_STEPS), "Registering", progress) as bar:
        if hierarchy:
            transform, fits = run_levels(y, x, hierarchy, freedom, bar=bar, **options)
            details: dict[str, Any] = {}
        else:
            transform, fits, details = run_auto(y, x, freedom, bar=bar, **options)
        general = in_background(lambda: _diagnostics(transform, fits, y.coordinates, x.coordinates, generator))
        aligned = transform(y.coordinates)
        diagnostics = general() | details
        bar.update()
        is_free = hierarchy and hierarchy[-1].linear != "rigid"
        if is_free and Frame.of(aligned).scale < 0.05 * Frame.of(x.coordinates).scale:
            diagnostics["warnings"] = _SHRUNK
    for doubt in () if quiet else diagnostics["warnings"].splitlines():
        warn(doubt)
    return Registration(aligned, transform, fits, diagnostics)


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
    if isinstance(levels, str) and landmarks is not None:
        hierarchy = hierarchy[1:]  # a preset's first level would forget the pose that the landmarks give
    for level in hierarchy:
        check_cost(level, n_source, n_target, 0)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(f"rng={rng!r} is no seed. Pass a whole number of 0 or more, or a Generator.") from None
    return freedom, hierarchy, None if landmarks is None else Landmarks.of(landmarks, n_dims), generator


def _points(name: str, coordinates: Any, features: Any) -> Points:
    table = as_table(name, coordinates)
    values = table[:, :0] if features is None else as_table(f"{name}_features", features, keep_float32=True)
    if len(values) != len(table):
        raise ValueError(
            f"{name} has {len(table)} points, but {name}_features has {len(values)} rows. Pass one row for each point."
        )
    if len(table) > 1 and (table[:100] == table[0]).all() and (table == table[0]).all():
        raise ValueError(f"All points of the {name} are in one place. Pass the coordinates of its cells.")
    return Points(table, values)


def _check_pair(source: Points, target: Points) -> None:
    if source.coordinates.shape[1] != target.coordinates.shape[1]:
        raise ValueError(
            f"source has shape {source.coordinates.shape} and target {target.coordinates.shape}: their dimensions "
            "differ. Pass one row for each point, and the same columns on both sides."
        )
    if source.features.shape[1] != target.features.shape[1]:
        raise ValueError(
            f"source_features has {source.features.shape[1]} columns and target_features {target.features.shape[1]}. "
            "Pass the same features for both sides, or for neither."
        )


def _diagnostics(
    transform: Transform, fits: tuple[LevelFit, ...], source: np.ndarray, target: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    """What any kind of levels can report."""
    source, target = (points[draw(points, count, rng)] for points, count in ((source, 500), (target, 2000)))
    return describe(transform.matrix[:-1, :-1]) | {
        "overlap": float(coverage(transform(source), target).mean()),
        "sigma": fits[-1].sigma * Frame.of(target).scale,
        "converged": fits[-1].converged,
        "sigma_history": {str(number): fit.sigma_history for number, fit in enumerate(fits)},
        "warnings": "",
    }
