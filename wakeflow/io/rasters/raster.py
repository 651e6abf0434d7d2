"""What every container of pixels offers: arrays, raw rows, and grids of encoded strips or tiles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from wakeflow.errors import InputError
from wakeflow.geometry.grid import Window
from wakeflow.io.storage import Location


class Raster(Protocol):
    """One band. It pickles small and opens its file on the worker that reads it."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def block_shape(self) -> tuple[int, int]:
        """The strip or tile that is stored in one piece."""

    def read(self, window: Window) -> np.ndarray:
        """The stored values of a window that lies inside the raster and is not empty."""


@dataclass(frozen=True)
class RowRaster:
    """Uncompressed rows at a fixed stride in a file."""

    location: Location
    shape: tuple[int, int]
    dtype: np.dtype
    first_byte: int
    stride_bytes: int
    reads_part_rows = True

    @property
    def block_shape(self) -> tuple[int, int]:
        return 1, self.shape[1]

    def check_size(self) -> None:
        needed = (
            self.first_byte + (self.shape[0] - 1) * self.stride_bytes + self.shape[1] * self.dtype.itemsize
        )
        require_size(self.location, self.location.size(), needed)

    def read(self, window: Window) -> np.ndarray:
        starts = self.first_byte + np.arange(window.row0, window.row1) * self.stride_bytes
        return read_rows(
            self.location, starts + window.col0 * self.dtype.itemsize, window.shape[1], self.dtype
        )


@dataclass(frozen=True, eq=False)
class ArrayRaster:
    """A NumPy array or an xarray variable. A lazy one is computed in the calling thread."""

    array: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    @property
    def block_shape(self) -> tuple[int, int]:
        chunks = getattr(self.array, "chunks", None)
        return (max(chunks[0]), max(chunks[1])) if chunks else (1, 1)

    def read(self, window: Window) -> np.ndarray:
        part = self.array[window.slices]
        return np.array(part.compute(scheduler="synchronous") if hasattr(part, "compute") else part)


def read_rows(location: Location, starts: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray:
    """``count`` values from each byte offset, in this machine's byte order."""
    data = location.read_ranges(starts, np.full(len(starts), count * dtype.itemsize))
    return data.view(dtype).reshape(len(starts), count).astype(dtype.newbyteorder("="), copy=False)


def require_size(location: Location, size: int, needed: int) -> None:
    if size < needed:
        raise InputError(f"{location}: the raster is truncated: {size:,} bytes of {needed:,}")


def require_detected(where: object, dtype: np.dtype) -> None:
    """Refuse values that are not real numbers."""
    if dtype.kind == "c":
        raise complex_refusal(where, "a detected product (GRD), or take the squared magnitude first")
    if dtype.kind not in "uif":
        raise InputError(f"{where}: the pixels are {dtype}, not numbers")


def complex_refusal(where: object, instead: str) -> InputError:
    return InputError(f"{where}: complex (SLC) data is not supported; use {instead}")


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
