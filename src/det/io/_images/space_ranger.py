"""Space Ranger's two small copies of a slide, whose scale is in a file beside them."""

import json
import re
from pathlib import Path


def full_pixels_per_pixel(path: Path) -> float | None:
    """The spots are in pixels of the full image. `None` for any other picture."""
    found = re.fullmatch(r"(.*)(tissue_(?:hires|lowres))_image\.png", path.name)
    if found is None or not (factors := path.with_name(f"{found[1]}scalefactors_json.json")).is_file():
        return None
    try:
        return 1 / float(json.loads(factors.read_bytes())[f"{found[2]}_scalef"])
    except (ValueError, LookupError, TypeError, ZeroDivisionError) as error:
        raise ValueError(
            f"{factors} has no usable {found[2]}_scalef. Copy it again, or pass the pixel size of {path.name}."
        ) from error
