"""Moved to ``picture``."""

from wakeflow.io.rasters.picture import GreyRaster

__all__ = ["GreyRaster"]
