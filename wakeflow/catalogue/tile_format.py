"""A scene's tiles as a Zarr v3 group.

The metadata and chunks are plain bytes made here, so that a worker stores a tile with one request per array
and no shared state, and so that the format does not move with the defaults of a library.
"""

import io
import json
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numcodecs import VLenUTF8, blosc

from wakeflow.wakes.records import NO_DATA

Details = Mapping[str, Any]
"""What is known of one tile besides its pixels. Empty for a ship whose tile failed."""

METADATA = "zarr.json"
_COMPRESSION_LEVEL = 1
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
_INDEX_ENTRY = struct.Struct("<QQ")


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    dtype: str
    attrs: Mapping[str, Any]

    @property
    def fill(self) -> float:
        return NO_DATA if self.dtype == "uint8" else np.nan


_MASK_MEANINGS = {"flag_values": [0, 1, 2, 3, 4], "flag_meanings": "sea own_ship other_ship land no_data"}
PIXELS = {
    "image": Variable(("ship_id", "y", "x"), "float32", {"long_name": "backscattered power"}),
    "mask": Variable(("ship_id", "y", "x"), "uint8", {"long_name": "use of the pixel", **_MASK_MEANINGS}),
    "estimate": Variable(("ship_id", "offset", "angle"), "float32", {"long_name": "MAP line strength"}),
}
AXES = {
    "row": Variable(("ship_id", "y"), "float64", {"long_name": "row in the scene"}),
    "col": Variable(("ship_id", "x"), "float64", {"long_name": "column in the scene"}),
    "offset_px": Variable(("ship_id", "offset"), "float64", {"long_name": "offset in tile pixels"}),
    "angle_deg": Variable(("ship_id", "angle"), "float64", {"long_name": "line angle", "units": "degree"}),
}


def chunk_key(name: str, index: int) -> str:
    return f"{name}/c/{index}/0/0"


def pack_key(name: str, index: int) -> str:
    """Packs are spelt with dots, so that they can be written beside the loose chunks."""
    return f"{name}/c.{index}.0.0"


def encode_chunk(name: str, values: np.ndarray, shape: tuple[int, int]) -> bytes:
    """One ship's array, padded at the bottom and right."""
    if values.shape[0] > shape[0] or values.shape[1] > shape[1]:
        raise ValueError(f"a tile's {name} of {values.shape} does not fit the stored {shape}")
    variable = PIXELS[name]
    padded = np.full(shape, variable.fill, variable.dtype)
    padded[: values.shape[0], : values.shape[1]] = values
    return _compress(padded)


def decode_chunk(name: str, chunk: bytes, shape: Sequence[int]) -> np.ndarray:
    values = np.empty(shape, PIXELS[name].dtype)
    blosc.decompress(chunk, values)
    return values


def axis_values(details: Details, name: str, length: int) -> np.ndarray:
    """One ship's coordinates along an axis, NaN over the padding."""
    values = np.full(length, np.nan)
    if name in details:
        first, step, count = details[name]
        values[:count] = first + step * np.arange(count)
    return values


def encode_group(
    scene_id: str, ship_ids: Sequence[str], details: Sequence[Details], sizes: Mapping[str, int]
) -> dict[str, bytes]:
    """Everything but the pixels, by key."""
    files: dict[str, Any] = {}
    for name, variable in PIXELS.items():
        shape = [len(ship_ids), *(sizes[dim] for dim in variable.dims[1:])]
        files[f"{name}/{METADATA}"] = _numeric_array(variable, shape, [1, *shape[1:]])
    for name, variable in AXES.items():
        values = np.array([axis_values(one, name, sizes[variable.dims[1]]) for one in details])
        files[f"{name}/{METADATA}"] = _numeric_array(variable, values.shape, values.shape)
        files[f"{name}/c/0/0"] = _compress(values)
    for name, texts in {"ship_id": ship_ids, "details": [json.dumps(one) for one in details]}.items():
        codecs = [{"name": "vlen-utf8", "configuration": {}}]
        files[f"{name}/{METADATA}"] = _array(
            [len(texts)], [len(texts)], ["ship_id"], "string", "", codecs, {}
        )
        files[f"{name}/c/0"] = bytes(VLenUTF8().encode(np.array(texts, object)))
    attributes = {"scene_id": scene_id, "coordinates": " ".join(AXES)}
    files[METADATA] = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return {
        key: file if isinstance(file, bytes) else json.dumps(file).encode() for key, file in files.items()
    }


def decode_texts(chunk: bytes) -> list[str]:
    return list(VLenUTF8().decode(chunk))


def is_packed(metadata: Mapping[str, Any]) -> bool:
    return bool(metadata["codecs"][0]["name"] == "sharding_indexed")


def packed_metadata(metadata: Mapping[str, Any], ships_per_pack: int) -> bytes:
    """The metadata of a pixel array whose chunks are gathered into Zarr shards."""
    chunk = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    sharding = {"chunk_shape": chunk, "codecs": metadata["codecs"], "index_codecs": [_LITTLE_ENDIAN]}
    changes = {
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [ships_per_pack, *chunk[1:]]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [{"name": "sharding_indexed", "configuration": sharding | {"index_location": "end"}}],
    }
    return json.dumps({**metadata, **changes}).encode()


def encode_pack(chunks: Sequence[bytes | None], ships_per_pack: int) -> bytes:
    """A Zarr shard: the chunks as they are, then the offset and length of each, all ones where absent."""
    index = np.full((ships_per_pack, 2), np.iinfo(np.uint64).max, "<u8")
    offset = 0
    for position, chunk in enumerate(chunks):
        if chunk is not None:
            index[position] = offset, len(chunk)
            offset += len(chunk)
    return b"".join([*filter(None, chunks), index.tobytes()])


def chunk_in_pack(pack: IO[bytes], position: int, ships_per_pack: int) -> bytes:
    pack.seek((position - ships_per_pack) * _INDEX_ENTRY.size, io.SEEK_END)
    offset, length = _INDEX_ENTRY.unpack(pack.read(_INDEX_ENTRY.size))
    pack.seek(offset)
    return pack.read(length)


def _compress(values: np.ndarray) -> bytes:
    return bytes(blosc.compress(values, b"zstd", _COMPRESSION_LEVEL, blosc.SHUFFLE))


def _numeric_array(variable: Variable, shape: Sequence[int], chunk: Sequence[int]) -> dict[str, Any]:
    compression = {
        "cname": "zstd",
        "clevel": _COMPRESSION_LEVEL,
        "shuffle": "shuffle",
        "typesize": np.dtype(variable.dtype).itemsize,
        "blocksize": 0,
    }
    codecs = [_LITTLE_ENDIAN, {"name": "blosc", "configuration": compression}]
    fill = "NaN" if np.isnan(variable.fill) else variable.fill
    return _array(shape, chunk, variable.dims, variable.dtype, fill, codecs, variable.attrs)


def _array(
    shape: Sequence[int],
    chunk: Sequence[int],
    dims: Sequence[str],
    dtype: str,
    fill: object,
    codecs: Sequence[Mapping[str, Any]],
    attrs: Mapping[str, Any],
) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill,
        "codecs": codecs,
        "attributes": attrs,
        "dimension_names": dims,
    }
