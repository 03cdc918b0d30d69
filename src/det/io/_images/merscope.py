"""Where MERSCOPE's mosaics lie among its cells."""

import re
from pathlib import Path

import numpy as np

from .description import Calibration
from .errors import ImageError

# Downloads put the data set's name in front of both files' names.
_MOSAIC = re.compile(r"(.*)mosaic_.+_z\d+(\.ome)?\.tiff?", re.I)
_MATRIX = "micron_to_mosaic_pixel_transform.csv"


def mosaic_calibration(path: Path) -> Calibration | None:
    """From the matrix beside a mosaic, which takes µm to pixels. `None` for any other file."""
    name = _MOSAIC.fullmatch(path.name)
    if name is None or not (beside := path.with_name(name[1] + _MATRIX)).is_file():
        return None
    try:
        matrix = np.array(beside.read_text("utf-8-sig").replace(",", " ").split(), float).reshape(3, 3)
    except ValueError:
        matrix = np.zeros((3, 3))
    scales = np.diag(matrix)[:2]
    if not (np.isfinite(matrix).all() and (scales > 0).all()) or matrix[0, 1] or matrix[1, 0]:
        raise ImageError(
            f"{str(beside)!r}, which places the mosaic beside it, is not three rows of three numbers that scale and "
            "shift. Copy it again, or remove it and pass the pixel size and the origin yourself."
        )
    x, y = 1 / scales
    return Calibration.from_lengths(x, y, origin=(float(-matrix[0, 2] * x), float(-matrix[1, 2] * y)))
