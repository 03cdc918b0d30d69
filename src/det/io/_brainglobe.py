"""The atlas that a user names or passes: a `det.Atlas`, one of BrainGlobe's, or an AnnData in 3-D."""

import difflib
import os
from typing import Any, get_args

from anndata import AnnData

from det.core.atlas.volume import Atlas

_KINDS = "a det.Atlas, a BrainGlobe atlas or its name, or an AnnData with coordinates in 3-D"


def read_atlas(atlas: Any) -> Atlas | AnnData:
    """A name is opened by BrainGlobe, which downloads the atlas the first time."""
    if isinstance(atlas, Atlas | AnnData):
        return atlas
    if isinstance(atlas, os.PathLike) or (isinstance(atlas, str) and atlas.endswith((".h5ad", ".zarr"))):
        raise TypeError(f"atlas={atlas!r} is a path. Read the file first, and pass {_KINDS}.")
    if isinstance(atlas, str):
        atlas = _open_brainglobe(atlas)
    if not hasattr(atlas, "structures_list"):
        raise TypeError(f"atlas must be {_KINDS}, not {type(atlas).__name__}.")
    regions = {region["id"]: region for region in atlas.structures_list}
    paths = {key: region["structure_id_path"] for key, region in regions.items()}  # from the root to the region itself
    return Atlas(
        atlas.annotation,
        voxel_size=atlas.resolution,  # in µm, in the order of the array's axes
        names={key: region["name"] for key, region in regions.items()},
        colors={key: region["rgb_triplet"] for key, region in regions.items()},
        parents={key: path[-2] for key, path in paths.items() if len(path) > 1},
        template=atlas.template,
        axes=atlas.orientation,
    )


def _open_brainglobe(name: str) -> Any:
    try:
        from brainglobe_atlasapi import BrainGlobeAtlas
        from brainglobe_atlasapi.atlas_name import AtlasName
    except ImportError as error:
        raise ImportError(
            f"The atlas {name!r} is opened by BrainGlobe, which is not installed. Run: pip install brainglobe-atlasapi"
        ) from error
    try:
        return BrainGlobeAtlas(name, check_latest=False)
    except (ValueError, FileNotFoundError, ConnectionError) as error:
        # BrainGlobe blames the name when its server is out of reach, and the connection when the name is wrong.
        known = get_args(AtlasName)
        if name in known:
            raise ConnectionError(
                f"BrainGlobe could not open or download the atlas {name!r} ({error}). On a machine that is online, "
                f"run: brainglobe install -a {name}"
            ) from error
        similar = difflib.get_close_matches(name, known)
        raise ValueError(
            f"BrainGlobe knows no atlas named {name!r}. {f'Did you mean one of {similar}? ' if similar else ''}"
            "To see all names, run: brainglobe list"
        ) from error
