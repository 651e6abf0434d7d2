"""Turn what users give (paths, folders, globs, URLs, xarray objects, STAC) into one record per scene."""

import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from shapely.geometry.base import BaseGeometry

from wakeflow.errors import InputError, WakeflowError, redact
from wakeflow.scenes.aoi import read_aoi
from wakeflow.scenes.folders import NothingFoundError, find_scenes, glob_files
from wakeflow.scenes.http import is_http
from wakeflow.scenes.naming import scene_id_from_name
from wakeflow.scenes.open import open_product
from wakeflow.scenes.product import Product
from wakeflow.scenes.scene_settings import SceneSettings
from wakeflow.scenes.stac import StacWalk, is_stac
from wakeflow.scenes.stac_items import ItemAssets, item_assets, links
from wakeflow.scenes.stac_presets import Preset, preset_for
from wakeflow.scenes.stac_settings import StacSettings
from wakeflow.scenes.storage import Location, resolve


@dataclass(frozen=True, repr=False)
class Source:
    """One scene, not yet opened. ``url`` and ``storage_options`` may hold secrets: show ``name``."""

    url: str
    storage_options: Mapping[str, Any] | None = field(default=None, compare=False)
    scene_id: str | None = None
    size_bytes: int | None = None
    problem: Exception | None = field(default=None, compare=False)
    """Why this could not be listed. Opening raises it, so that it is reported like any failed scene."""
    assets: ItemAssets | None = field(default=None, compare=False)
    array: Any = field(default=None, compare=False)
    """An xarray object, in place of a file."""

    @property
    def name(self) -> str:
        return redact(self.url)

    def __repr__(self) -> str:
        return f"Source({self.name!r})"

    def open(self, settings: SceneSettings | None = None) -> Product:
        if self.problem is not None:
            raise self.problem.with_traceback(None)
        if self.assets is not None and not self.assets.is_product:
            return self._open_rasters(self.assets, settings)
        return open_product(self.url if self.array is None else self.array, self.storage_options, settings)

    def _open_rasters(self, assets: ItemAssets, settings: SceneSettings | None) -> Product:
        from wakeflow.scenes.readers.bands import open_bands

        return open_bands(
            {name: resolve(url, self.storage_options) for name, url in assets.rasters.items()},
            settings or SceneSettings(),
            scene_id=assets.scene_id,
            name=assets.name,
            platform=assets.platform,
            start_time=assets.start_time,
            stop_time=assets.stop_time,
            gamma0=assets.gamma0,
            grd=self._parent_product(assets.derived_from) if assets.derived_from else None,
        )

    def _parent_product(self, item_url: str) -> Location | None:
        walk = StacWalk(item_url, StacSettings(), None, None if is_http(item_url) else self.storage_options)
        try:
            parent = item_assets(walk.read(item_url), item_url)
        except (InputError, FileNotFoundError):
            return None  # the scene is still worth searching; its speeds will be null
        return resolve(parent.url, self.storage_options) if parent.is_product and parent.scene_id else None


def expand_sources(
    sources: Any,
    storage_options: Mapping[str, Any] | None = None,
    stac: StacSettings | None = None,
    aoi: Any = None,
) -> Iterator[Source]:
    """Yield each scene once, lazily. ``aoi`` and ``stac`` select among STAC items only.

    What cannot be listed (a missing path, a search that fails) yields a Source that fails on opening.
    """
    area = None if aoi is None else read_aoi(aoi, storage_options)
    seen: set[str] = set()
    for index, given in enumerate([sources] if _is_single(sources) else sources):
        for source in _expand(given, index, storage_options, stac or StacSettings(), area):
            identity = source.scene_id or source.url
            if identity not in seen or source.array is not None:
                seen.add(identity)
                yield source


def describe_sources(sources: Iterable[Source]) -> str:
    """A table of scenes and their sizes, for a dry run. No pixel is read."""
    listed = list(sources)
    scenes = [source for source in listed if source.problem is None]
    with ThreadPoolExecutor(4) as pool:
        sizes = list(pool.map(_size_bytes, scenes))
    lines = [f"{_in_units(size):>9}  {source.name}" for source, size in zip(scenes, sizes, strict=True)]
    lines += [f"{'failed':>9}  {redact(source.problem)}" for source in listed if source.problem is not None]
    total = f"{len(scenes)} scene{'s' * (len(scenes) != 1)}, {_in_units(sum(filter(None, sizes)))}"
    return "\n".join([*lines, total + (f" and {sizes.count(None)} of unknown size" if None in sizes else "")])


def _is_single(given: Any) -> bool:
    return (
        isinstance(given, str | os.PathLike | Mapping | Source)
        or hasattr(given, "dims")
        or (hasattr(given, "shape") and len(given.shape) > 1)
        or not isinstance(given, Iterable)
    )


def _expand(
    given: Any, index: int, options: Mapping[str, Any] | None, stac: StacSettings, aoi: BaseGeometry | None
) -> Iterator[Source]:
    if isinstance(given, Source):
        yield given
        return
    if hasattr(given, "shape") or hasattr(given, "dims"):
        yield Source(f"array-{index + 1}", array=given)
        return
    url = f"source-{index + 1}"
    try:
        if not isinstance(given, str | os.PathLike):
            yield from _from_stac_object(given, options, stac, aoi)
            return
        url = os.fspath(given)
        preset = None if os.path.lexists(url) else preset_for(url)
        if not url:
            raise InputError("a source is an empty string")
        if preset is None and "://" not in url:
            url = resolve(url).path
        if preset is not None:
            yield from _from_stac(url, preset, options, stac, aoi)
        elif _names_stac(url, options, stac):
            for match in glob_files(url, options) or [url]:
                try:
                    yield from _from_stac(match, None, options, stac, aoi)
                except (WakeflowError, OSError) as error:
                    yield _failed(match, error)
        else:
            yield from _from_store(url, options)
    except (WakeflowError, OSError) as error:
        yield _failed(url, error)


def _failed(url: str, error: Exception) -> Source:
    # A plain copy, without the chain of causes, which may not pickle and may quote a signed URL.
    kind = (
        NothingFoundError
        if isinstance(error, NothingFoundError)
        else InputError
        if isinstance(error, WakeflowError)
        else OSError
    )
    return Source(url, problem=kind(redact(error)))


def _from_store(url: str, options: Mapping[str, Any] | None) -> Iterator[Source]:
    is_empty = True
    for found, info in find_scenes(url, options):
        is_empty = False
        if isinstance(info, Exception):
            yield _failed(found, info)
        else:
            location = resolve(found, options)
            name = location.parent.name if location.name.lower() == "manifest.safe" else location.name
            size_bytes = info.get("size") if name == location.name else None
            yield Source(found, options, scene_id_from_name(name), size_bytes)
    if is_empty:
        raise NothingFoundError(f"{redact(url)}: no scenes found there")


def _names_stac(url: str, options: Mapping[str, Any] | None, stac: StacSettings) -> bool:
    """Files go by their extension. An API's URL has none, so its server is asked what it holds."""
    location = resolve(url, options)
    if location.suffix in (".json", ".geojson"):
        return True
    if not is_http(url) or location.suffix[1:].isalpha() or scene_id_from_name(location.name):
        return False
    headers = {**(options or {}).get("headers", {}), **stac.headers}
    info = resolve(url, {**(options or {}), "headers": headers}).info()
    return info is not None and "json" in info["mimetype"]


def _from_stac(
    url: str,
    preset: Preset | None,
    options: Mapping[str, Any] | None,
    stac: StacSettings,
    aoi: BaseGeometry | None,
) -> Iterator[Source]:
    if preset is not None and (not is_http(url) or url.rstrip("/") == preset.api_url):
        if aoi is None and not (stac.start or stac.search or stac.max_items):
            raise InputError(
                f"{url} holds millions of scenes: give an area (--aoi) or a first date (--start)"
            )
        url = stac.api_url or preset.api_url
        stac = stac.model_copy(update={"collections": stac.collections or (preset.collection,)})
    walk = StacWalk(url, stac, aoi, options)
    yield from _from_items(walk.items(walk.read(url)), preset, options, stac)


def _from_stac_object(
    given: Any, options: Mapping[str, Any] | None, stac: StacSettings, aoi: BaseGeometry | None
) -> Iterator[Source]:
    """A dictionary, or an item from pystac."""
    document = given.to_dict(transform_hrefs=False) if hasattr(given, "get_self_href") else given
    if not is_stac(document):
        raise InputError(
            f"a source must be a path, URL, xarray object or STAC item, not a {type(given).__name__}"
        )
    url = next((link["href"] for link in links(document, "self")), None) or resolve("item.json").path
    yield from _from_items(StacWalk(url, stac, aoi, options).items(document), preset_for(url), options, stac)


def _from_items(
    items: Iterator[tuple[Any, str]],
    preset: Preset | None,
    options: Mapping[str, Any] | None,
    stac: StacSettings,
) -> Iterator[Source]:
    for item, base_url in items:
        if isinstance(item, Exception):
            yield _failed(base_url, item)
            continue
        try:
            assets = item_assets(item, base_url)
        except InputError as error:
            yield _failed(f"{redact(base_url)}#{item.get('id')}", error)
        else:
            asset_options = _asset_options(assets.url, preset, options, stac)
            yield Source(assets.url, asset_options, assets.scene_id, assets.size_bytes, assets=assets)


def _asset_options(
    url: str, preset: Preset | None, options: Mapping[str, Any] | None, stac: StacSettings
) -> dict[str, Any]:
    own = dict((options if stac.storage_options is None else stac.storage_options) or {})
    if is_http(url):
        in_azure = (urlsplit(url).hostname or "").endswith(".blob.core.windows.net")
        token_url = stac.token_url or (preset.token_url if preset and in_azure else None)
        return {"token_url": token_url, **own} if token_url else own
    if preset is None or not url.startswith("s3://"):
        return own
    defaults = dict(preset.s3_options)
    if "endpoint_url" in own.get("client_kwargs", {}):
        defaults.pop("endpoint_url", None)
    return defaults | own


def _size_bytes(source: Source) -> int | None:
    if source.size_bytes is not None:
        return source.size_bytes
    if source.array is not None:
        return int(source.array.nbytes)
    try:
        if source.assets is not None and source.assets.rasters:
            return sum(resolve(url, source.storage_options).size() for url in source.assets.rasters.values())
        location = resolve(source.url, source.storage_options)
        location = location.parent if location.name.lower() == "manifest.safe" else location
        if is_http(source.url) and source.scene_id and location.suffix != ".zip":
            return None  # a web server does not say what a folder holds
        return int(location.fs.du(location.path)) or None
    except Exception:  # A size is a courtesy, and cloud libraries raise types of their own.
        return None


def _in_units(size_bytes: int | None) -> str:
    if size_bytes is None:
        return "?"
    exponent = min((len(str(size_bytes)) - 1) // 3, 4)
    return f"{size_bytes / 1000**exponent:.{min(exponent, 1)}f} {('B', 'kB', 'MB', 'GB', 'TB')[exponent]}"
