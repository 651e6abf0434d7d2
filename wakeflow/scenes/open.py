"""Recognise a source's format and open it."""

import os
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, Protocol, cast

import fsspec

from wakeflow.errors import InputError
from wakeflow.scenes.naming import scene_id_from_name
from wakeflow.scenes.product import Product
from wakeflow.scenes.scene_settings import SceneSettings
from wakeflow.scenes.storage import Location, resolve

__all__ = ["Reader", "is_product", "open_product", "scene_id_from_name"]

ENTRY_POINT_GROUP = "wakeflow.readers"
# Sensor products come before the plain formats that they are built from.
_BUILT_IN = ("sentinel1.safe", "images")


class Reader(Protocol):
    """What an entry point in the group ``wakeflow.readers`` must name. A module will do."""

    def recognises(self, location: Location, names: list[str]) -> bool:
        """Decide by names alone. ``names`` lists a folder, and is empty for a file."""

    def open_product(self, location: Location, settings: SceneSettings) -> Product: ...


def open_product(
    source: Any, storage_options: Mapping[str, Any] | None = None, settings: SceneSettings | None = None
) -> Product:
    """Read the metadata of a path, URL, Location, xarray object or array."""
    settings = settings or SceneSettings()
    if isinstance(source, Product):
        return source
    if not isinstance(source, str | os.PathLike | Location):
        from wakeflow.scenes.dataset import product_of

        return product_of(source, settings)
    location = resolve(source, storage_options)
    names = [] if location.is_file() else location.names()
    reader = _reader_for(location, names)
    if reader is None:
        raise InputError(f"{location}: not a supported product or raster")
    return reader.open_product(location, settings)


def is_product(fs: fsspec.AbstractFileSystem, path: str) -> bool:
    """Whether a folder or file is one scene, judging by names alone."""
    location = Location(fs, path)
    return _reader_for(location, [] if location.is_file() else location.names()) is not None


def _reader_for(location: Location, names: list[str]) -> Reader | None:
    return next((reader for reader in _readers() if reader.recognises(location, names)), None)


def _readers() -> Iterator[Reader]:
    yield from _registered_readers()
    for name in _BUILT_IN:
        yield cast(Reader, import_module(f"wakeflow.scenes.readers.{name}"))


@cache
def _registered_readers() -> tuple[Reader, ...]:
    return tuple(entry.load() for entry in entry_points(group=ENTRY_POINT_GROUP))
