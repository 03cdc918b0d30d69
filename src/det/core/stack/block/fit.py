"""One smooth map for each section, which lays it on its face and keeps it by its neighbours.

Pairs know well how sections lie on each other, but not how the organ runs through the block. So the maps may drift
along z, and change abruptly only by as much as the pairs are rough.

A map is a matrix of two rows, which multiplies a point's *terms*: x, y, 1, and the values of a few smooth bends.
Lengths are in usual radii.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, expm
from scipy.sparse.linalg import spsolve

from det.core.deform.basis import WarpBasis, allowed_motions
from det.core.freedom import Freedom
from det.core.geometry.pose import scale_of
from det.core.transform.stage import Stage
from det.core.transform.unfold import unfolded

from .joins import Joins
from .loss import N_AT_THE_RIM, N_INSIDE, even_weights_of, weights_of
from .shapes import HEADINGS, Face, Rim, centre_of

_WIDTH = 0.6
_N_BENDS = 16
_LENIENCIES = (8, 8, 4, 4, 2, 2, 1.4, 1.4, 1, 1, 1, 1, None, None, None, None)  # one for each step; None weighs evenly
_LONGEST_STEP = 0.3
# Only the tissue in a face's bays shows how the middle is bent. It counts more once the rim fits, but no sooner, or the
# beads of a thin wall would each settle on their neighbour's place.
_N_INSIDE_AT_LAST = 72
# Standard deviations.
_USUAL_STRAIN = 0.2
_USUAL_BEND = 0.05
_USUAL_SLANT, _USUAL_TWIST = 0.3, 0.005  # for each gap
_USUAL_KINK = 1.5  # times the slack


def fit_stages(
    rims: Sequence[Rim], faces: Mapping[int, Face], poses: np.ndarray, joins: Joins, cuts: np.ndarray, freedom: Freedom
) -> list[Stage]:
    """Improve on the homogeneous `poses`. The joins that `cuts` marks bind nothing."""
    terms = _terms(rims, bending=freedom.model == "nonrigid")
    n_bends = len(terms) - 3
    described = {k: replace(rims[k], corners=terms(rims[k].corners), sites=terms(rims[k].sites)) for k in faces}
    maps = start = np.pad(poses[:, :2], [(0, 0), (0, 0), (0, n_bends)])
    together = _bonds(rims, joins, cuts, n_bends)
    held = np.tile(np.r_[[_USUAL_STRAIN**-2] * 2, 1e-6, [_USUAL_BEND**-2] * n_bends], 2 * len(rims))
    for leniency in _LENIENCIES:
        blocks = np.zeros((len(maps), start[0].size, start[0].size))
        sides = np.zeros((len(maps), start[0].size))
        for k, face in faces.items():
            blocks[k], sides[k] = _on_face(described[k], face, maps[k], leniency)
        system = _diagonal(blocks) + together + sp.diags_array(held)
        rhs = sides.ravel() - together @ maps.ravel() - held * (maps - start).ravel()
        maps = _stepped(maps, system, rhs, allowed_motions(freedom))
    return [unfolded(terms.stage(own.T)) for own in maps]


def _terms(rims: Sequence[Rim], *, bending: bool) -> WarpBasis:
    pooled = np.vstack([rim.sites for rim in rims])
    bends = WarpBasis.from_prior(pooled[:: 1 + len(pooled) // 2000], _WIDTH, _N_BENDS, 1e-3)
    basis = (bends if bending else bends[:0]).with_affine()
    return basis[np.r_[1, 2, 0, 3 : len(basis)]]  # in the order of a homogeneous matrix


def _on_face(rim: Rim, face: Face, matrix: np.ndarray, leniency: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations for a change of the matrix's entries. The rim has its points' terms."""
    reaches = rim.corners @ matrix.T @ HEADINGS.T
    misses = (reaches.max(0) + rim.margin * scale_of(matrix[:, :2]) - face.reach) / face.tolerance
    weights = N_AT_THE_RIM * face.shares * (weights_of(misses / leniency) if leniency else even_weights_of(misses))

    moves = face.way_in(rim.sites @ matrix.T) / face.tolerance
    is_outside = moves.any(1)
    distances = np.linalg.norm(moves[is_outside], axis=1)
    n_inside = N_INSIDE if leniency else _N_INSIDE_AT_LAST
    weights = np.r_[weights, n_inside / len(rim.sites) * weights_of(distances / (leniency or 1))]

    points = np.vstack([rim.corners[reaches.argmax(0)], rim.sites[is_outside]])
    outwards = np.vstack([HEADINGS, -moves[is_outside] / distances[:, None]])
    design = (outwards[:, :, None] * points[:, None]).reshape(len(points), -1) / face.tolerance
    return design.T * weights @ design, -design.T * weights @ np.r_[misses, distances]


def _stepped(maps: np.ndarray, system: sp.sparray, rhs: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """After a step of Gauss and Newton along the allowed `motions`, which keeps a rigid map rigid, and the bends."""
    n_maps, _, n_terms = maps.shape
    whole = np.concatenate([maps, np.tile(np.eye(n_terms)[2], (n_maps, 1, 1))], axis=1)
    of_bends = np.eye(2 * n_terms)[np.tile(np.arange(n_terms) >= 3, 2)]
    effects = _diagonal([np.vstack([(motions @ own).reshape(len(motions), -1), of_bends]).T for own in whole])
    step = spsolve(sp.csc_array(effects.T @ system @ effects), effects.T @ rhs).reshape(n_maps, -1)
    step /= np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)
    generators = np.pad(np.tensordot(step[:, : len(motions)], motions, 1), [(0, 0), (0, 1), (0, 0)])
    return (expm(generators) @ whole)[:, :2] + (step[:, len(motions) :] @ of_bends).reshape(maps.shape)


def _bonds(rims: Sequence[Rim], joins: Joins, cuts: np.ndarray, n_bends: int) -> sp.sparray:
    """The precision of all the maps' entries: of their steps from section to section, and of the kinks in those."""
    reaches = np.array([rim.reach for rim in rims])
    gaps = joins.gaps
    slack = np.where(cuts, np.inf, joins.slack)
    centres = np.c_[centre_of(reaches), np.ones(len(rims))]

    def precision(differences: sp.sparray, places: np.ndarray, strains: np.ndarray, shifts: np.ndarray) -> sp.sparray:
        of_rows = [
            block_diag(np.diag([1, 1, 0]) / strain**2 + np.outer(place, place) / shift**2, np.eye(n_bends) / strain**2)
            for place, strain, shift in zip(places, strains, shifts, strict=True)
        ]
        of_entries = sp.kron(differences, sp.eye_array(2 * (3 + n_bends)), format="csr")
        return of_entries.T @ _diagonal(np.repeat(of_rows, 2, axis=0)) @ of_entries

    steps = sp.eye_array(len(gaps), len(rims), k=1, format="csr") - sp.eye_array(len(gaps), len(rims))
    between = (centres[:-1] + centres[1:]) / 2
    total = precision(steps, between, np.hypot(slack, _USUAL_TWIST * gaps), np.hypot(slack, _USUAL_SLANT * gaps))
    if len(rims) > 2:
        slopes = sp.diags_array(1 / gaps) @ steps
        spans = 2 / (1 / gaps[:-1] + 1 / gaps[1:])
        kinks = _USUAL_KINK * np.maximum(slack[:-1], slack[1:])
        bent = sp.diags_array(spans) @ (slopes[1:] - slopes[:-1])
        total += precision(bent, centres[1:-1], kinks, kinks * reaches[1:-1].mean(1))
    return total


def _diagonal(blocks: Sequence[np.ndarray] | np.ndarray) -> sp.sparray:
    return sp.block_diag([sp.coo_array(block) for block in blocks], format="csr")
