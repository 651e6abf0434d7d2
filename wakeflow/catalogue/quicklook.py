"""A scene's small geocoded picture, stored as a GeoTIFF that any GIS opens."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from affine import Affine
from rasterio.io import MemoryFile


class Quicklook(NamedTuple):
    grey: np.ndarray
    """uint8; 0 is no data."""
    transform: Sequence[float]
    """rasterio's a, b, c, d, e and f, from pixel corners to ``crs``."""
    crs: str
    db_range: tuple[float, float] | None
    """The backscatter at grey 1 and at grey 255; None if the scene is not calibrated."""

    def to_geotiff(self) -> bytes:
        if self.grey.dtype != np.uint8 or self.grey.ndim != 2:
            raise ValueError(
                f"a quicklook is a 2-D array of uint8, not {self.grey.ndim}-D of {self.grey.dtype}"
            )
        height, width = self.grey.shape
        layout = {"height": height, "width": width, "count": 1, "dtype": "uint8", "nodata": 0}
        place = {"transform": Affine(*self.transform[:6]), "crs": self.crs}
        with MemoryFile() as file:
            with file.open(driver="GTiff", compress="deflate", zlevel=1, **layout, **place) as raster:
                raster.write(self.grey, 1)
                if self.db_range is not None:
                    low, high = self.db_range
                    step_db = (high - low) / 254
                    raster.scales, raster.offsets, raster.units = [step_db], [low - step_db], ["dB"]
            return bytes(file.read())

    @classmethod
    def from_geotiff(cls, content: bytes) -> "Quicklook":
        with MemoryFile(content) as file, file.open() as raster:
            step_db, zero_db = raster.scales[0], raster.offsets[0]
            db_range = (zero_db + step_db, zero_db + 255 * step_db) if raster.units[0] == "dB" else None
            return cls(raster.read(1), raster.transform[:6], raster.crs.to_string(), db_range)
