"""Features for an atlas that has no genes: a vector for each region, alike for regions that may look alike."""

import re
import zlib
from collections.abc import Iterable
from functools import cache

import numpy as np

from .grid import N_FEATURES
from .volume import Atlas

_OWN_WEIGHT = 0.5
_FAMILY_WEIGHT = 1.5
_NAME_WEIGHT = 0.7


def region_vectors(atlas: Atlas) -> np.ndarray:
    """A row for each of `atlas.ids`, with columns of about unit variance.

    Each trait of a region adds a random vector: its id, its ancestors, its colour, and the words of its name. So
    "layer 4" is alike in all areas of the cortex, although the hierarchy keeps those far apart.
    """
    ids = atlas.ids.tolist()
    words = [re.findall(r"[^\s,]+", atlas.names.get(region, "").lower()) for region in ids]
    parts = [
        _OWN_WEIGHT * _sums([f"region {region}"] for region in ids),
        _FAMILY_WEIGHT * _sums([f"region {ancestor}" for ancestor in atlas.lineage(region)[:-1]] for region in ids),
        _FAMILY_WEIGHT * _sums([f"colour {atlas.colors[region]}"] if region in atlas.colors else [] for region in ids),
        _NAME_WEIGHT * _sums(words),
        _NAME_WEIGHT * _sums([" ".join(own[-2:])] if own else [] for own in words),
    ]
    colors = np.array([atlas.colors.get(region, (0, 0, 0)) for region in ids], float)
    colors -= colors.mean(0)
    parts.append(_FAMILY_WEIGHT * colors / (np.sqrt(colors.var(0).sum()) or 1) @ [_random(name) for name in "rgb"])
    vectors = np.sum(parts, axis=0)
    vectors -= vectors.mean(0)
    return (vectors / (vectors.std() or 1)).astype(np.float32)


def _sums(traits: Iterable[list[str]]) -> np.ndarray:
    return np.array([sum(map(_random, own), np.zeros(N_FEATURES)) / np.sqrt(len(own) or 1) for own in traits])


@cache
def _random(trait: str) -> np.ndarray:
    """Fixed by the trait, so that an atlas's features are the same in every call."""
    return np.random.default_rng(zlib.crc32(trait.encode())).normal(size=N_FEATURES)
