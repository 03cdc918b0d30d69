"""The paper's hierarchy: each level samples, registers, and interpolates its result to every point."""

from collections.abc import Sequence

import numpy as np
from tqdm.auto import tqdm

from det.core.freedom import Freedom
from det.core.geometry.points import Frame, Points, feature_frames
from det.core.geometry.pose import reflection
from det.core.hints import Hints
from det.core.landmarks import Landmarks
from det.core.level import Level
from det.core.runtime.memory import require_memory
from det.core.transform import Transform
from det.core.transform.stage import Stage, in_user_units

from .geodesic import graph_points
from .level_fit import LevelFit
from .sampling import draw, sample
from .solver import solve

_MOST_PAIRS = 4e10  # in one matching step: about a minute of one core


def run_levels(
    source: Points,
    target: Points,
    levels: Sequence[Level],
    hints: Hints,
    *,
    feature_normalization: str,
    rng: np.random.Generator,
    bar: tqdm,
) -> tuple[Transform, tuple[LevelFit, ...]]:
    """Run the levels in turn."""
    for level in levels:
        check_cost(level, len(source), len(target), source.features.shape[1])
    target_frame = Frame.from_rows(target.coordinates)
    source_values, target_values = feature_frames(source.features, target.features, feature_normalization)
    transform = _start(source, target_frame, hints.freedom, None if hints.prealigned else hints.landmarks, rng)
    fits: list[LevelFit] = []
    for level in levels:
        is_unmoved = transform.is_linear and np.array_equal(transform.matrix, np.eye(len(transform.matrix)))
        placed = source if is_unmoved else Points(transform(source.coordinates), source.features)
        source_frame = target_frame if hints.is_placed or fits else Frame.from_rows(placed.coordinates)
        if level.linear == "rigid":
            source_frame = Frame(source_frame.centre, target_frame.scale)
        n_source, n_target = level.sample_sizes
        y = sample(placed, n_source, level, source_values, source_frame.scale, rng)
        x = sample(target, n_target, level, target_values, target_frame.scale, rng)
        y = Points(source_frame(y.coordinates), y.features)
        x = Points(target_frame(x.coordinates), x.features)
        tissue = graph_points(placed, level, source_frame, source_values, rng)
        stage, fit = solve(y, x, level, rng, tissue=tissue, on_iteration=lambda: bar.update(0))
        transform = transform.then(Transform((in_user_units(stage, source_frame, target_frame),), transform.support))
        fits.append(fit)
        bar.update()
    return transform, tuple(fits)


def _start(
    source: Points, target_frame: Frame, freedom: Freedom, landmarks: Landmarks | None, rng: np.random.Generator
) -> Transform:
    """Where the first level finds the source: as the landmarks place it, or mirrored if that was asked for."""
    n_dims = source.coordinates.shape[1]
    support = source.coordinates[draw(source.coordinates, 1000, rng)]
    if landmarks is None:
        linear = reflection(n_dims) if freedom.mirrorings == (True,) else np.eye(n_dims)
        return Transform((Stage(linear, np.zeros(n_dims)),), support)
    source_frame = Frame.from_rows(source.coordinates)
    pairs = Landmarks(source_frame(landmarks.source), target_frame(landmarks.target))
    poses = pairs.poses(freedom, source_frame.scale / target_frame.scale)
    linear, offset, *_ = max(poses, key=lambda pose: pairs.fitting(*pose[:2]).sum())
    return Transform((in_user_units(Stage(linear, offset), source_frame, target_frame),), support)


def check_cost(level: Level, n_source: int, n_target: int, n_features: int) -> None:
    """Refuse a level that would exhaust the memory or never end."""
    m, n = (min(have, want or have) for have, want in zip((n_source, n_target), level.sample_sizes, strict=True))
    rank = min(level.rank or m, m) if level.nonrigid else 0
    needs = {
        "a smaller n_samples, such as 5000": (m + n) * (40 * n_features + 2000),
        "a smaller rank, such as rank=100, or fewer n_samples": 8 * rank * (3 * m + 2 * rank),
        "matching_rank=None": 24 * (m + n) * min(level.matching_rank or 0, m + n),
    }
    memory = sum(needs.values())
    what = f"A level on {m:,} × {n:,} points with rank={level.rank}"
    require_memory(memory, what, f"Use {max(needs, key=needs.__getitem__)}.")
    if m * n > _MOST_PAIRS:
        raise ValueError(
            f"{what} would need {memory / 1e9:,.1f} GB of memory and weigh {m * n:.1e} pairs "
            f"in each iteration; the limit is {_MOST_PAIRS:.0e}. Use a smaller n_samples, such as 5000: "
            "the result is interpolated to every point."
        )
