"""Recognise a source's format and open it."""

import os
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, Protocol, cast

import fsspec

from wakeflow.config.scenes import SceneSettings
from wakeflow.errors import InputError
from wakeflow.io.storage import Location, resolve
from wakeflow.io.zip import Zipped
from wakeflow.scenes.product import Product
from wakeflow.scenes.readers import images
from wakeflow.scenes.readers.unsupported import refusal

ENTRY_POINT_GROUP = "wakeflow.readers"
# Sensor products come before the plain formats that they are built from.
_BUILT_IN = ("sentinel1.rtc", "sentinel1.safe", "terrasar", "cosmo", "alos2.delivery", "stores", "images")
_MARKERS = ("manifest.safe", "summary.txt")
_ZIP_SIGNATURE = b"PK\3\4"
MAX_SEARCHED = 500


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
    location, reader = _find(resolve(source, storage_options))
    return reader.open_product(location, settings)


def is_product(fs: fsspec.AbstractFileSystem, path: str) -> bool:
    """Whether a folder or file is one scene, judging by names alone."""
    location = Location(fs, path)
    return location.suffix == ".zip" or _reader_for(location, _listing(location)) is not None


def _find(location: Location) -> tuple[Location, Reader]:
    """The scene that a location is, or the only one that it holds."""
    if location.suffix == ".zip" and location.is_file():
        location = Zipped.root(location)
    names = _listing(location)
    if reader := _reader_for(location, names):
        return location, reader
    if not names and not location.is_local:
        # A web server lists nothing, and may answer for a folder with a page or with "not found".
        for marker in (*_MARKERS, f"{location.name}.xml"):
            if (location / marker).is_file():
                return _find(location / marker)
    if not names and location.is_file():  # a download link may have no suffix
        if (signature := location.signature()) == _ZIP_SIGNATURE and not isinstance(location, Zipped):
            return _find(Zipped.root(location))
        if signature in images.TIFF_SIGNATURES:
            return location, images
    found = _nested(location, names)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{location}: holds {len(found)} scenes, such as {found[0][0].name}; name one of them"
        )
    raise InputError(f"{location}: {refusal(location, names)}")


def _nested(folder: Location, names: list[str]) -> list[tuple[Location, Reader]]:
    """Deliveries wrap a product in folders, beside previews. Those count only if there is nothing else."""
    products: list[tuple[Location, Reader]] = []
    files: list[tuple[Location, Reader]] = []
    waiting = [folder / name for name in names]
    for count, location in enumerate(waiting):
        if count == MAX_SEARCHED:
            raise InputError(f"{folder}: holds over {MAX_SEARCHED} files and folders; name one scene")
        if location.name.startswith("."):
            continue
        inside = _listing(location)
        if reader := _reader_for(location, inside):
            is_plain = not inside and reader is images
            (files if is_plain else products).append((location, reader))
        else:
            waiting += [location / name for name in inside]
    return products or files


def _listing(location: Location) -> list[str]:
    return [] if location.is_file() else location.names()


def _reader_for(location: Location, names: list[str]) -> Reader | None:
    return next((reader for reader in _readers() if reader.recognises(location, names)), None)


def _readers() -> Iterator[Reader]:
    yield from _registered_readers()
    for name in _BUILT_IN:  # imported in turn, so that a SAFE does not wait for SciPy and HDF5
        yield cast(Reader, import_module(f"wakeflow.scenes.readers.{name}"))


@cache
def _registered_readers() -> tuple[Reader, ...]:
    return tuple(entry.load() for entry in entry_points(group=ENTRY_POINT_GROUP))
