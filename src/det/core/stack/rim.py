"""The place and size of a section, from its outline alone."""

import numpy as np

ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_HEADINGS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def rim_of(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Steiner's point and half the mean width, which neither holes nor a few stray points move."""
    reach = np.quantile(points @ _HEADINGS.T, 0.99, axis=0)
    return 2 * reach @ _HEADINGS / len(_HEADINGS), float(reach.mean())
