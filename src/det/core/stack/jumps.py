"""A check of the result for changes of size that no organ has.

An organ can grow fast from its tip and fall as fast to the other, but its growth slows all the while, or speeds up
gently. Sections in other units make it speed up at once, on one side of the join or the other.
"""

from collections.abc import Mapping

import numpy as np

from .pairs import Edge

_JUMP, _STEADY = np.log(1.22), np.log(1.12)  # logarithms of ratios of length


def jumps_in_size(growths: Mapping[Edge, float], z: np.ndarray) -> list[Edge]:
    """The pairs that span such a jump and show it.

    `growths` has the logarithm of each pair's ratio of the target's size to the source's, and `z` is in usual gaps.
    """
    gaps = np.maximum(np.abs(np.diff(z)), 1)
    rates = np.array([-growths.get((k + 1, k), np.nan) for k in range(len(gaps))]) / gaps
    is_sudden = np.pad(np.diff(rates) > _JUMP, 1)
    is_large = np.abs(rates) > _JUMP
    is_jump = (is_sudden[:-1] | is_sudden[1:]) & is_large
    # Where two units take turns, the outermost jumps pass for tips, but each undoes a sure one.
    signs = np.pad(np.sign(rates) * is_jump, 1)
    is_jump |= is_large & ((signs[:-2] * rates < 0) | (signs[2:] * rates < 0))
    found = set()
    for k in np.flatnonzero(is_jump):
        # One pair alone may have followed a look-alike patch. A pair across two opposite jumps sees neither.
        across = {(source, target) for source, target in growths if target <= k < source}
        large = {edge for edge in across if abs(growths[edge]) > _STEADY}
        if len(across) > 1 and all(is_jump[target:source].sum() > 1 for source, target in across - large):
            found |= large
    return sorted(found)
