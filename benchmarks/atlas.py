"""Measure `tl.align_atlas` in the Allen annotation.

    python benchmarks/atlas.py                  time and memory at 25 µm, for det.datasets.xenium_mouse_brain
    python benchmarks/atlas.py --series FOLDER  a series of images, placed one by one and together

FOLDER holds the images of one brain, in order of name, and `planes.json` with a reference plane for each: a pixel lies
at `o + u * x / width + v * y / height` µm. Run either twice, since the first run after installing compiles.
"""

import argparse
import json
import logging
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

import det


def cost() -> None:
    """The peak is the whole process's, with Python, the section and the atlas."""
    section, atlas = det.datasets.xenium_mouse_brain(), det.datasets.allen_mouse_brain()
    in_pixels = section.copy()
    in_pixels.obsm["spatial"] = in_pixels.obsm["spatial"] / 0.2125
    for name, adata in (("first section", section), ("next section", section), ("next, in pixels", in_pixels)):
        start, start_cpu = time.perf_counter(), time.process_time()
        det.tl.align_atlas(adata, atlas, n_jobs=2, progress=False)
        seconds, cpu = time.perf_counter() - start, time.process_time() - start_cpu
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        depth = adata.uns["det"]["spatial_atlas"]["diagnostics"]["depth"]
        print(f"{name}: {seconds:.1f} s ({cpu:.1f} s of CPU), peak {peak:.2f} GB, depth {depth:.0f} µm")


def series(folder: Path) -> None:
    """The mean distance in µm from the reference, over the brain and in the nearer hemisphere."""
    atlas, planes = det.datasets.allen_mouse_brain(), json.loads((folder / "planes.json").read_text())
    width = (atlas.labels.shape[0] - 1) * atlas.voxel_size[0]
    sections, checks = {}, {}
    for name, plane in sorted(planes.items()):
        image, (o, u, v) = np.asarray(Image.open(folder / name).convert("RGB")), (np.array(plane[k]) for k in "ouv")
        pixel_size = np.linalg.norm(u) / image.shape[1]
        pixels = np.mgrid[: image.shape[1] : 8, : image.shape[0] : 8].reshape(2, -1).T
        places = o + pixels / image.shape[1::-1] @ [u, v]
        inside = atlas.ids_at(places) > 0
        sections[name] = det.pp.from_image(image, pixel_size=pixel_size)
        checks[name] = pixels[inside] * pixel_size, places[inside]

    def error(name: str) -> float:
        points, places = checks[name]
        placed = det.get.transform(sections[name], key="spatial_atlas")(points)
        return min(
            np.linalg.norm(each - places, axis=1).mean() for each in (placed, placed * (-1, 1, 1) + (width, 0, 0))
        )

    table = {}
    for way, calls in (("together", [sections]), ("one by one", sections.values())):
        for given in calls:
            det.tl.align_atlas(given, atlas, progress=False)
        table[way] = {name: error(name) for name in sections}
    errors = pd.DataFrame(table)
    print(pd.concat([errors, errors.agg(["median", "mean"])]).round().to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--series", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    logging.getLogger("det").setLevel(logging.ERROR)
    series(args.series) if args.series else cost()
