"""The default's promise that tissue is never folded."""

from dataclasses import replace

import numpy as np

from det.core.geometry.small_matrices import determinants

from .stage import Stage

_LEAST_AREA = 0.2  # of what the linear part gives: far enough from 0 that no fold hides between the probes


def unfolded(stage: Stage) -> Stage:
    """The stage, with its field weakened if it would crush any place on or around the tissue."""
    if stage.field is None:
        return stage
    centres = stage.field.centres
    width = stage.field.width
    n_dims = len(stage.offset)
    around = np.random.default_rng(0).normal(0, width, (8 * n_dims, *centres.shape))
    gradients = stage.field.with_gradient(np.vstack([centres, *(centres + around)]))[1]
    strength = 1.0
    while determinants(np.eye(n_dims) + strength * gradients).min() < _LEAST_AREA:
        strength *= 0.9
    return replace(stage, field=replace(stage.field, weights=strength * stage.field.weights))
