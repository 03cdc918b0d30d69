"""How a run of Algorithm 1 ended."""

from dataclasses import dataclass, field

import numpy as np

from det.core.level import Level


@dataclass(frozen=True, eq=False)
class LevelFit:
    """How one run of Algorithm 1 ended.

    Attributes
    ----------
    level
        The options that it ran with.
    sigma
        σ, the spread of a match, in normalised units (the target's pooled standard deviation is 1).
    n_matched
        N̂, the expected number of (sampled) target points that have a match.
    n_iter
        The iterations that it took.
    converged
        Whether it stopped by `tol`, and not by `max_iter`.
    sigma_history
        σ after each iteration.
    displacement_variance
        σ_m² of each (sampled) source point, in normalised units, if `level.posterior_variance`.
    """

    level: Level
    sigma: float
    n_matched: float
    n_iter: int
    converged: bool
    sigma_history: np.ndarray = field(repr=False)
    displacement_variance: np.ndarray | None = field(default=None, repr=False)
