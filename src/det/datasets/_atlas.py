"""A reference volume, read from its published files."""

import gzip

import numpy as np
import pandas as pd

from det.core.atlas.volume import Atlas

from ._download import fetch


def allen_mouse_brain() -> Atlas:
    """The regions of the adult mouse brain at 25 µm: the Allen Institute's CCFv3 annotation of 2017 (4 MB).

    The copy is that of Neural-Systems-at-UIO/PyNutil. The Allen Institute's terms of use apply, and ask that you cite
    it. The volume takes 310 MB of memory.

    Returns
    -------
    The atlas, in µm, with each region's name and colour. Its axes run from left to right, from back to front, and
    from down to up.

    Examples
    --------
    >>> import det
    >>> atlas = det.datasets.allen_mouse_brain()  # doctest: +SKIP
    """
    files = fetch("allen_mouse_brain")
    # The hash fixes the file, and so its NRRD header: gzip, little-endian, and the first axis fastest.
    planes = np.empty((320, 528, 456), "<u4")
    with files["annotation_25_reoriented_2017.nrrd"].open("rb") as file:
        while file.readline().strip():
            pass
        with gzip.open(file) as voxels:
            for plane in planes:
                voxels.readinto(plane.data)
    regions = pd.read_csv(files["allen2017_colours.csv"], index_col="idx").drop(0)
    return Atlas(planes.T, voxel_size=25, names=regions["name"], colors=regions[["r", "g", "b"]], axes="lpi")
