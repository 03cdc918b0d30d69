"""The array interface."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .checks import as_table, check_choice
from .freedom import Choice, Freedom, Model
from .hierarchy import run_levels
from .level import Level
from .parallel import threads
from .points import Frame, Points
from .pose import describe, reflection
from .progress import progress_bar
from .result import Registration
from .sampling import draw
from .stage import Stage
from .transform import Transform


def register(
    source,
    target,
    source_features=None,
    target_features=None,
    *,
    levels="auto",
    model="nonrigid",
    scale="auto",
    mirror="auto",
    prealigned=False,
    landmarks=None,
    feature_normalization="independent",
    rng=0,
    n_jobs=None,
    progress=None,
):
    freedom = Freedom(model, scale, mirror)
    levels = freedom.levels("merfish" if levels == "auto" else levels)
    y, x = as_table("source", source), as_table("target", target)
    y = Points(
        y, y[:, :0] if source_features is None else as_table("source_features", source_features, keep_float32=True)
    )
    x = Points(
        x, x[:, :0] if target_features is None else as_table("target_features", target_features, keep_float32=True)
    )
    rng = np.random.default_rng(rng)
    D = y.coordinates.shape[1]
    with threads(n_jobs), progress_bar(len(levels), "Registering", progress) as bar:
        start = Transform((Stage(np.eye(D), np.zeros(D)),), y.coordinates[draw(y.coordinates, 500, rng)])
        transform, fits = run_levels(
            y, x, levels, start, prealigned=prealigned, feature_normalization=feature_normalization, rng=rng, bar=bar
        )
        diagnostics = describe(transform.matrix[:-1, :-1]) | {
            "overlap": 1.0,
            "sigma": fits[-1].sigma * Frame.of(x.coordinates).scale,
            "converged": fits[-1].converged,
            "warnings": "",
            "sigma_history": {str(i): fit.sigma_history for i, fit in enumerate(fits)},
        }
        return Registration(transform(y.coordinates), transform, fits, diagnostics)
