"""Aligned slices as plots read them: the cells that are drawn, with the features that show their anatomy."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from det._adata.aligned import read_params
from det._adata.coordinates import read_coordinates
from det._adata.expression import Expression
from det._adata.frames import FrameCheck, check_frames
from det._adata.genes import NoSharedExpression
from det._adata.image_slice import is_image_slice
from det._adata.params import stored_pair
from det._adata.results import has_record, read_record, read_set_record, slices_within
from det._adata.scores import read_scores
from det._adata.slots import read_records
from det._adata.tissue import in_tissue
from det.io._anndata import read_slice
from det.io._slices import list_slices
from det.pp._basis import GeneBasis
from det.pp._features import own_features, shared_features

from ._anatomy import FeatureCloud, anatomy_colors, local_agreement
from ._backdrop import stored_picture
from ._canvas import extent
from ._cells import sample

# Beyond these, a picture of both slices as they were given would show two specks.
_MAX_SCALE_RATIO = 4
_MAX_DIAGONALS_APART = 2
_FEWEST_CELLS = 1000  # of one slice, however many there are


@dataclass(frozen=True, eq=False)
class DrawnSlice:
    """Some `rows` of the `n_cells` of a slice, their `points` in the common frame, and how its features are read."""

    name: str
    adata: AnnData
    rows: np.ndarray
    n_cells: int
    points: np.ndarray
    options: Mapping[str, Any]
    record: Mapping[str, Any] | None = None

    @classmethod
    def from_anndata(
        cls, name: str, adata: AnnData, key: str, count: int, options: Mapping[str, Any], record: Any = None
    ) -> DrawnSlice:
        """At most `count` cells of `adata`, at `obsm[key]`."""
        rows = sample(np.arange(adata.n_obs), count)
        part = adata if len(rows) == adata.n_obs else adata[rows]
        return cls(name, part, rows, adata.n_obs, read_coordinates(part, key, role=name), options, record)

    @property
    def is_guess(self) -> bool:
        """Whether it matched no other section or sample."""
        return self.record is not None and bool(self.record["diagnostics"].get("bridged"))

    @cached_property
    def tissue(self) -> np.ndarray:
        """The points, with NaN for the cells that an alignment leaves out, such as spots off the tissue."""
        return np.where(in_tissue(self.adata, self.points, role=self.name)[:, None], self.points, np.nan)

    def expression(self) -> Expression:
        """What the alignment read of `X` or a layer."""
        return Expression.from_anndata(self.adata, **self.reading, role=self.name)

    @property
    def reading(self) -> dict[str, Any]:
        """The alignment's `layer` and `gene_key`, as far as the slice still has them."""
        present = {"layer": self.adata.layers.keys(), "gene_key": self.adata.var.columns}
        return {
            name: self.options.get(name) if self.options.get(name) in own else None for name, own in present.items()
        }


@dataclass(frozen=True, eq=False)
class SlicePatterns:
    """The spatial patterns of some slices. They are `separate` if the slices have no feature in common."""

    slides: list[FeatureCloud]
    separate: bool
    in_one_frame: bool = True

    @classmethod
    def from_slices(cls, slices: Sequence[DrawnSlice], n_dims: int = 2) -> SlicePatterns | None:
        """`None` if a slice has no features."""
        params = [each.record["params"] for each in slices if each.record]
        is_separate = len(slices) == 1 or any(
            each.get("features") == "separate" or each.get("target") == "image" for each in params
        )
        for separate in dict.fromkeys([is_separate, True]):
            with suppress(NoSharedExpression):
                features = [_own_features(each) for each in slices] if separate else _shared_features(slices)
                parts = zip(slices, features, strict=True)
                return cls(
                    [FeatureCloud(each.tissue[:, :n_dims], own, not each.is_guess) for each, own in parts], separate
                )
        return None

    @classmethod
    def from_each(cls, slices: Sequence[DrawnSlice]) -> SlicePatterns | None:
        """Of slices that are in no common frame, whose colours are therefore their own."""
        anatomy = cls.from_slices(slices)
        return anatomy and replace(anatomy, in_one_frame=False)

    @cached_property
    def colors(self) -> list[np.ndarray]:
        """Each slice's cells in RGB."""
        if not self.in_one_frame:
            return [anatomy_colors([slide])[0] for slide in self.slides]
        return anatomy_colors(self.slides, separate=self.separate)

    def agreement(self, place: int, others: Sequence[int]) -> np.ndarray:
        """The local agreement of one slice with some others: pooled, unless their features are separate."""
        against = [self.slides[other] for other in others[: 1 if self.separate else None]]
        pooled = FeatureCloud(
            np.vstack([each.points for each in against]), np.vstack([each.features for each in against])
        )
        return local_agreement(self.slides[place], pooled, separate=self.separate)


def _own_features(each: DrawnSlice) -> np.ndarray:
    if each.options.get("use_rep") in each.adata.obsm:
        return read_scores(each.adata, each.options["use_rep"], each.name)
    features = own_features(each.expression())
    if not is_image_slice(each.adata):
        return features
    return features / np.where(features.std(axis=0) > 0, features.std(axis=0), 1)  # stain and texture differ in unit


def _shared_features(slices: Sequence[DrawnSlice]) -> Sequence[np.ndarray]:
    """Scores on one basis. An embedding that has been dropped since the alignment gives way to the expression."""
    if all(each.options.get("use_rep") in each.adata.obsm for each in slices):
        return [read_scores(each.adata, each.options["use_rep"], each.name) for each in slices]
    if len(slices) == 2:  # which may hold their scores
        first, second = (each.reading for each in slices)
        options: dict[str, Any] = {
            name: one if one == second[name] else (one, second[name]) for name, one in first.items()
        }
        return shared_features(slices[0].adata, slices[1].adata, **options)
    expressions = [each.expression() for each in slices]
    basis = GeneBasis.fit(expressions, n_comps=20, warn_if_few=False)
    return [basis.project(expression) for expression in expressions]


def find_target(adata_src: AnnData, adata_tgt: Any, key: str) -> tuple[AnnData, str, str]:
    """The target as a slice, and the keys of where it lay before and lies after.

    After :func:`det.tl.align_image`, the source's own small copy of the image stands in for whatever was passed.
    """
    params = read_record(adata_src, key)["params"]
    if params.get("target") == "image":
        from det.pp._from_image import from_image

        if (picture := stored_picture(adata_src, key, enough=np.inf)) is None:
            raise KeyError(f"The image in uns[{key!r}] is gone. Run det.tl.align_image again.")
        return from_image(picture.pixels, pixel_size=1 / picture.factor), "spatial", "spatial"
    if not isinstance(adata_tgt, AnnData):
        given = "is missing" if adata_tgt is None else f"is a {type(adata_tgt).__name__}"
        raise TypeError(f"adata_tgt {given}. Pass the AnnData onto which the source was aligned, after the source.")
    # A target that was itself moved, as in a stack, is elsewhere afterwards.
    was_moved = has_record(adata_tgt, key) and adata_tgt is not adata_src and params["target_spatial_key"] != key
    check_frames({"adata_src": adata_src, "adata_tgt": adata_tgt}, key)
    return adata_tgt, params["target_spatial_key"], key if was_moved else params["target_spatial_key"]


def read_pair(adata_src: AnnData, adata_tgt: AnnData, key: str, target_key: str, count: int) -> list[DrawnSlice]:
    """The target at `obsm[target_key]`, and then the source, with at most `count` cells each."""
    record = read_record(adata_src, key)
    options = {name: stored_pair(record["params"].get(name)) for name in ("use_rep", "layer", "gene_key")}
    source, target = (
        {name: value[side] if isinstance(value, tuple) else value for name, value in options.items()} for side in (0, 1)
    )
    return [
        DrawnSlice.from_anndata("adata_tgt", adata_tgt, target_key, count, target),
        DrawnSlice.from_anndata("adata_src", adata_src, key, count, source, record),
    ]


def open_all(adatas: Any, library_key: str | None = None) -> Iterator[tuple[AnnData, bool, int]]:
    """Each object or file in turn, whether it was read from a file, and how many there are."""
    if isinstance(adatas, AnnData):
        yield adatas, False, 1
    elif isinstance(adatas, str | os.PathLike):
        yield read_slice(Path(adatas).expanduser()), True, 1
    else:
        slices = list_slices(adatas, library_key)
        for member in slices:
            yield member.open(), member.is_on_disk, len(slices)


def read_series(adatas: Any, key: str, total: int, library_key: str | None = None) -> tuple[list[DrawnSlice], Any]:
    """The sections or samples that were aligned together, with about `total` cells in all; and their common record."""
    slices: list[DrawnSlice] = []
    frames = FrameCheck(key)
    record = None
    for adata, from_file, n_objects in open_all(adatas, library_key):
        record = read_set_record(adata, key)
        if record is None and read_params(adata, key).get("kind") != "atlas":
            raise KeyError(
                f"There is no stack or cohort in uns['det'][{key!r}]. Run det.tl.align_stack or det.tl.align_samples, "
                "or pass their key_added."
            )
        within = {name: rows for name, rows in slices_within(adata, key).items() if len(rows)}
        count = max(total // (n_objects * max(len(within), 1)), _FEWEST_CELLS)
        # Without the column that names its sections, one AnnData is drawn as a whole.
        whole = next((each["name"] for each in read_records(adata)[key].get("libraries", {}).values()), None)
        for library, rows in within.items() or [(whole, np.arange(adata.n_obs))]:
            own = read_record(adata, key, library=library)
            name = str(own.get("name", len(slices)))
            drawn = sample(rows, count)
            part = adata if len(drawn) == adata.n_obs else adata[drawn]
            part = part.copy() if from_file and n_objects > 1 and part.is_view else part  # which frees the rest
            points = read_coordinates(part, key, role=f"section {name!r}")
            slices.append(DrawnSlice(name, part, drawn, len(rows), points, own["params"], own))
            frames.add(f"section {name!r}", adata, rows)
    frames.warn_if_apart()
    if record is not None:
        places = {str(name): place for place, name in enumerate(record["sections"]["name"])}
        slices.sort(key=lambda each: places.get(each.name, -1))
    return slices, record


def within_sight(source: np.ndarray, target: np.ndarray, scale: float) -> tuple[float, np.ndarray, list[str]]:
    """A factor and a shift for the source as it was given, if other units or a far origin would leave nothing to see.

    The note says what they do.
    """
    source_box = extent(source)
    target_box = extent(target)
    centre = source_box.mean(axis=0)
    middle = target_box.mean(axis=0)
    if not 1 / _MAX_SCALE_RATIO <= scale <= _MAX_SCALE_RATIO:
        factor = np.format_float_positional(scale, precision=3, fractional=False, trim="-")
        return scale, middle - scale * centre, [f"source centred on the target and scaled by {factor}"]
    diagonal = max(np.linalg.norm(box[1] - box[0]) for box in (source_box, target_box))
    if np.linalg.norm(centre - middle) > _MAX_DIAGONALS_APART * diagonal:
        return 1.0, middle - centre, ["source centred on the target"]
    return 1.0, np.zeros_like(centre), []
