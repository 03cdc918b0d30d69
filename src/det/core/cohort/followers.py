"""Which samples follow which by their landmarks, so that each is placed after those that it follows."""

from collections.abc import Collection, Mapping, Sequence

from det.core.series_hints import Pair


def partners_of(pairs: Collection[Pair], start: int) -> dict[int, list[int]]:
    """For each sample that follows any, those samples. Each entry comes after its partners'.

    Landmarks move their source. Only where that holds the frame, or in a ring of pairs, do they move their target.
    """
    placed = [start]
    waiting = sorted({k for pair in pairs for k in pair} - {start})
    while waiting:
        ready = [k for k in waiting if all(target in placed for source, target in pairs if source == k)]
        placed.append((ready or waiting)[0])
        waiting.remove(placed[-1])
    partners = {
        k: [other for other in placed[:place] if (k, other) in pairs or (other, k) in pairs]
        for place, k in enumerate(placed)
    }
    return {k: own for k, own in partners.items() if own}


def in_waves(samples: Sequence[int], partners: Mapping[int, Sequence[int]]) -> list[list[int]]:
    """The samples in groups that can each be registered at once."""
    depths: dict[int, int] = {}
    for k, own in partners.items():
        depths[k] = max((depths.get(other, 0) + 1 for other in own if other in samples), default=0)
    levels = sorted({depths.get(k, 0) for k in samples})
    return [[k for k in samples if depths.get(k, 0) == level] for level in levels]
