"""Example data: generated tissue with a known answer, and real sections and an atlas to download.

Real data are fetched once, checked against their SHA-256 and kept in the user's cache folder
(`pooch.os_cache("det")`). If `DET_DATA_DIR` is set, they are read from that folder and nothing is downloaded.
"""

from ._atlas import allen_mouse_brain
from ._sections import mosta_midbrain, st_breast, st_olfactory_bulb, stereoseq_fly, xenium_mouse_brain
from ._synthetic import synthetic

__all__ = [
    "allen_mouse_brain",
    "mosta_midbrain",
    "st_breast",
    "st_olfactory_bulb",
    "stereoseq_fly",
    "synthetic",
    "xenium_mouse_brain",
]
