"""Grey images that were saved with colour channels, a palette or transparency."""

from dataclasses import dataclass

import numpy as np

from wakeflow.geometry.grid import Window
from wakeflow.io.rasters.raster import Raster

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass(frozen=True, eq=False)
class GreyRaster:
    """The brightness of one or three channels, with NaN where alpha is zero."""

    channels: tuple[Raster, ...]
    alpha: Raster | None = None
    palette: np.ndarray | None = None
    """Red, green and blue for each stored value, where there is one channel."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.channels[0].shape

    @property
    def block_shape(self) -> tuple[int, int]:
        return self.channels[0].block_shape

    def colours(self, window: Window) -> np.ndarray:
        stored = np.stack([channel.read(window) for channel in self.channels])
        return stored if self.palette is None else self.palette[:, stored[0]]

    def read(self, window: Window) -> np.ndarray:
        colours = self.colours(window)
        grey = colours[0]
        if (colours != grey).any():
            # JPEG keeps this sum and adds its errors to the colour.
            grey = np.rint(np.tensordot(_LUMA, colours, axes=1)).astype(colours.dtype)
        if self.alpha is None:
            return grey
        return np.where(self.alpha.read(window) == 0, np.float32(np.nan), grey)
