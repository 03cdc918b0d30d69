"""Which pixels of an image show tissue, as against glass, fiducials, borders and dust.

Lengths are shares of the image's longer side, since the size of its pixels is seldom known.
"""

import numpy as np
from scipy import ndimage

from .stain import contrast

# A Visium image's fiducials are 1% of it wide, and the frame that they form 5%.
_DOT = 0.007
_FRAME = 0.02
_SHARP = 0.016  # the fine detail, in optical density, of what is in focus
_PALE = 0.06  # the least optical density of stain
# The gaps between single fluorescent cells that are still tissue.
_GAP = 0.15


def tissue_mask(stain: np.ndarray, *, is_brightfield: bool) -> np.ndarray:
    """The tissue in rows × columns × channels of `stain`, which should be some 600 pixels across."""
    amount = stain.mean(2)
    side = max(stain.shape[:2])
    if _is_noise(amount):
        return np.zeros(amount.shape, bool)
    mask = _on_glass(stain, side) if is_brightfield else _in_the_dark(amount, side)
    pieces, _ = ndimage.label(mask)
    areas = np.bincount(pieces[mask], minlength=1)
    totals = np.bincount(pieces[mask], amount[mask], minlength=1)
    main = totals.argmax()
    is_large = areas >= max(0.02 * areas[main], (0.025 * side) ** 2)
    # Dirty glass is far paler than the tissue.
    is_stained = (totals * areas[main] >= 0.35 * totals[main] * areas) | (2 * areas >= areas[main])
    return mask & (is_large & is_stained)[pieces]


def _is_noise(amount: np.ndarray) -> bool:
    """Whether averaging 81 pixels leaves hardly more than the ninth that is left of white noise."""
    return bool(ndimage.uniform_filter(amount, 9, mode="wrap").std() <= 0.14 * amount.std())


def _on_glass(stain: np.ndarray, side: int) -> np.ndarray:
    """Tissue is solid stain with a sharp edge or, like lung, a wide area of fine detail."""
    inside = ~_dark_border(stain.min(2))
    amount = stain.mean(2)
    if not inside.any():
        return inside
    # Haze from the stain, and the array's marks under the slide, are as dark as pale tissue but out of focus.
    detail = np.sqrt(ndimage.uniform_filter(contrast(amount, 1.0), 3).clip(0))
    detailed = inside & (detail > max(_SHARP, min(2 * np.percentile(detail[inside], 5), 2 * _SHARP)))
    stained = inside & (amount > np.clip(0.3 * np.percentile(amount[inside], 95), _PALE, 0.25))
    solid = _opened(stained, _DOT * side)
    pieces, n_pieces = ndimage.label(solid)
    rim = solid & ~ndimage.binary_erosion(solid, border_value=1)
    is_sharp = np.bincount(pieces[rim], np.where(detailed[rim], 1, -1), n_pieces + 1) >= 0
    is_coloured = np.bincount(pieces[solid], np.ptp(stain[solid], axis=1) - 0.7 * amount[solid], n_pieces + 1) > 0
    solid &= (is_sharp | is_coloured)[pieces]
    # Within the tissue, what is pale but not clear is no haze: white matter, or loose stroma.
    solid |= _opened(ndimage.binary_fill_holes(solid) & inside & (amount > _PALE), _DOT * side)

    # Dust and scratches are detail too, but sparse and faint.
    septa = detailed & ~_fiducials(amount, solid, side)
    porous = solid | (ndimage.gaussian_filter(septa.astype(np.float32), _DOT * side) > 0.5)
    porous = _opened(porous, min(_FRAME * side, 0.5 * _depth(porous).max()))
    if (porous & ~_dilated(solid, _FRAME * side)).sum() > 0.5 * porous.sum():
        # Where most of the tissue is porous, what hangs on it is tissue too: wide alveoli, and the walls of airways.
        walls = ndimage.gaussian_filter((septa & (amount > 0.03)).astype(np.float32), _DOT * side) > 0.2
        return (ndimage.binary_propagation(porous, mask=porous | walls) | solid) & inside
    return (_eroded(porous, 3) | solid) & inside


def _fiducials(amount: np.ndarray, solid: np.ndarray, side: int) -> np.ndarray:
    """Where the glass has many separate discs or rings of one size."""
    marks = (amount - ndimage.minimum_filter(amount, int(4 * _DOT * side) + 3) > 0.1) & ~solid
    pieces, n_pieces = ndimage.label(marks)
    boxes = np.array([[each.stop - each.start for each in box] for box in ndimage.find_objects(pieces)]).reshape(-1, 2)
    width = boxes.mean(1)
    area = np.bincount(pieces.ravel())[1:]
    is_dot = (np.ptp(boxes, axis=1) <= 0.25 * width) & (area > 0.55 * width**2)
    is_dot &= (width > max(0.8 * _DOT * side, 3)) & (width < 2.5 * _DOT * side)
    if n_pieces < 100 or is_dot.sum() < 100:
        return np.zeros(amount.shape, bool)
    dots = np.r_[False, is_dot][pieces]
    share = ndimage.uniform_filter(2.0 * dots - marks, int(1.5 * _FRAME * side) + 1)
    return _dilated(dots & (share > 0), _DOT * side)


def _dark_border(darkness: np.ndarray) -> np.ndarray:
    """What lets through little of any colour and runs along the image's edge, with its blurred fringe."""
    pieces, _ = ndimage.label(darkness > 1.2)
    edge = np.concatenate([pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1]])
    is_border = np.bincount(edge, minlength=pieces.max() + 1) > 0.05 * len(edge)
    return _dilated(is_border[pieces] & (pieces > 0), 7)


def _in_the_dark(amount: np.ndarray, side: int) -> np.ndarray:
    """Only some of a tissue's cells may shine, so it is all that lies between the faintest signals."""
    smooth = ndimage.gaussian_filter(amount, 1.0)
    low, typical, high = np.percentile(smooth, [2, 16, 99.9])
    signal = smooth > min(typical + 3 * (typical - low), high / 3) + 0.03 * high
    clusters, _ = ndimage.label(_dilated(signal, 2 * _FRAME * side))
    signal &= (np.bincount(clusters[signal], minlength=1) >= 0.005 * signal.sum())[clusters]  # without lone specks
    return ndimage.binary_fill_holes(_opened(_closed(signal, _GAP * side), _DOT * side))


def _depth(mask: np.ndarray) -> np.ndarray:
    """Each pixel's distance to the nearest one outside `mask`."""
    return np.full(mask.shape, np.inf) if mask.all() else ndimage.distance_transform_edt(mask)


def _eroded(mask: np.ndarray, radius: float) -> np.ndarray:
    return _depth(mask) > radius


def _dilated(mask: np.ndarray, radius: float) -> np.ndarray:
    return ~_eroded(~mask, radius)


def _opened(mask: np.ndarray, radius: float) -> np.ndarray:
    """Without what is too thin for a disc of `radius`. The image's edge does not thicken what touches it."""
    return _dilated(_eroded(np.pad(mask, 1), radius), radius + 1)[1:-1, 1:-1] & mask


def _closed(mask: np.ndarray, radius: float) -> np.ndarray:
    margin = int(radius) + 1
    return _eroded(_dilated(np.pad(mask, margin), radius), radius)[margin:-margin, margin:-margin]
