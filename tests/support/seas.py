"""Gamma speckle with simple ships and lines planted in it, and products around such arrays."""

import numpy as np
import rasterio
from affine import Affine
from pyproj import CRS
from scipy.ndimage import gaussian_filter

from wakeflow import open_scene


def speckle(shape, seed=0, looks=4.4, blur_px=0.0):
    """Unit-mean power. With a blur, neighbouring pixels are correlated, as in a Sentinel-1 GRD."""
    rng = np.random.default_rng(seed)
    if not blur_px:
        return rng.gamma(looks, 1 / looks, shape).astype(np.float32)
    fields = (rng.standard_normal(shape, np.float32) for _ in range(round(2 * looks)))
    power = sum(gaussian_filter(field, blur_px, mode="wrap") ** 2 for field in fields)
    return power / power.mean()


def bar(shape, row, col, length_px, width_px, axis_deg=0.0):
    """The pixels of a rectangle about (row, col), with its axis clockwise from image up."""
    down, right = np.ogrid[-row : shape[0] - row, -col : shape[1] - col]
    sin, cos = np.sin(np.radians(axis_deg)), np.cos(np.radians(axis_deg))
    return (abs(right * sin - down * cos) <= length_px / 2) & (abs(right * cos + down * sin) <= width_px / 2)


def assert_found(ships, positions, within_px=1.5):
    assert len(ships) == len(positions), ships
    for row, col in positions:
        assert np.hypot(ships["row"] - row, ships["col"] - col).min() <= within_px, (row, col, ships)


def write_geotiff(path, values, crs, transform, **profile):
    height, width = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, 1, crs, transform, values.dtype, **profile) as file:
        file.write(values, 1)
    return path


def mapped_scene(path, power, lon, lat, spacing_m):
    """A north-up scene centred on a place."""
    crs = CRS(proj="tmerc", lon_0=lon, lat_0=lat, datum="WGS84").to_wkt()
    left, top = -power.shape[1] * spacing_m / 2, power.shape[0] * spacing_m / 2
    return open_scene(write_geotiff(path, power, crs, Affine(spacing_m, 0, left, 0, -spacing_m, top)))
