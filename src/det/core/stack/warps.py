"""The distortion of all sections at once.

A place x of the tissue is seen at x − u(x) in a section with distortion u. So a pair's matches measure the difference
of two sections' fields, plus the real change between them. One banded system gives each section the field that
explains all its pairs, and `along_z` keeps of it what is not smooth along the stack.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.linalg import solveh_banded

from det.core.deform.basis import WarpBasis
from det.core.geometry.points import Frame, radius_of
from det.core.geometry.pose import fit_pose
from det.core.transform.stage import Stage, in_user_units
from det.core.transform.unfold import unfolded

from .along_z import SeriesModel, false_growth
from .graph import STRONG, in_a_cycle
from .poses import Link, robust_weights
from .weights import TORN_WEIGHT

# Lengths are in units of the stack's pooled standard deviation.
_WIDTH = 0.5
_MOST_MODES = 160
_N_LINEAR = 3  # the first modes: 1, x and y
_N_BROAD = 12  # the modes after those in which a change of outline mostly lies
_STIFFNESS = 1e-6
_LINEAR_RIDGE = 1e-4
_N_ROUNDS = 3
_SWELLING = 0.5  # its weight beside the misfit: more would leave in place some distortion that can be undone
_OUTLIER = 2.0  # times the usual distortion: beyond it, a section has less weight in its neighbours' shape
_UNUSUAL = 3.0  # a distortion above the usual must stand this many times clearer of the noise


def joint_warps(
    links: Sequence[Link],
    sites: Sequence[np.ndarray],
    z: np.ndarray,
    quality: np.ndarray,
    is_torn: np.ndarray,
    *,
    bending: bool,
    exact: int | None,
) -> list[Stage]:
    """For each section, the map that undoes its distortion.

    The sections are posed already, and `links` join them all. One of low `quality` takes the blame for its links'
    misfits, and a torn one has little weight in the shape that all share. Without `bending` the maps are affine.
    Section `exact` counts as undistorted; with none, the sections' mean distortion is zero.
    """
    frame = Frame.from_rows(*sites)
    pooled = frame(np.vstack(sites))
    modes = _modes(pooled[:: 1 + len(pooled) // 4000], bending=bending)
    links = [replace(link, sites=frame(link.sites), matches=frame(link.matches)) for link in links]
    places = [(link.sites + link.matches) / 2 for link in links]
    weights = np.array([link.weight for link in links])
    for _ in range(_N_ROUNDS):
        fields = _explain(links, places, weights, modes, len(sites))
        distortions = _separate(fields, z, quality, is_torn, exact)
        rests = []
        for link, place in zip(links, places, strict=True):
            explained = modes.field(fields[link.source] - fields[link.target], place)
            rests.append(replace(link, sites=link.sites + explained))
            both = modes.field(distortions[link.source] + distortions[link.target], place)
            place[:] = (link.sites + link.matches + both) / 2
        weights = robust_weights(links, [rest.misfit for rest in rests])
    sizes = [
        np.sqrt((modes.field(own, frame(at)) ** 2).sum(1).mean()) for own, at in zip(distortions, sites, strict=True)
    ]
    # Pairs that disagree on a thin wall's thickness still fit closely, so that counts as a misfit of its own.
    misfits = [np.hypot(rest.misfit, _SWELLING * rest.swelling) for rest in rests]
    distortions *= _signal_shares(np.array(sizes), quality, links, misfits)[:, None, None]
    stages = [_undoing(modes, own, frame(points), bending) for own, points in zip(distortions, sites, strict=True)]
    return [in_user_units(stage, frame, frame) for stage in stages]


def _modes(points: np.ndarray, *, bending: bool) -> WarpBasis:
    """1, x, y, and smooth functions that are orthonormal over the tissue, the broadest first."""
    bends = WarpBasis.from_prior(points, _WIDTH, _MOST_MODES, 1e-5).orthonormal(points, 1e-4)
    return (bends if bending else bends[:0]).with_affine()


def _explain(
    links: Sequence[Link], places: Sequence[np.ndarray], weights: np.ndarray, modes: WarpBasis, n_sections: int
) -> np.ndarray:
    """Sections × modes × 2: fields whose differences are the links' displacements, up to one field for all."""
    size = len(modes)
    ridge = np.diag(np.r_[[_LINEAR_RIDGE] * _N_LINEAR, _STIFFNESS * modes.ridge[_N_LINEAR:]])
    reach = max(link.source - link.target for link in links)
    bands = np.zeros(((reach + 1) * size, n_sections * size), order="F")
    rhs = np.zeros((n_sections, size, 2))
    rows, columns = np.indices((size, size))
    lower = rows >= columns
    for link, place, weight in zip(links, places, weights / weights.max(), strict=True):
        values = modes(place)
        block = weight * (values.T @ values / len(place) + ridge)
        moves = link.matches - link.sites
        force = weight * values.T @ moves / len(place)
        # On a small section, bends can mimic growth. A ridge towards no growth would hand a real taper to them.
        force[:_N_LINEAR] += weight * _LINEAR_RIDGE * _even_growth(place, moves)
        for section, sign in ((link.source, 1), (link.target, -1)):
            bands[(rows - columns)[lower], section * size + columns[lower]] += block[lower]
            rhs[section] += sign * force
        bands[(link.source - link.target) * size + rows - columns, link.target * size + columns] -= block
    bands[0, :size] += 1  # holds the first section's field at zero, at no cost to the fit
    return solveh_banded(bands, rhs.reshape(-1, 2), lower=True, overwrite_ab=True).reshape(rhs.shape)


def _even_growth(places: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The coefficients of 1, x and y for the shift and the growth that are closest to these moves."""
    centre = places.mean(0)
    growth = (moves * (places - centre)).sum() / (((places - centre) ** 2).sum() + 1e-18)
    return np.vstack([moves.mean(0) - growth * centre, growth * np.eye(2)])


def _separate(
    fields: np.ndarray, z: np.ndarray, quality: np.ndarray, is_torn: np.ndarray, exact: int | None
) -> np.ndarray:
    """The part of each section's field that is its own."""
    series = fields.swapaxes(0, 1).copy()
    (xx, xy) = series[1].T
    (yx, yy) = series[2].T
    # Growth is where real change shows most, so it is judged apart from the two shears.
    growth = (xx + yy) / 2
    rotation = (xy - yx) / 2
    series[1], series[2] = np.c_[growth, rotation], np.c_[xx - growth, xy - rotation]
    broad = slice(2, _N_LINEAR + _N_BROAD)
    fine = slice(_N_LINEAR + _N_BROAD, None)

    model = SeriesModel.from_depths(z, np.ones(len(z)))
    sizes = (model.distortion(series[broad]) ** 2).sum((0, 2))
    variances = np.maximum(sizes / (_OUTLIER**2 * np.median(sizes) + 1e-18), 1) ** 2
    # An end has neighbours on one side only, and may really differ, unless its pairs are poor too.
    variances[[0, -1]] = np.minimum(variances[[0, -1]], 1 / quality[[0, -1]])
    # Much more would claim a distortion that is not there, and the others' would then pass for real change.
    variances[is_torn] = np.maximum(variances[is_torn], 1 / TORN_WEIGHT)
    if variances.max() > 1:
        model = SeriesModel.from_depths(z, np.minimum(variances, 1e4))

    result = np.zeros_like(series)
    for group in (slice(0, 1), broad, fine):
        if len(series[group]):
            result[group] = model.distortion(series[group], exact=exact)
    expected = float(np.sqrt(np.median((result[2:6] ** 2).mean((0, 2)))))
    # A field undoes its section's size, so it has the opposite sign.
    growth = -false_growth(z, -growth, model, exact=exact, expected=expected)
    rotation = model.distortion(rotation[None, :, None], exact=exact).ravel()
    (stretch, shear) = result[2].T
    result[1], result[2] = np.c_[growth + stretch, shear + rotation], np.c_[shear - rotation, growth - stretch]
    return result.swapaxes(0, 1)


def _signal_shares(
    sizes: np.ndarray, quality: np.ndarray, links: Sequence[Link], misfits: Sequence[float]
) -> np.ndarray:
    """The share of each section's distortion, of these `sizes`, that stands above the noise of its pairs.

    Distortion cancels around a triangle of pairs. Where anatomy changes fast the pairs follow it, each in its own
    way, and the triangles do not close: what then looks like distortion is mostly their error.
    """
    noise = np.zeros(len(sizes))
    for link, misfit in zip(links, misfits, strict=True):
        ends = [link.source, link.target]
        np.maximum.at(noise, ends, misfit * radius_of(link.matches) * quality[ends[::-1]])
    # A pair in no triangle fits exactly, however wrong it is, so only its evidence can speak for it.
    edges = [(link.source, link.target) for link in links]
    is_checked = in_a_cycle(len(sizes), edges)
    trust = np.ones(len(sizes))
    for link in compress(links, ~is_checked & (len(sizes) > 2)):
        ends = [link.source, link.target]
        np.minimum.at(trust, ends, 1 - (1 - (link.weight / STRONG) ** 2) * quality[ends[::-1]])
    if is_checked.any():
        noise = np.maximum(noise, np.median(noise[np.unique(np.array(edges)[is_checked])]))
    # The fields were fitted to these very pairs, so the misfits show only a part of their noise.
    noise *= np.sqrt(min(len(links) / max(len(links) - len(sizes) + 1, 1), 2))
    noise[[0, -1]] *= np.sqrt(2)  # an end has half as many neighbours to vouch for it
    signal = np.maximum(sizes / _UNUSUAL, np.median(sizes))
    return trust * signal**2 / (signal**2 + noise**2 + 1e-18)


def _undoing(modes: WarpBasis, distortion: np.ndarray, sites: np.ndarray, bending: bool) -> Stage:
    """The stage that takes x − u(x) to x on a section, and tends to a linear map away from it."""
    places = sites
    for _ in range(8):
        places = (places + sites + modes.field(distortion, places)) / 2
    seen = places - modes.field(distortion, places)
    linear, offset = fit_pose(seen, places, kind="affine")
    if np.linalg.det(linear) < 0.05:  # no real distortion mirrors a section
        return Stage(np.eye(2), np.zeros(2))
    pose = Stage(linear, offset)
    if not bending:
        return pose
    bends = WarpBasis.from_prior(seen, _WIDTH, _MOST_MODES, 1e-4)
    return unfolded(bends.stage(bends.estimator(seen, 1e-5 * len(seen)) @ (places - pose(seen)), pose))
