"""The ground that samples share at each place.

Where a section ends inside a place, its sum is of other tissue than a whole section's, and every gene that varies
within the place would seem to differ. So all sums of a place are taken over the same ground.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from det.core.geometry.overlap import coverage
from det.core.geometry.voxels import group_sums, side_for, voxel_groups
from det.core.runtime.parallel import parallel_map

_MOST_CELLS = 150_000  # of one sample, which show its gaps: several for each site
_MOST_SITES = 30_000  # within one sample: a site of a million cells is then a fifth of a default square wide


def on_shared_ground(points: Sequence[np.ndarray], places: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each cell of each sample, whether it counts. `places` numbers the cells' places alike in all samples."""
    side = float(np.median([side_for(own - own.min(0), min(0.6 * len(own), _MOST_SITES)) for own in points]))
    everything = np.vstack(points)
    site_of_cell = voxel_groups(everything, side)
    sites = group_sums(site_of_cell, everything) / np.bincount(site_of_cell)[:, None]
    covers = np.array(parallel_map(lambda own: _covers(sites, own[:: 1 + len(own) // _MOST_CELLS], side), points))

    # A patch is what one site has of one place.
    patches, patch_of_cell = np.unique(np.concatenate(places) * len(sites) + site_of_cell, return_inverse=True)
    place_of_patch, site_of_patch = np.divmod(patches, len(sites))
    takes_part, is_shared = _choose_samples(covers[:, site_of_patch], place_of_patch)
    patches_of = np.split(patch_of_cell, np.cumsum([len(own) for own in points])[:-1])
    return [is_shared[own] & takes_part[k, places[k]] for k, own in enumerate(patches_of)]


def _covers(sites: np.ndarray, tissue: np.ndarray, side: float) -> np.ndarray:
    """Whether a sample's `tissue` reaches each site.

    `coverage` lets a site lie a little beyond the last cells, since cells fall at random. Where other tissue goes on,
    that margin is known to be glass: the gap reaches up to the sample's cells, and takes the site that they end in.
    """
    is_covered = coverage(sites, tissue) == 1
    if not is_covered.all():
        gaps = sites[~is_covered]
        distances, nearest = KDTree(gaps).query(sites[is_covered])
        used, inverse = np.unique(nearest, return_inverse=True)
        radii = KDTree(tissue).query(gaps[used])[0][inverse]
        is_covered[is_covered] = distances > radii + side / 2
    return is_covered


def _choose_samples(covers: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which samples take part at each place, and which patches they all cover. `covers` is samples × patches.

    A sample with a sliver would cost the others their ground. So the fullest samples are taken, as many as give the
    most pairs of samples times the root of the ground: a replicate is worth more than further cells of the others.
    """
    n_samples = len(covers)
    n_places = int(places.max()) + 1
    areas = np.array([np.bincount(places, own, n_places) for own in covers])
    order = np.argsort(-areas, axis=0, kind="stable")
    is_common = np.logical_and.accumulate(np.take_along_axis(covers, order[:, places], axis=0), axis=0)
    grounds = np.array([np.bincount(places, own, n_places) for own in is_common])
    # Of samples that cover as much, all or none are taken, so that their order does not matter.
    sorted_areas = np.take_along_axis(areas, order, axis=0)
    may_end = np.diff(sorted_areas, axis=0, append=-1) < 0
    last = (np.arange(1, n_samples + 1)[:, None] ** 2 * np.sqrt(grounds) * may_end).argmax(0)
    return order.argsort(axis=0) <= last, is_common[last[places], np.arange(len(places))]
