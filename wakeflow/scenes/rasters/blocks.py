"""Rasters that are stored as a grid of separately encoded strips or tiles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wakeflow.errors import InputError
from wakeflow.scenes.storage import Location
from wakeflow.scenes.window import Window


@dataclass(frozen=True, eq=False)
class BlockIndex:
    """Where the blocks of one band lie in a file."""

    block_shape: tuple[int, int]
    dtype: np.dtype
    offsets: np.ndarray
    counts: np.ndarray
    """Like ``offsets``, bytes by (block row, block column). Zero where a sparse file has no block."""
    decode: Callable[[bytes, int], np.ndarray]
    """Takes a block's bytes and its place in ``offsets.ravel()``."""
    fill: float = 0.0

    def read(self, location: Location, window: Window) -> np.ndarray:
        height, width = self.block_shape
        block_rows = np.arange(window.row0 // height, (window.row1 - 1) // height + 1)
        block_cols = np.arange(window.col0 // width, (window.col1 - 1) // width + 1)
        numbers = (block_rows[:, None] * self.offsets.shape[1] + block_cols).ravel()
        # In file order, so that neighbours are fetched together.
        numbers = numbers[np.argsort(self.offsets.ravel()[numbers], kind="stable")]
        counts = self.counts.ravel()[numbers]
        data = location.read_ranges(self.offsets.ravel()[numbers], counts).data
        out = np.empty(window.shape, self.dtype.newbyteorder("="))
        for number, count, end in zip(
            numbers.tolist(), counts.tolist(), counts.cumsum().tolist(), strict=True
        ):
            i, j = divmod(number, self.offsets.shape[1])
            top, left = i * height - window.row0, j * width - window.col0
            target = out[max(top, 0) : top + height, max(left, 0) : left + width]
            if count == 0:
                target[:] = self.fill
                continue
            try:
                block = self.decode(bytes(data[end - count : end]), number)
                target[:] = block[max(-top, 0) :, max(-left, 0) :][: target.shape[0], : target.shape[1]]
            except (RuntimeError, ValueError, KeyError) as error:
                raise InputError(
                    f"{location}: the raster is damaged near row {i * height} ({error})"
                ) from error
        return out
