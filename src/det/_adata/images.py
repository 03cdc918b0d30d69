"""Images in `uns`, laid out as scanpy and squidpy expect them.

`uns[spatial_key][library]` holds `"images"` and `"scalefactors"`; a cell at `(x, y)` is drawn on the pixel in
column `x * factor` and row `y * factor`. Given another `spatial_key`, squidpy takes only the *names* of libraries
and images from `uns[spatial_key]`, and their pixels and factors from `uns["spatial"]` whatever the key. A warped
library therefore has a name of its own and is entered in both: under its old name, squidpy would silently draw
the image that has not moved.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from det.core.runtime.limits import check_limit
from det.core.warp.grid import Grid
from det.core.warp.image import as_image

from .slots import Slots

_WARPED_FOR = "det_aligned_key"


@dataclass(frozen=True, eq=False)
class Picture:
    """Rows × columns (× channels) of `pixels`, `factor` of them to a unit of the coordinates."""

    pixels: Any
    factor: float

    @property
    def grid(self) -> Grid:
        """Where the pixels lie among the cells."""
        return Grid.regular(self.pixels.shape[:2], 1 / self.factor)


@dataclass(frozen=True, eq=False)
class Library:
    """One slide's entry in `uns`."""

    name: str
    entry: Mapping[str, Any]

    def pictures(self) -> dict[str, Picture]:
        """Each image with its scale factor."""
        images = {name: as_image(image) for name, image in self.entry["images"].items()}
        factors = {name: self._factor(name) for name in images}
        by_shape = {images[name].shape[:2]: factor for name, factor in factors.items() if factor is not None}
        for name, image in images.items():
            if image.ndim not in (2, 3) or 0 in image.shape:
                raise ValueError(
                    f"The image {name!r} of library {self.name!r} has shape {image.shape}. "
                    "Store it as rows × columns, or rows × columns × channels."
                )
            check_limit("pixels", math.prod(image.shape[:2]), f"The image {name!r} of library {self.name!r}")
        # A mask has no factor of its own: squidpy lays it over the image of its size.
        return {
            name: Picture(image, factors[name] or by_shape.get(image.shape[:2], 1.0)) for name, image in images.items()
        }

    def diameters(self) -> dict[str, float]:
        """Those of the spots and fiducials, in the coordinates' unit."""
        return {key: self._number(key) for key in self._scalefactors if "diameter" in key}

    @property
    def _scalefactors(self) -> Mapping[str, Any]:
        return self.entry.get("scalefactors") or {}

    def _factor(self, image: str) -> float | None:
        """As in squidpy, any key that contains the image's name will do. One that names just this image goes first."""
        keys = [key for key in self._scalefactors if image in key and "diameter" not in key]
        if not keys:
            return None
        key = min(keys, key=lambda key: (key != f"tissue_{image}_scalef", key != image, "scale" not in key))
        if not 0 < (factor := self._number(key)) < np.inf:
            raise ValueError(f"{key!r} of library {self.name!r} is {factor:g}. Set it to a positive number.")
        return factor

    def _number(self, key: str) -> float:
        """Converters from R store a number as an array of one."""
        value = self._scalefactors[key]
        try:
            return np.asarray(value, dtype=np.float64).item()
        except (TypeError, ValueError):
            raise ValueError(f"{key!r} of library {self.name!r} is {value!r}. Set it to one positive number.") from None


def read_libraries(adata: AnnData, spatial_key: str) -> dict[str, Library]:
    """The libraries that have images for the coordinates in `obsm[spatial_key]`."""
    place = spatial_key
    if place not in adata.uns and not differ(adata, spatial_key, "spatial"):
        place = "spatial"
    entries = adata.uns.get(place)
    if not isinstance(entries, Mapping):
        return {}
    return {
        name: Library(name, entry)
        for name, entry in entries.items()
        if isinstance(entry, Mapping) and entry.get("images") and _warped_for(entry) in (None, place)
    }


def warped_library(library: Library, key: str, pictures: Mapping[str, Picture], scale: float) -> Library:
    """`library` with the `pictures` that were warped for `obsm[key]`, and its spots' diameters times `scale`."""
    factors = {name: diameter * scale for name, diameter in library.diameters().items()}
    factors |= {f"tissue_{name}_scalef": picture.factor for name, picture in pictures.items()}
    metadata = {name: value for name, value in library.entry.get("metadata", {}).items() if name != "source_image_path"}
    entry = {
        "images": {name: picture.pixels for name, picture in pictures.items()},
        "scalefactors": factors,
        "metadata": metadata | {_WARPED_FOR: key},
    }
    return Library(f"{library.name}_{key.removeprefix('spatial_')}", entry)


def source_slots(adata: AnnData, key: str, libraries: Iterable[Library]) -> list[Slots]:
    """What makes squidpy draw the warped `libraries`, and no others, under the coordinates in `obsm[key]`."""
    own = without_warped_images(adata.uns, key).get("spatial", adata.uns.get("spatial")) or {}
    entries = {library.name: library.entry for library in libraries}
    return [Slots(uns={key: entries}, derived_from=key), Slots(uns={"spatial": {**own, **entries}})]


def target_slots(key: str, libraries: Mapping[str, Library]) -> Slots:
    """The same for a target, whose own images already fit `obsm[key]`."""
    return Slots(uns={key: {name: library.entry for name, library in libraries.items()}}, derived_from=key)


def without_warped_images(uns: Mapping[str, Any], key: str) -> dict[str, Any]:
    """The change to `uns` that takes the libraries that were warped for `key` out of `uns["spatial"]`."""
    entries = uns.get("spatial")
    if not isinstance(entries, Mapping):
        return {}
    kept = {name: entry for name, entry in entries.items() if _warped_for(entry) != key}
    return {} if len(kept) == len(entries) else {"spatial": kept or None}


def _warped_for(entry: object) -> str | None:
    metadata = entry.get("metadata") if isinstance(entry, Mapping) else None
    return metadata.get(_WARPED_FOR) if isinstance(metadata, Mapping) else None


def differ(adata: AnnData, first: str, second: str) -> bool:
    """Whether both keys hold coordinates, and not the same ones."""
    if first not in adata.obsm or second not in adata.obsm:
        return False
    return not np.array_equal(*(np.nan_to_num(np.asarray(adata.obsm[key])[:, :2]) for key in (first, second)))
