"""What it costs when a section misses its face.

A miss is in units of the face's tolerance, and positive where the section reaches beyond the face.
"""

import numpy as np

# Nearby misses are alike, so those of one section count as only this many: around its rim, and over its area.
N_AT_THE_RIM = 12
N_INSIDE = 24

# A section can lack a piece, but hardly has more than the block had. So falling short soon stops counting.
_SHORT = 1.5
_BEYOND = 3.0
_MISSING = 4.0


def costs_of(misses: np.ndarray) -> np.ndarray:
    """Cauchy's loss beyond the face, and Geman and McClure's short of it."""
    beyond = _BEYOND**2 * np.log1p((misses / _BEYOND) ** 2)
    short = misses**2 / (1 + (misses / _SHORT) ** 2)
    return np.where(misses > 0, beyond, short) / 2


def weights_of(misses: np.ndarray) -> np.ndarray:
    """The weights under which least squares lowers that loss."""
    beyond, short = (1 + (misses / scale) ** 2 for scale in (_BEYOND, _SHORT))
    return np.where(misses > 0, 1 / beyond, 1 / short**2)


def even_weights_of(misses: np.ndarray) -> np.ndarray:
    """For the misses around a rim that fits already, since `weights_of` leaves a section slightly small.

    Both signs count alike, except in a stretch that falls short throughout, and so far that a piece must be missing.
    """
    is_short = misses < 0
    stretches = np.cumsum(~is_short) % max((~is_short).sum(), 1)  # the last goes on into the first
    is_missing = is_short & np.isin(stretches, stretches[misses < -_MISSING])
    return weights_of(np.abs(misses)) * ~is_missing
