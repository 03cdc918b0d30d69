"""Known transforms, and slices that hold one as if they had been aligned."""

import numpy as np

import det
from det._adata.record import Record
from det.core.transform.fields import GaussianField
from det.core.transform.stage import Stage


def similarity(angle=0, scale=1, shift=(0, 0), centre=(0, 0)):
    """Turn by `angle` degrees and scale about `centre`, then shift."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    matrix = np.eye(3)
    matrix[:2, :2] = scale * np.array([[cos, -sin], [sin, cos]])
    matrix[:2, 2] = np.add(centre, shift) - matrix[:2, :2] @ centre
    return det.Transform.from_matrix(matrix)


def _bumps(places, pushes, width, radius, centre):
    field = GaussianField(centre + radius * np.array(places), radius * np.array(pushes), radius * width)
    support = centre + radius * np.random.default_rng(0).uniform(-1, 1, (200, 2))
    return det.Transform((Stage(np.eye(2), np.zeros(2), field),), support)


def bent(radius, centre, **pose):
    """A smooth bend of about a tenth of `radius` around `centre`, then a `similarity`."""
    places, pushes = [[-0.5, -0.4], [0.6, -0.2], [0, 0.6]], [[0.12, 0.05], [-0.04, 0.13], [-0.1, -0.06]]
    return _bumps(places, pushes, 0.45, radius, centre).then(similarity(centre=centre, **pose))


def folded(radius, centre):
    """Two sides pushed past each other at `centre`."""
    return _bumps([[-0.3, 0], [0.3, 0]], [[0.5, 0], [-0.5, 0]], 0.3, radius, centre)


def impose(transform, src, tgt=None, **diagnostics):
    """Write what `det.tl.align` would if it had found `transform`."""
    params = {"source_spatial_key": "spatial", "target_spatial_key": "spatial"}
    src.obsm["spatial_aligned"] = transform(src.obsm["spatial"])
    record = Record(transform, det.Verdict.from_dict(diagnostics), params, diagnostics, None)
    src.uns["det"] = {"spatial_aligned": record.to_dict(transform.n_dims)}
    if tgt is not None:
        tgt.obsm["spatial_aligned"] = np.array(tgt.obsm["spatial"], dtype=float)
