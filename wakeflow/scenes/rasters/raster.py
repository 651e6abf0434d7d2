"""What every container of pixels offers, and the two simplest."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from wakeflow.errors import InputError
from wakeflow.scenes.storage import Location
from wakeflow.scenes.window import Window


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
