"""Windows of an HDF5 dataset. h5py only finds the bytes: it would read chunk by chunk, under a lock."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import h5py
import imagecodecs
import numpy as np

from wakeflow.errors import InputError
from wakeflow.geometry.grid import Window
from wakeflow.io.rasters.raster import BlockIndex, Raster, RowRaster
from wakeflow.io.storage import Location

# Each takes the bytes, the size of a decoded chunk and that of one value.
_DECODERS: dict[int, Callable[[bytes, int, int], Any]] = {
    h5py.h5z.FILTER_DEFLATE: lambda data, size, _: imagecodecs.deflate_decode(data, out=size + 4),
    h5py.h5z.FILTER_LZF: lambda data, size, _: imagecodecs.lzf_decode(data, out=size + 4),
    h5py.h5z.FILTER_SHUFFLE: lambda data, _, width: np.frombuffer(data, "u1").reshape(width, -1).T.tobytes(),
    h5py.h5z.FILTER_FLETCHER32: lambda data, *_: data[:-4],
}


def hdf5_raster(location: Location, dataset: h5py.Dataset) -> Raster:
    if dataset.chunks is not None:
        if unknown := set(_filters(dataset)) - set(_DECODERS):
            raise InputError(f"{location}: HDF5 filter {unknown.pop()} is not supported; repack it with gzip")
        return ChunkedRaster(location, dataset.name, dataset.shape, dataset.chunks)
    if (first_byte := dataset.id.get_offset()) is None:
        raise InputError(f"{location}: the raster {dataset.name} is empty")
    return RowRaster(
        location, dataset.shape, dataset.dtype, first_byte, dataset.shape[1] * dataset.dtype.itemsize
    )


@dataclass(frozen=True)
class ChunkedRaster:
    location: Location
    name: str
    shape: tuple[int, int]
    block_shape: tuple[int, int]

    def read(self, window: Window) -> np.ndarray:
        return _index(self).read(self.location, window)


def _filters(dataset: h5py.Dataset) -> list[int]:
    creation = dataset.id.get_create_plist()
    return [creation.get_filter(k)[0] for k in range(creation.get_nfilters())]


@lru_cache(maxsize=8)
def _index(raster: ChunkedRaster) -> BlockIndex:
    height, width = raster.block_shape
    offsets, counts, skipped = np.zeros(
        (3, -(-raster.shape[0] // height), -(-raster.shape[1] // width)), np.int64
    )

    def note(chunk: Any) -> None:
        place = chunk.chunk_offset[0] // height, chunk.chunk_offset[1] // width
        offsets[place], counts[place], skipped[place] = chunk.byte_offset, chunk.size, chunk.filter_mask

    with raster.location.parsing("HDF5 file") as file, h5py.File(file) as root:
        dataset = root[raster.name]
        dataset.id.chunk_iter(note)
        dtype, filters, fill = dataset.dtype, _filters(dataset), dataset.fillvalue

    def decode(data: bytes, number: int) -> np.ndarray:
        for k in reversed(range(len(filters))):
            if not skipped.flat[number] >> k & 1:
                data = _DECODERS[filters[k]](data, height * width * dtype.itemsize, dtype.itemsize)
        return np.frombuffer(data, dtype).reshape(height, width)

    return BlockIndex(raster.block_shape, dtype, offsets, counts, decode, fill)
