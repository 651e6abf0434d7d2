"""Moved to ``raster``."""

from wakeflow.io.rasters.raster import hdf5_raster

__all__ = ["hdf5_raster"]
