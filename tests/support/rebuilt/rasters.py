"""Plain rasters as other software writes them."""

import pickle

import numpy as np
import rasterio
from rasterio.transform import Affine

from wakeflow.config.scenes import SceneSettings
from wakeflow.geometry.grid import Window
from wakeflow.scenes.open import open_product

UTM = {"crs": "EPSG:32633", "transform": Affine(10, 0, 300_000, 0, -10, 8_000_000)}


def speckled(level, shape=(160, 200), seed=0, looks=4):
    """Power whose speckle is shared between neighbours, as in a product sampled at half its resolution."""
    field = np.random.default_rng(seed).standard_normal((2 * looks, shape[0] + 1, shape[1] + 1))
    field = (field[:, 1:, 1:] + field[:, :-1, 1:] + field[:, 1:, :-1] + field[:, :-1, :-1]) / 2
    return (level * np.mean(field**2, axis=0)).astype(np.float32)


def db(power):
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(power)


def write(path, values, driver="GTiff", tags=None, descriptions=(), **profile):
    bands = np.reshape(values, (-1, *np.shape(values)[-2:]))
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", driver, *bands.shape[:0:-1], len(bands), dtype=bands.dtype, **profile
    ) as file:
        file.write(bands)
        file.update_tags(**tags or {})
        for band, description in enumerate(descriptions, 1):
            file.set_band_description(band, description)
    return path


def opened(path, **settings):
    return pickle.loads(pickle.dumps(open_product(path, settings=SceneSettings(**settings))))


def whole(product, polarisation=None):
    return product.read(Window(0, product.shape[0], 0, product.shape[1]), polarisation)
