"""The array interface."""

from typing import Any

from det.core.pair.method import Levels, Method, Normalization, checked_points
from det.core.runtime.checks import Seed
from det.core.runtime.parallel import parallel_map, threads
from det.core.similarity.choice import Features
from det.core.verdict.conclusion import warn_of

from .freedom import Choice, Model
from .hints import Hints
from .result import Registration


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
        They win over `pose`, and must not contradict `prealigned` or `mirror`.
    pose
        Take the pose of this number, of those that `diagnostics["poses"]` holds after a call with the same options:
        2 is the runner-up. 1 is the best, as by default, but with no doubt that another comes close.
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
        y, x = parallel_map(lambda side: checked_points(*side), sides)
    method = Method(features, levels, feature_normalization, rng)
    hints = Hints.from_options(
        model=model, scale=scale, mirror=mirror, prealigned=prealigned, landmarks=landmarks, pose=pose, pieces=pieces,
        n_dims=y.coordinates.shape[1],
    )  # fmt: skip
    with threads(n_jobs, n_cells=len(y) + len(x)):
        result = method.register(y, x, hints, progress=progress)
    warn_of(() if quiet else result.verdict.doubts)
    return result
