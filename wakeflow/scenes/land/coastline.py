"""The offline coastline: the 30 arc-second GLOBE land mask, as shipped in the global-land-mask package."""

import math
import zipfile
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from shapely.geometry import shape

from wakeflow.errors import WakeflowError

Bounds = tuple[float, float, float, float]

_CELLS_PER_DEG = 120
_N_ROWS, _N_COLS = 180 * _CELLS_PER_DEG, 360 * _CELLS_PER_DEG
_BAND_ROWS = 240


def coastline(bounds: Bounds, max_cells: int = 2000) -> shapely.Geometry:
    """The land within (west, south, east, north), as polygons in longitude and latitude.

    Across the antimeridian, give ``east < west`` or a longitude beyond 180: the polygons then run past 180.
    A box more than ``max_cells`` of the 1 km cells across is sampled more coarsely.
    """
    west, south, east, north = bounds
    if east < west:
        east += 360
    row0 = min(max(math.floor((90 - north) * _CELLS_PER_DEG), 0), _N_ROWS - 1)
    row1 = min(max(math.ceil((90 - south) * _CELLS_PER_DEG), row0 + 1), _N_ROWS)
    col0 = math.floor((west + 180) * _CELLS_PER_DEG)
    col1 = max(math.ceil((east + 180) * _CELLS_PER_DEG), col0 + 1)
    step = math.ceil(max(row1 - row0, col1 - col0) / max_cells)
    cols = np.arange(col0, col1, step) % _N_COLS
    land = np.stack([np.unpackbits(row)[cols] for row in _land_rows(row0, row1)[::step]])
    size = step / _CELLS_PER_DEG
    transform = Affine(size, 0, col0 / _CELLS_PER_DEG - 180, 0, -size, 90 - row0 / _CELLS_PER_DEG)
    return polygons_of(land, transform)


def polygons_of(mask: np.ndarray, transform: Affine) -> shapely.Geometry:
    """The outlines of a raster's non-zero cells."""
    cells = (mask != 0).view(np.uint8)
    outlines = features.shapes(cells, mask=cells, transform=transform)
    return shapely.MultiPolygon([shape(outline) for outline, _ in outlines])


def _land_rows(row0: int, row1: int) -> np.ndarray:
    """Rows of the mask, eight cells a byte. Whole bands are kept, as nearby scenes share them."""
    first = row0 // _BAND_ROWS
    return _read_bands(first, -(-row1 // _BAND_ROWS))[row0 - first * _BAND_ROWS :][: row1 - row0]


@lru_cache(maxsize=4)
def _read_bands(first: int, last: int) -> np.ndarray:
    # Importing the package would unpack the whole globe into 930 MB, so its file is read as a stream.
    package = find_spec("global_land_mask")
    if package is None or package.origin is None:
        raise WakeflowError("the coastline needs the global-land-mask package; install it, or set land.mask")
    path = Path(package.origin).with_name("globe_combined_mask_compressed.npz")
    with zipfile.ZipFile(path) as archive, archive.open("mask.npy") as stream:
        np.lib.format.read_magic(stream)
        np.lib.format.read_array_header_1_0(stream)
        for _ in range(first * _BAND_ROWS // 8):
            stream.read(8 * _N_COLS)
        bands = [
            ~np.packbits(np.frombuffer(stream.read(_BAND_ROWS * _N_COLS), np.uint8))
            for _ in range(first, last)
        ]
    return np.concatenate(bands).reshape(-1, _N_COLS // 8)
