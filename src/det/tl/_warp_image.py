"""Move a slice's images into the target's frame."""

import logging
import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
from anndata import AnnData

from det._adata.aligned import read_params
from det._adata.coordinates import read_coordinates, require_anndata
from det._adata.images import Library, Picture, differ, read_libraries, source_slots, target_slots, warped_library
from det._adata.results import CUT_OUT, has_record, read_record, read_transform, slices_within, with_cells
from det._adata.slots import check_writable, copy_of, write_slots
from det.core.runtime.parallel import threads
from det.core.runtime.warnings import warn
from det.core.warp.grid import Grid, Warp, length_scale
from det.core.warp.image import is_mask, resample

logger = logging.getLogger("det")


def warp_image(
    adata_src: AnnData,
    adata_tgt: AnnData | None = None,
    *,
    key: str = "spatial_aligned",
    library_id: str | None = None,
    scale_factor: float | Mapping[str, float] | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | tuple[AnnData, AnnData] | None:
    """Put the source's images into the target's frame, where squidpy finds them.

    Afterwards `squidpy.pl.spatial_scatter(adata_src, spatial_key="spatial_aligned")` draws the aligned cells over the
    warped image. A plot in the source's own frame then needs `library_id=`, since there are two libraries.

    Parameters
    ----------
    adata_src
        The slice that was moved, with images in `uns["spatial"]` as the readers of scanpy and squidpy store them.
    adata_tgt
        The target. Where it has an image of the same name and a like resolution, the warped one gets its scale
        factor and size, so that the two can be compared pixel by pixel. It is larger only if cells lie beyond.
    key
        The `key_added` of the alignment.
    library_id
        The source's library, if it has several. In a stack that is one AnnData, each library that has a section's
        name is warped by that section's transform, and this picks one of them.
    scale_factor
        The result's pixels to a unit of the target's coordinates: one number, or one for each image's name.
        By default the target's, or else the one that keeps the image's resolution.
    n_jobs
        The number of threads; by default all cores.
    copy
        Return changed copies of the slices that were given, and leave those as they are.

    Returns
    -------
    `None`, or the copies. These slots are written:

    `adata_src.uns[key]["<library>_aligned"]`
        The warped `"images"`, and `"scalefactors"` with the spots' diameter in the target's units.
    `adata_src.uns["spatial"]["<library>_aligned"]`
        The same entry, beside the original library: squidpy reads pixels only from there.
    `adata_tgt.uns[key]`
        The target's own libraries, if it has any and has not moved. A section of a stack needs a call of its own.

    Examples
    --------
    >>> import numpy as np, det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> src.uns["spatial"] = {"slide": {"images": {"hires": np.zeros((600, 600, 3), np.uint8)}}}
    >>> det.tl.align(src, tgt)
    >>> det.tl.warp_image(src, tgt)
    >>> list(src.uns["spatial_aligned"])
    ['slide_aligned']
    """
    require_anndata(adata_src, "adata_src")
    sections = slices_within(adata_src, key)
    params = read_record(adata_src, key, library=next(iter(sections), None))["params"]
    chosen = _choose_libraries(adata_src, params["source_spatial_key"], library_id, sections)
    target_key = params["target_spatial_key"]
    target_libraries = {}
    if adata_tgt is not None:
        require_anndata(adata_tgt, "adata_tgt")
        if _has_moved(adata_tgt, key):
            target_key = key  # only its warped images fit it
        target_libraries = read_libraries(adata_tgt, target_key)
    models = next(iter(target_libraries.values())).pictures() if len(target_libraries) == 1 else {}
    slices = [adata_src] if adata_tgt is None else [adata_src, adata_tgt]
    if not copy:
        for adata, role in zip(slices, ("adata_src", "adata_tgt"), strict=False):
            check_writable(adata, role)

    aligned = read_coordinates(adata_src, key, role="adata_src")[:, :2]
    results = []
    n_hidden = 0
    for section, library in chosen.items():
        warp = Warp(read_transform(adata_src, key, library=section), 2)
        cells = aligned if section is None else aligned[sections[section]]
        cells = cells[np.isfinite(cells).all(axis=1)]
        with threads(n_jobs):
            warped = _warp_pictures(library.pictures(), warp, cells, models, scale_factor)
        results.append(warped_library(library, key, warped, length_scale(warp.matrix)))
        n_hidden += int((cells < -0.5 / min(picture.factor for picture in warped.values())).any(axis=1).sum())
    if n_hidden:
        warn(
            f"{n_hidden:,} aligned cells have negative coordinates, where squidpy can draw no image, so the warped "
            "image is cut off there. Shift the target's coordinates to be positive and align again, or use "
            "Transform.warp_image, which takes an output_origin."
        )

    if copy:
        slices = [copy_of(adata) for adata in slices]
    # The object's other slices keep the images that earlier calls warped.
    holds_several = len(with_cells(sections)) > 1
    earlier = read_libraries(adata_src, key) if holds_several and key in adata_src.uns else {}
    writes = [(slices[0], slots) for slots in source_slots(adata_src, key, [*earlier.values(), *results])]
    if target_libraries and target_key != key and adata_tgt is not adata_src:
        writes.append((slices[1], target_slots(key, target_libraries)))
    write_slots(*writes)
    for library, result in zip(chosen.values(), results, strict=True):
        logger.info("Warped the images of %r into the library %r.", library.name, result.name)
    if not copy:
        return None
    return slices[0] if adata_tgt is None else (slices[0], slices[1])


def _has_moved(adata: AnnData, key: str) -> bool:
    """As every slice of a stack or a cohort has, except its reference."""
    return has_record(adata, key) and differ(adata, key, read_params(adata, key).get("source_spatial_key", "spatial"))


def _choose_libraries(
    adata: AnnData, spatial_key: str, library_id: str | None, sections: Mapping[str, np.ndarray]
) -> dict[str | None, Library]:
    """For each of the object's `sections` whose images are wanted, or else for `None`, its library."""
    libraries = read_libraries(adata, spatial_key)
    if not libraries:
        raise KeyError(
            f"adata_src has no image for obsm[{spatial_key!r}]. Store one as uns[{spatial_key!r}] = {{'slide': "
            "{'images': {'hires': image}, 'scalefactors': {'tissue_hires_scalef': pixels_per_unit}}}, "
            "or warp an array with det.get.transform(adata_src).warp_image(image)."
        )
    if library_id is not None and library_id not in libraries:
        raise KeyError(f"adata_src has no images under library_id={library_id!r}. Pass one of {list(libraries)}.")
    wanted = libraries if library_id is None else {library_id: libraries[library_id]}
    present = with_cells(sections)
    if named := [name for name in present if name in wanted]:
        return {name: wanted[name] for name in named}
    if len(present) > 1 or wanted.keys() <= sections.keys():
        raise ValueError(
            f"Of the libraries {list(wanted)}, none has the name of a section in adata_src, {present}, so whose "
            f"transform fits them is unknown. Name each library as its section, or {CUT_OUT}."
        )
    if len(wanted) > 1:
        raise ValueError(f"adata_src has the libraries {list(libraries)}. Pass the one to warp as library_id.")
    return {None: next(iter(wanted.values()))}


def _warp_pictures(
    pictures: Mapping[str, Picture],
    warp: Warp,
    cells: np.ndarray,
    models: Mapping[str, Picture],
    scale_factor: float | Mapping[str, float] | None,
) -> dict[str, Picture]:
    factors = _checked_factors(scale_factor, list(pictures))
    warped = {}
    # Images that shared their pixels, as a mask does with its picture, go on sharing them.
    grids: dict[tuple[object, ...], Grid] = {}
    for name in sorted(pictures, key=lambda name: (name not in factors, name not in models)):
        picture = pictures[name]
        kind = (picture.grid.shape, picture.factor)
        if name in factors or kind not in grids:
            grids[kind] = _output_grid(picture, warp, cells, models.get(name), factors.get(name))
        warped[name] = _warp_picture(picture, warp, grids[kind])
    return {name: warped[name] for name in pictures}


def _checked_factors(given: float | Mapping[str, float] | None, names: list[str]) -> dict[str, float]:
    if given is None:
        return {}
    factors = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if unknown := [name for name in factors if name not in names]:
        raise KeyError(f"scale_factor names {unknown}, but the library's images are {names}. Use those names.")
    if not all(isinstance(factor, Real) and 0 < float(factor) < math.inf for factor in factors.values()):
        raise ValueError(f"scale_factor={given!r} must be positive: the pixels to a unit of the target's coordinates.")
    return factors


def _output_grid(picture: Picture, warp: Warp, cells: np.ndarray, model: Picture | None, factor: float | None) -> Grid:
    """Pixels from the origin of the target's coordinates on, since squidpy knows of no offset."""
    lossless = picture.factor / length_scale(warp.matrix)
    if factor is None and model is not None and 0.5 <= model.factor / lossless <= 2:
        factor = model.factor
        size = np.array(model.pixels.shape[1::-1])
        needed = np.ceil(cells.max(axis=0, initial=0) * factor + 0.5)
        whole = np.ceil(picture.grid.bounds(warp)[1] * factor + 0.5)
        size = np.where(needed > size, np.maximum(size, np.minimum(whole, 1.05 * needed)), size)
    else:
        factor = factor or lossless
        size = np.ceil(picture.grid.bounds(warp)[1] * factor + 0.499)
    if size.min() < 1:
        raise ValueError(
            "The warped image lies wholly at negative coordinates, where squidpy can draw none. Shift the target's "
            "coordinates to be positive and align again, or use Transform.warp_image, which takes an output_origin."
        )
    return Grid.regular((int(size[1]), int(size[0])), 1 / factor)


def _warp_picture(picture: Picture, warp: Warp, grid: Grid) -> Picture:
    fix = (
        "It must start at the origin of the target's coordinates. Pass a smaller scale_factor, "
        "or subtract any large offset from those coordinates and align again."
    )
    pixels = resample(warp, picture.pixels, picture.grid, grid, fill_value=_background(picture), fix=fix)
    return Picture(pixels, float(1 / grid.matrix[0, 0]))


def _background(picture: Picture) -> np.ndarray:
    """The colour of the image's margin, so that a bright-field image gets no black corners; 0 for a mask."""
    pixels = picture.pixels
    if is_mask(pixels.dtype, math.prod(pixels.shape[2:])):
        return np.zeros((), pixels.dtype)
    margin = np.concatenate([np.asarray(side) for side in (pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1])])
    return np.sort(margin, axis=0)[len(margin) // 2]
