"""The AnnData that stands for an image."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from det.core.image.pyramid import Patch, Pyramid
from det.core.image.survey import N_POINTS, Survey

from .slots import read_records

LIBRARY = "image"
_RECORD = "from_image"


def is_image_slice(adata: AnnData) -> bool:
    """Whether `det.pp.from_image` made it. Its `X` is then stain and texture, to be used as it is."""
    return _RECORD in read_records(adata)


def image_record(adata: AnnData) -> Mapping[str, Any] | None:
    """What `det.pp.from_image` noted of the image. `None` for any other slice."""
    return read_records(adata).get(_RECORD)


def image_slice(
    pyramid: Pyramid,
    channel_names: Sequence[str] | None,
    survey: Survey,
    *,
    pixel_size: float = 1.0,
    microns: float | None = None,
    patch: Patch | None = None,
    n_points: int = N_POINTS,
) -> AnnData:
    """The pooled pixels of the tissue in `patch`, or in the whole image. `microns` is its file's pixel size."""
    points, features, width = survey.pooled(patch, n_points)
    n_stains = features.shape[1] - 1
    is_rgb = n_stains == 3 and survey.light.is_brightfield
    channels = channel_names or (("red", "green", "blue") if is_rgb else range(n_stains))
    record = {
        "shape": np.array(pyramid.shape[:2]),
        "pixel_size": float(pixel_size),
        "background": "bright" if survey.light.is_brightfield else "dark",
    }
    if microns is not None:
        record["microns"] = microns
    names = pd.Index([*(f"stain_{each}" for each in channels[:n_stains]), "texture"])
    return AnnData(
        features,
        var=pd.DataFrame(index=make_index_unique(names)),  # DAPI is in every cycle
        obsm={"spatial": points * pixel_size},
        uns={"spatial": {LIBRARY: _library(survey, width, pixel_size)}, "det": {_RECORD: record}},
    )


def _library(survey: Survey, width: float, pixel_size: float) -> dict[str, Any]:
    picture, factor = survey.picture()
    factors = {"tissue_hires_scalef": factor / pixel_size, "spot_diameter_fullres": width * pixel_size}
    return {"images": {"hires": picture}, "scalefactors": factors}
