"""A first look at each sample: which cells take part, where they are, and which genes all samples have."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from det._adata.annotations import label_name
from det._adata.frames import FrameCheck
from det._adata.genes import NoSharedExpression, describe_mismatch, shared_genes
from det._adata.results import read_bridged
from det._adata.slice_inputs import Keys, Opened
from det._adata.slices import Slice, SliceSet
from det.core.runtime.warnings import warn
from det.core.stats.ground import on_shared_ground
from det.core.stats.places import default_side, squares_of
from det.pp._scale import Scale

logger = logging.getLogger("det")


@dataclass(frozen=True, eq=False)
class SampleCells:
    """The cells of a sample that are summed. `rows` counts its cells in the tissue, and `regions` may be empty."""

    slice: Slice
    rows: np.ndarray
    points: np.ndarray
    regions: pd.Categorical

    @classmethod
    def from_opened(cls, opened: Opened, is_matched: np.ndarray, region_key: str | None) -> "SampleCells":
        """Those that were matched, and have a region if one is asked for."""
        every = cls(opened.slice, np.arange(len(is_matched)), opened.points[opened.fitted], pd.Categorical([]))
        if region_key is None:
            return every.only(is_matched)
        regions = pd.Categorical(opened.column(region_key, "region_key")[opened.fitted])
        if not (is_used := is_matched & (regions.codes >= 0)).any():
            raise ValueError(
                f"No cell of {opened.slice.role} has a region in obs[{region_key!r}]. Pass another region_key."
            )
        return replace(every, regions=regions).only(is_used)

    def only(self, mask: np.ndarray) -> "SampleCells":
        """Some of them."""
        regions = self.regions[mask] if len(self.regions) else self.regions
        return SampleCells(self.slice, self.rows[mask], self.points[mask], regions)


@dataclass(frozen=True, eq=False)
class SurveyedSamples:
    """The samples that take part, and the genes that they share."""

    samples: list[SampleCells]
    genes: list[str]
    are_counts: bool
    frames: FrameCheck

    @classmethod
    def from_slices(cls, samples: SliceSet, keys: Keys, region_key: str | None) -> "SurveyedSamples":
        """They are opened one at a time."""
        key = keys.spatial_key
        kept = []
        namings = []
        kinds = {}
        frames = FrameCheck(key)
        for sample in samples:
            opened = Opened(sample, sample.open(), keys)
            if key not in opened.adata.obsm:
                raise KeyError(
                    f"{sample.role} has no obsm[{key!r}]. Run det.tl.align_samples on all the samples, and pass them, "
                    "or the files that it wrote. For coordinates that are in one frame already, pass their key as key=."
                )
            if not (is_matched := _is_matched(opened)).all():
                part = "a part of " * bool(is_matched.any())
                warn(f"by_place leaves out {part}{sample.role}, which matched no other. See det.get.verdict.")
            if not is_matched.any():
                continue
            expression = opened.expression()
            if (scale := Scale.from_expression(expression)).is_signed:
                layers = [name for name in opened.adata.layers if name is not None]
                raise ValueError(
                    f"{expression.matrix.name} holds scaled or corrected values, some negative, whose sums and fold "
                    f"changes mean nothing. Pass layer= with the counts{f', of {layers}' * bool(layers)}."
                )
            kept.append(SampleCells.from_opened(opened, is_matched, region_key))
            namings.append(expression.namings)
            kinds[scale.kind] = sample.role
            frames.add(sample.role, opened.adata, sample.rows)
        if not kept:
            raise ValueError("No sample matched another, so they have no places in common. See det.get.verdict.")
        if len(kinds) > 1:
            described = ", ".join(f"{role}: {kind}" for kind, role in kinds.items())
            raise ValueError(f"The samples' values are on different scales ({described}). Pass layer= with the counts.")
        if not (genes := list(shared_genes(namings))):
            raise NoSharedExpression(describe_mismatch(0, namings, [own.slice.role for own in kept]))
        if "counts" not in kinds:
            logger.warning(
                "The values are not counts but %s, which are summed on the linear scale. det.tl.compare takes such "
                "sums, and pydeseq2 does not. If a layer has the counts, pass it as layer=.",
                "log-normalised values" if "log" in kinds else "normalised values or intensities",
            )
        return cls(kept, genes, "counts" in kinds, frames)

    def default_side(self) -> float:
        """The size of places that suits the median sample."""
        return float(np.median([default_side(own.points[:, :2]) for own in self.samples]))

    def on_shared_ground(self, side: float | None) -> list[SampleCells]:
        """The samples, with the cells that count in squares of this side, or in their regions."""
        points = [own.points[:, :2] for own in self.samples]
        if side is None:
            points = _in_one_plane([own.points for own in self.samples])
            names = [label_names(own.regions.categories) for own in self.samples]
            known = pd.Index([name for own in names for name in own]).unique()
            places = [known.get_indexer(each)[own.regions.codes] for each, own in zip(names, self.samples, strict=True)]
        else:
            places = np.split(squares_of(np.vstack(points), side)[1], np.cumsum([len(own) for own in points])[:-1])
        masks = on_shared_ground(points, places)
        for own, mask in zip(self.samples, masks, strict=True):
            if not mask.any():
                warn(
                    f"by_place leaves out {own.slice.role}, which has a small part of any place. Pass a smaller size=."
                )
        share = np.concatenate(masks).mean()
        level = logging.WARNING if share < 0.5 else logging.INFO
        logger.log(level, "%.0f%% of the cells are summed: the others lie on ground that samples lack.", 100 * share)
        return [own.only(mask) for own, mask in zip(self.samples, masks, strict=True) if mask.any()]


def label_names(values: pd.Index) -> list[str]:
    """As text, so that 3 in one sample is 3.0 in another."""
    return list(map(label_name, values))


def _in_one_plane(points: list[np.ndarray]) -> list[np.ndarray]:
    """Sections in an atlas lie at their own depths, and along any two of its axes."""
    if any(own.shape[1] != 3 or not np.isfinite(own).all() for own in points):
        return [own[:, :2] for own in points]
    axes = np.linalg.eigh(sum(np.cov(own.T, ddof=0) for own in points))[1][:, 1:]
    return [own @ axes for own in points]


def _is_matched(opened: Opened) -> np.ndarray:
    """For each cell in the tissue. One animal may have several sections, which were aligned each by itself."""
    return ~opened.slice.own(read_bridged(opened.adata, opened.keys.spatial_key))[opened.fitted]
