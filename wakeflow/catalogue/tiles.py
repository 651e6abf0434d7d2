"""The tiles of many scenes as one lazy dataset. Nothing is read until a ship's values are asked for."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from wakeflow.catalogue import tile_format
from wakeflow.catalogue.tile_format import AXES, METADATA, PIXELS, Details
from wakeflow.errors import WakeflowError
from wakeflow.io.store import Store
from wakeflow.wakes.records import Tile

_SCENES_KEPT_OPEN = 8


class SceneTiles:
    """One scene's Zarr group."""

    def __init__(self, store: Store, key: str) -> None:
        self._store, self._key = store, key
        try:
            ship_ids, details = (
                tile_format.decode_texts(store.read(f"{key}/{name}/c/0")) for name in ("ship_id", "details")
            )
        except FileNotFoundError as error:
            raise self._gone() from error
        self._positions = {ship_id: position for position, ship_id in enumerate(ship_ids)}
        self._details = details
        self._arrays: dict[str, dict[str, Any]] = {}

    def details(self, ship_id: str) -> Details:
        return dict(json.loads(self._details[self._positions[ship_id]]))

    def pixels(self, ship_id: str, name: str) -> np.ndarray | None:
        """One ship's array without its padding; None if it was not stored."""
        details = self.details(ship_id)
        axes = ("offset_px", "angle_deg") if name == "estimate" else ("row", "col")
        if axes[0] not in details:
            return None
        height, width = (details[axis][2] for axis in axes)
        try:
            chunk = self._chunk(name, self._positions[ship_id])
            shape = self._metadata(name)["shape"][1:]
        except FileNotFoundError as error:
            raise self._gone() from error
        return tile_format.decode_chunk(name, chunk, shape)[:height, :width]

    def tile(self, ship_id: str) -> Tile | None:
        image, mask = self.pixels(ship_id, "image"), self.pixels(ship_id, "mask")
        if image is None or mask is None:
            return None
        details = self.details(ship_id)
        return Tile(image, mask, (details["row"][0], details["col"][0]), details["row"][1])

    def _metadata(self, name: str) -> dict[str, Any]:
        if name not in self._arrays:
            self._arrays[name] = json.loads(self._store.read(f"{self._key}/{name}/{METADATA}"))
        return self._arrays[name]

    def _chunk(self, name: str, position: int) -> bytes:
        """Read without the Zarr library, which would pass off a removed chunk as an empty one."""
        if not tile_format.is_packed(self._metadata(name)):
            try:
                return self._store.read(f"{self._key}/{tile_format.chunk_key(name, position)}")
            except FileNotFoundError:
                # A compaction may have packed it since the metadata was read.
                self._arrays = {}
                if not tile_format.is_packed(self._metadata(name)):
                    raise
        per_pack = self._metadata(name)["chunk_grid"]["configuration"]["chunk_shape"][0]
        with self._store.open(f"{self._key}/{tile_format.pack_key(name, position // per_pack)}") as pack:
            return tile_format.chunk_in_pack(pack, position % per_pack, per_pack)

    def _gone(self) -> WakeflowError:
        return WakeflowError(
            f"{self._store.name}/{self._key} lacks a tile: "
            "if its scene was reprocessed, open the catalogue again"
        )


class TileReader:
    """Opens scenes' groups by key, and keeps the latest few open."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._open: dict[str, SceneTiles] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return TileReader, (self.store,)

    def scene(self, key: str) -> SceneTiles:
        scene = self._open.get(key)
        if scene is None:
            scene = SceneTiles(self.store, key)
            self._open = dict([*self._open.items(), (key, scene)][-_SCENES_KEPT_OPEN:])
        return scene

    def sizes(self, key: str) -> dict[str, int]:
        sizes: dict[str, int] = {}
        for name in ("image", "estimate"):
            shape = json.loads(self.store.read(f"{key}/{name}/{METADATA}"))["shape"]
            sizes.update(zip(PIXELS[name].dims[1:], shape[1:], strict=True))
        return sizes


def lazy_tiles(reader: TileReader, ships: pd.DataFrame, scenes: pd.DataFrame) -> xr.Dataset:
    """Smaller tiles are padded at the bottom and right, where their coordinates are NaN."""
    scenes = scenes[scenes["tiles"].notna()]
    keys = ships["scene_id"].map(scenes.set_index("scene_id")["tiles"]).to_numpy(object)
    ship_ids = ships["ship_id"].to_numpy(object)
    # The settings fix the stored shapes, so one scene speaks for all that share them.
    samples = scenes.drop_duplicates(["settings_hash", "settings", "version"])["tiles"]
    stored = [reader.sizes(key) for key in samples]
    sizes = {dim: max((one[dim] for one in stored), default=0) for dim in ("y", "x", "offset", "angle")}

    def lazy(
        variables: Mapping[str, tile_format.Variable], read: Callable[..., np.ndarray]
    ) -> dict[str, Any]:
        arrays = {}
        for name, variable in variables.items():
            shape = tuple(sizes[dim] for dim in variable.dims[1:])
            array = _PerShip(partial(read, reader, name, shape), keys, ship_ids, shape, variable.dtype)
            arrays[name] = xr.Variable(
                variable.dims, indexing.LazilyIndexedArray(array), dict(variable.attrs)
            )
        return arrays

    labels = {"ship_id": ship_ids, "scene_id": ("ship_id", ships["scene_id"].to_numpy(object))}
    return xr.Dataset(lazy(PIXELS, _read_pixels), labels | lazy(AXES, _read_axis))


def _read_pixels(reader: TileReader, name: str, shape: tuple[int, ...], key: str, ship_id: str) -> np.ndarray:
    padded = np.full(shape, PIXELS[name].fill, PIXELS[name].dtype)
    values = reader.scene(key).pixels(ship_id, name)
    if values is not None:
        padded[: values.shape[0], : values.shape[1]] = values
    return padded


def _read_axis(reader: TileReader, name: str, shape: tuple[int, ...], key: str, ship_id: str) -> np.ndarray:
    return tile_format.axis_values(reader.scene(key).details(ship_id), name, shape[0])


class _PerShip(BackendArray):
    """An array whose first axis is ships, read one ship at a time."""

    def __init__(
        self,
        read: Callable[[str, str], np.ndarray],
        keys: np.ndarray,
        ship_ids: np.ndarray,
        shape: Sequence[int],
        dtype: str,
    ) -> None:
        self._read, self._keys, self._ship_ids = read, keys, ship_ids
        self.shape, self.dtype = (len(ship_ids), *shape), np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._select
        )

    def _select(self, key: tuple[Any, ...]) -> np.ndarray:
        ships, *within = (np.arange(size)[part] for size, part in zip(self.shape, key, strict=True))
        grid = np.ix_(*map(np.atleast_1d, within))
        values = np.empty((ships.size, *(part.size for part in within)), self.dtype)
        for position, ship in enumerate(np.atleast_1d(ships)):
            values[position] = self._read(self._keys[ship], self._ship_ids[ship])[grid]
        return values.reshape([size for part in (ships, *within) for size in part.shape])
