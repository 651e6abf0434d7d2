"""Full-size rasters that cost nothing, because only a patch of them is stored."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import rasterio


def writable_copy(source, parent):
    """The samples are read-only, and so would be a copy that kept their permissions."""
    target = Path(parent) / source.name
    for file in source.rglob("*"):
        if file.is_file():
            (target / file.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target / file.relative_to(source))
    return target


def as_dn(squared):
    return np.clip(np.rint(np.sqrt(squared)), 1, 65534).astype(np.uint16)


def write_sparse_tiff(path, shape, patches=(), **profile):
    """``patches`` are (slices, values) pairs; everything else reads as no data."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    layout = {"dtype": "uint16", "tiled": True, "blockxsize": 512, "blockysize": 512, "sparse_ok": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", "GTiff", shape[1], shape[0], 1, **layout | profile) as raster:
            for slices, values in patches:
                raster.write(values, 1, window=rasterio.windows.Window.from_slices(*slices))
    return path
