"""Make a slice of an image."""

from typing import Any, Literal, get_args

from anndata import AnnData

from det._adata.image_slice import image_slice
from det.core.image.stain import Background
from det.core.image.survey import N_POINTS, Survey
from det.core.runtime.checks import check_choice, check_count, check_number
from det.core.runtime.parallel import threads
from det.io._images import open_image


def from_image(
    image: Any,
    *,
    pixel_size: float | None = 1,
    scene: int | str | None = None,
    channel_axis: int | None = None,
    background: Literal["auto", "bright", "dark"] = "auto",
    n_points: int = N_POINTS,
    n_jobs: int | None = None,
) -> AnnData:
    """Make a slice of an H&E, DAPI or other image, so that every function of det takes it.

    The tissue is found, and cut into small squares of pixels that stand in for cells. Only the resolution that this
    needs is read, tile by tile, so the image may be larger than memory.

    Parameters
    ----------
    image
        An array, a Dask array, a SpatialData image, or the path of a PNG, JPEG, TIFF, OME-Zarr, whole-slide or
        microscope's file. Brightfield or fluorescence, of any number type, with or without alpha.
    pixel_size
        The width of a full-resolution pixel, in the unit that the coordinates are to have. `None` takes the µm that
        the file states, or 1 if it states none.
    scene
        The number, from 0, or the name of the scan to read, if the file has several.
    channel_axis
        The axis of the channels. By default the one that the image names, or else its short first or last axis.
    background
        `"bright"` for brightfield, `"dark"` for fluorescence; `"auto"` decides from the pixels.
    n_points
        About how many squares to cut the tissue into.
    n_jobs
        The number of threads; by default, all cores that the process may use.

    Returns
    -------
    A slice with a row for each square of tissue:

    `X`
        Each channel's stain (optical density, or log intensity for fluorescence), and the texture.
    `obsm["spatial"]`
        The square's centre as (x, y) = (column, row) at full resolution, times `pixel_size`.
    `uns["spatial"]["image"]`
        A copy of at most four million pixels in RGB, as squidpy draws it and :func:`det.tl.warp_image` moves it.
    `uns["det"]["from_image"]`
        The full resolution's `shape`, the `pixel_size`, the `background` that was found, and a pixel's width in
        `microns` if the file states it.

    Raises
    ------
    ValueError
        If the image is unreadable or blank, shows no tissue, has axes that are ambiguous, or has several scenes.

    Examples
    --------
    >>> import det
    >>> from skimage.data import immunohistochemistry
    >>> stain = det.pp.from_image(immunohistochemistry())
    >>> list(stain.var_names)
    ['stain_red', 'stain_green', 'stain_blue', 'texture']
    """
    check_number("pixel_size", pixel_size, above=0, optional=True)
    check_choice("background", background, get_args(Background))
    check_count("n_points", n_points, at_least=100)
    with threads(n_jobs), open_image(image, scene=scene, channel_axis=channel_axis) as opened:
        pixel_size = pixel_size or opened.square_microns() or 1
        pyramid = opened.pyramid()
        survey = Survey.from_pyramid(pyramid, background, opened.name)
    names = opened.pyramid_channels
    return image_slice(pyramid, names, survey, pixel_size=pixel_size, microns=opened.microns, n_points=n_points)
