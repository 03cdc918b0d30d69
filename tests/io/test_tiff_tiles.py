"""Any window of a compressed TIFF has the pixels that reading it whole gives."""

import numpy as np
import pytest
import tifffile

from det.io._images.tiff_tiles import TiffTiles

LAYOUTS = {
    "grey strips": ((70, 90), {"rowsperstrip": 16}),
    "colour tiles": ((70, 90, 3), {"tile": (32, 48), "photometric": "rgb"}),
    "colour planes": ((3, 70, 90), {"tile": (32, 32), "photometric": "rgb", "planarconfig": "separate"}),
    "pages": ((2, 5, 70, 90), {"tile": (16, 64), "ome": True, "metadata": {"axes": "ZCYX"}}),
    "tiles with a depth": ((21, 70, 90), {"tile": (16, 32, 48), "volumetric": True}),
    "planes of such tiles": (
        (3, 21, 70, 90),
        {"tile": (16, 32, 32), "volumetric": True, "photometric": "rgb", "planarconfig": "separate"},
    ),
    "pages of colour": ((2, 70, 90, 3), {"rowsperstrip": 9, "photometric": "rgb", "byteorder": ">"}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_windows(name, tmp_path):
    (shape, layout), rng = LAYOUTS[name], np.random.default_rng(0)
    image = rng.integers(60_000, size=shape, dtype=np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", image, compression="zlib", **layout)

    def index(length):
        low, high = sorted(rng.integers(length + 1, size=2))
        return [slice(None), slice(low, high), slice(low, None, 7), int(rng.integers(length))][rng.integers(4)]

    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        tiles = TiffTiles(file.series[0])
        for _ in range(50):
            key = tuple(map(index, shape))
            np.testing.assert_array_equal(tiles.read(key), image[key], strict=True)


def test_a_tile_that_the_scanner_left_out_is_zero(tmp_path):
    tiles = [np.ones((16, 16), np.uint8), None, None, np.ones((16, 16), np.uint8)]
    tifffile.imwrite(tmp_path / "a.tif", iter(tiles), shape=(32, 32), dtype="u1", tile=(16, 16), compression="zlib")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert TiffTiles(file.series[0]).read((slice(None, None, 16),) * 2).tolist() == [[1, 0], [0, 1]]
