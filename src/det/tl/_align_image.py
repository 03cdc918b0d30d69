"""Align a slice to an image of it."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from anndata import AnnData

from det._adata.alignment import check_destination
from det._adata.coordinates import read_coordinates, require_anndata
from det._adata.expression import Expression
from det._adata.frames import frame_of
from det._adata.image_slice import LIBRARY, image_slice
from det._adata.images import Library, read_libraries, source_slots, warped_library
from det._adata.pieces import labelled_pieces, piece_names
from det._adata.record import Record
from det._adata.scores import read_scores
from det._adata.slots import check_writable
from det._adata.tissue import in_tissue, select_rows, shared_dimensions, warn_of_several_sections
from det._adata.writer import MovedSlice, source_update, write_results
from det.core.hints import Hints
from det.core.image.recipe import Image, register_image
from det.core.image.spots import spacing_of
from det.core.image.stain import Background
from det.core.image.survey import Survey
from det.core.pair.method import checked_points
from det.core.pair.poses import preceded_by
from det.core.runtime.checks import Seed, as_generator, check_choice, check_number
from det.core.runtime.parallel import threads
from det.core.runtime.warnings import takes_notes
from det.core.transform import Transform
from det.core.verdict.conclusion import concluded
from det.core.verdict.verdict import Verdict
from det.core.warp.grid import length_scale
from det.io._images import open_image
from det.io._images.description import ImageDescription
from det.io._landmarks import read_landmarks
from det.pp._features import own_features

logger = logging.getLogger("det")

_NUCLEAR_STAIN = re.compile(r"dapi|hoechst|draq|^dna|nucle", re.IGNORECASE)


@takes_notes
def align_image(
    adata: AnnData,
    image: Any,
    *,
    scene: int | str | None = None,
    spatial_key: str = "spatial",
    use_rep: str | None = None,
    layer: str | None = None,
    model: Literal["rigid", "similarity", "affine", "nonrigid"] = "nonrigid",
    pixel_size: float | None = None,
    scale: bool | Literal["auto"] = "auto",
    mirror: bool | Literal["auto"] = "auto",
    prealigned: bool = False,
    landmarks: Any = None,
    pose: int | None = None,
    pieces: str | Literal[False] = "auto",
    nuclei: bool | Literal["auto"] = "auto",
    nuclear_channel: int | str | None = None,
    channel_axis: int | None = None,
    background: Literal["auto", "bright", "dark"] = "auto",
    key_added: str = "spatial_aligned",
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Move cells or spots onto an H&E, DAPI or other image of their section.

    The image may be rotated, mirrored, at any resolution, and larger than memory. Where it shows the nuclei of single
    cells, each cell ends on its own. A call that fails or is interrupted changes nothing.

    Parameters
    ----------
    adata
        The slice that moves.
    image
        An array, a Dask array, a SpatialData image or a path, as :func:`det.pp.from_image` takes them.
    scene
        The number, from 0, or the name of the scan to read, if the file has several.
    spatial_key
        The `obsm` key of the coordinates.
    use_rep
        The `obsm` key of an embedding to use in place of the expression.
    layer
        The layer to read in place of `X`.
    model
        The most that the slice may change: rotate and shift, also scale, also shear, or also bend.
    pixel_size
        The width of a full-resolution pixel in the unit of the coordinates. By default it is found from the data.
        Give it if the slice covers only a small part of the image. `model="rigid"` and `scale=False` need it, and
        take the µm that the file states if it is not given.
    scale
        Whether the slice may change size against the image. `False` trusts `pixel_size` exactly.
    mirror
        Whether the image is mirrored; `"auto"` decides from the data.
    prealigned
        Refine the present position, without searching for a pose. The coordinates must be in the image's pixels,
        or in its pixels times `pixel_size`.
    landmarks
        A few pairs that correspond, as for :func:`det.tl.align`. The image's are (x, y) in full-resolution pixels.
    pose, pieces
        As for :func:`det.tl.align`. `det.pl.poses(adata)` shows the poses.
    nuclei
        Whether to finish by laying each cell on its nucleus. `"auto"` tries it for single cells, and keeps the result
        if cells that were held out land on nuclei too. `True` also warns if they do not.
    nuclear_channel
        The number or the name of the channel that shows nuclei. By default haematoxylin in brightfield; in
        fluorescence, a channel with a name such as DAPI, or else the best of the first four.
    channel_axis, background
        As for :func:`det.pp.from_image`.
    key_added
        The name under which results are stored.
    rng
        The seed. One seed gives one result, on any number of threads.
    n_jobs
        The number of threads; by default, all cores that the process may use.
    progress
        Whether to show progress bars; by default, only for long work.
    copy
        Return a changed copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. Writes:

    `obsm[key_added]`
        Each cell's (x, y) = (column, row) in the image's full-resolution pixels.
    `obs[f"{key_added}_overlap"]`
        1 where the image shows tissue under the cell, else 0.
    `obs[f"{key_added}_area_ratio"]`
        Local growth: the size of the Jacobian determinant.
    `obs[f"{key_added}_frame"]` and `obs[f"{key_added}_checksum"]`
        Which frame the coordinates are in, and a check that they are still these.
    `uns["det"][key_added]`
        The record that :func:`det.get.transform` and :func:`det.get.verdict` read. Its `diagnostics` say in
        `on_nuclei` whether the cells were laid on single nuclei.
    `uns[key_added]["image_aligned"]` and `uns["spatial"]["image_aligned"]`
        A small copy of the image, which `squidpy.pl.spatial_scatter(adata, spatial_key=key_added)` draws.

    Warns
    -----
    det.AlignmentWarning
        If the pose is doubtful, or cells are left out of the fit.

    Examples
    --------
    >>> import det
    >>> import numpy as np
    >>> from scipy.ndimage import gaussian_filter
    >>> cells = det.datasets.synthetic(n_cells=1500)[0]
    >>> pixels = (cells.obsm["spatial_true"] - cells.obsm["spatial_true"].min(0)) / 2 + 40
    >>> stain = np.zeros(np.ptp(pixels, axis=0).astype(int)[::-1] + 80)
    >>> stain[tuple(pixels.round().astype(int).T[::-1])] = 1 + cells.obs["layer"].cat.codes % 3
    >>> det.tl.align_image(cells, gaussian_filter(stain, 1.5))  # yours: "dapi.ome.tif"
    >>> bool(np.median(np.linalg.norm(cells.obsm["spatial_aligned"] - pixels, axis=1)) < 2)
    True
    """
    require_anndata(adata, "adata")
    if not copy:
        check_writable(adata, "adata")
    points = read_coordinates(adata, spatial_key, role="adata")
    check_destination(adata, adata, key_added, [spatial_key] * 2, [] if use_rep is None else [use_rep])
    check_number("pixel_size", pixel_size, above=0, optional=True)
    check_choice("nuclei", nuclei, ("auto", True, False))
    check_choice("background", background, get_args(Background))
    generator = as_generator(rng)
    clicked = read_landmarks(landmarks)
    fitted = _fitted_cells(adata, points)
    check_choice("scale", scale, ("auto", True, False))
    is_scale_free = bool(model != "rigid" if scale == "auto" else scale)  # a stated size of pixels is seldom exact

    with threads(n_jobs), _opened(image, scene, channel_axis) as opened:
        if pixel_size is None and not is_scale_free:
            pixel_size = _stated_pixel_size(opened, model, prealigned)
        to_pixels = Transform.from_matrix(np.diag([1 / (pixel_size or 1)] * 2 + [1]))
        hints = Hints.from_options(
            model=model, scale=is_scale_free, mirror=mirror, prealigned=prealigned, pose=pose,
            landmarks=None if clicked is None else (to_pixels(clicked[0][:, :2]), clicked[1][:, :2]),
            pieces=labelled_pieces(adata, pieces, fitted, "adata"),
        )  # fmt: skip
        pyramid = opened.pyramid()
        survey = Survey.from_pyramid(pyramid, background, opened.name)
        channel = _nuclear_channel(nuclear_channel, opened, len(survey.light.empty))
        features = select_rows(_features(adata, use_rep, layer, fitted, progress), fitted)
        cells = checked_points("source", to_pixels(select_rows(points[:, :2], fitted)), features)
        transform, diagnostics = register_image(
            cells, Image(pyramid, survey, channel), hints,
            nuclei=nuclei if nuclei == "auto" else bool(nuclei), rng=generator, progress=progress,
        )  # fmt: skip
        transform = to_pixels.then(transform)
        diagnostics = preceded_by(to_pixels, diagnostics) | {"scale": length_scale(transform.matrix)}
        aligned = transform.padded(points.shape[1])(points)
        on_tissue = np.zeros(len(points), np.float32)
        on_tissue[fitted] = survey.is_tissue(aligned[fitted, :2])
    (verdict,) = concluded([Verdict.from_dict(diagnostics)])
    if "nuclei_evidence" in diagnostics and not diagnostics["on_nuclei"]:
        logger.info("The cells match no single nuclei in this image, and are aligned to the tissue's pattern.")

    params = {
        "target": "image",
        "image": Path(image).name if isinstance(image, str | os.PathLike) else None,
        "image_shape": np.array(opened.shape),
        "image_microns": opened.microns,
        "scene": scene,
        "source_spatial_key": spatial_key,
        "target_spatial_key": "spatial",
        "n_dims": 2,
        "features": "separate",
        "use_rep": use_rep,
        "layer": layer,
        "model": model,
        "pixel_size": pixel_size,
        "scale": scale,
        "mirror": mirror,
        "prealigned": prealigned,
        "landmarks": clicked,
        "pose": pose,
        "pieces": pieces,
        "nuclei": nuclei,
        "rng": rng,
    }
    target = image_slice(pyramid, opened.pyramid_channels, survey)
    record = Record(
        transform, verdict, params, diagnostics, frame_of(target, "spatial"), piece_names=piece_names(diagnostics)
    )
    moved = MovedSlice(record, points, aligned, {"overlap": on_tissue})
    backdrop = source_slots(adata, key_added, [_backdrop(target, key_added, aligned[fitted, :2])])
    with threads(n_jobs):
        (result,) = write_results([source_update(adata, "adata", key_added, [moved], *backdrop)], copy=copy)
    return result if copy else None


@contextmanager
def _opened(image: Any, scene: int | str | None, channel_axis: int | None) -> Iterator[ImageDescription]:
    if isinstance(image, AnnData):
        raise TypeError(
            "image is an AnnData. Pass the image itself, whose full resolution align_image needs. To align onto a "
            "slice, such as one from det.pp.from_image, call det.tl.align(adata, other, features='separate')."
        )
    with open_image(image, scene=scene, channel_axis=channel_axis) as opened:
        yield opened


def _stated_pixel_size(image: ImageDescription, model: str, prealigned: bool) -> float:
    """For a slice that keeps its size. Cells that are `prealigned` may well be in pixels, so then none is assumed."""
    if prealigned or (width := image.square_microns()) is None:
        option, other = ("model='rigid'", "model='similarity'") if model == "rigid" else ("scale=False", "scale=True")
        raise ValueError(
            f"{option} keeps the slice's size, so it needs the size of the image's pixels. Pass pixel_size, in the "
            f"unit of the coordinates, or {other}."
        )
    logger.warning("%s has pixels of %.4g µm. If the cells are not in µm, pass pixel_size.", image.name, width)
    return width


def _fitted_cells(adata: AnnData, points: np.ndarray) -> np.ndarray:
    fitted = in_tissue(adata, points, role="adata", quiet=False)
    if (n_dims := shared_dimensions({"adata": select_rows(points, fitted)})) != 2:
        raise ValueError(
            f"adata is {n_dims}-D, and an image is flat. Pass one section, or store its x and y under a key of their "
            "own and pass that as spatial_key."
        )
    warn_of_several_sections(adata, points, fitted, "adata")
    return fitted


def _features(
    adata: AnnData, use_rep: str | None, layer: str | None, fitted: np.ndarray, progress: bool | None
) -> np.ndarray:
    if use_rep is None:
        return own_features(Expression.from_anndata(adata, layer=layer, gene_key=None, role="adata"), fitted, progress)
    if layer is not None:
        raise ValueError("use_rep replaces the expression. Pass it or layer, not both.")
    return read_scores(adata, use_rep, "adata")


def _nuclear_channel(given: int | str | None, image: ImageDescription, n_channels: int) -> int | None:
    names = list(image.pyramid_channels or ())[:n_channels]
    if given is None:
        return next((number for number, name in enumerate(names) if _NUCLEAR_STAIN.search(name)), None)
    if given in names:
        return names.index(given)
    if isinstance(given, Integral) and not isinstance(given, bool) and 0 <= int(given) < n_channels:
        return int(given)
    raise ValueError(
        f"nuclear_channel={given!r} is no channel of the image. "
        f"Pass a number from 0 to {n_channels - 1}{f', or one of {names}' if names else ''}."
    )


def _backdrop(target: AnnData, key: str, places: np.ndarray) -> Library:
    """The image's small copy, with spots as wide as leaves a gap between them."""
    pictures = read_libraries(target, "spatial")[LIBRARY].pictures()
    library = Library(LIBRARY, {"scalefactors": {"spot_diameter_fullres": 0.6 * spacing_of(places)}})
    return warped_library(library, key, pictures, 1.0)
