"""Open a catalogue, or the part of it that a query selects."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pyarrow.compute as pc

from wakeflow.catalogue.journal import Journal
from wakeflow.catalogue.marker import require_catalogue
from wakeflow.catalogue.revision import Tables
from wakeflow.catalogue.schema import SCHEMAS, to_geodataframe
from wakeflow.catalogue.selection import Selection, Time
from wakeflow.catalogue.store import Store

if TYPE_CHECKING:
    import xarray as xr

    from wakeflow.catalogue.tiles import TileReader


def open_catalogue(
    url: str | os.PathLike[str],
    storage_options: Mapping[str, Any] | None = None,
    *,
    bbox: Sequence[float] | str | None = None,
    start: Time | None = None,
    end: Time | None = None,
    scene_ids: Iterable[str] | str | None = None,
) -> "Catalogue":
    """Open the catalogue at a path or fsspec URL. Only what the filters select is read.

    Parameters
    ----------
    bbox
        West, south, east and north in degrees. West beyond east crosses the antimeridian.
    start, end
        UTC unless a zone is given, both included: ``start="2024-03", end="2024-03"`` is all of March.
    scene_ids
        Only these scenes.
    """
    selection = Selection.parse(bbox, start, end, scene_ids)
    store = Store(url, storage_options)
    require_catalogue(store)
    return Catalogue(store, selection)


class Catalogue:
    """The scenes that were committed when it was opened. Each table is read on first use."""

    def __init__(self, store: Store, selection: Selection) -> None:
        self._journal, self._selection = Journal(store), selection
        self._scene_ids: dict[int, list[str]] = defaultdict(list)
        for scene_id, (part, entry) in self._journal.entries().items():
            if selection.may_include(scene_id, entry):
                self._scene_ids[part].append(scene_id)

    @property
    def url(self) -> str:
        """Where the catalogue lies, without credentials."""
        return self._journal.store.name

    @cached_property
    def ships(self) -> gpd.GeoDataFrame:
        """One row per detection, at its imaged position."""
        return to_geodataframe(self._tables["ships"])

    @cached_property
    def wakes(self) -> gpd.GeoDataFrame:
        """One row per confirmed arm of the selected ships."""
        return to_geodataframe(self._tables["wakes"])

    @cached_property
    def scenes(self) -> gpd.GeoDataFrame:
        """One row per scene attempted, with its footprint."""
        if "_tables" in vars(self):
            return to_geodataframe(self._tables["scenes"])
        scenes = self._journal.read(self._scene_ids, {"scenes": None})["scenes"]
        return to_geodataframe(self._selection.filter_scenes(scenes).sort_by("scene_id"))

    @cached_property
    def tiles(self) -> "xr.Dataset":
        """Each ship's ``image``, ``mask`` and MAP ``estimate``, lazily: ``tiles.sel(ship_id=...)``."""
        from wakeflow.catalogue.tiles import lazy_tiles

        return lazy_tiles(self._tile_reader, self.ships, self.scenes)

    @cached_property
    def _tile_reader(self) -> "TileReader":
        from wakeflow.catalogue.tiles import TileReader

        return TileReader(self._journal.store)

    @cached_property
    def _tables(self) -> Tables:
        """Read together, so that they agree even beside a run that is replacing scenes."""
        tables = self._journal.read(self._scene_ids, dict.fromkeys(SCHEMAS))
        ships, wakes = self._selection.filter_ships(tables["ships"]), tables["wakes"]
        if len(ships) < len(tables["ships"]):
            wakes = wakes.filter(pc.is_in(wakes["ship_id"], ships["ship_id"].combine_chunks()))
        scenes = self._selection.filter_scenes(tables["scenes"], pc.unique(ships["scene_id"]).to_pylist())
        # Scenes that were read on their own may be older than these.
        vars(self).pop("scenes", None)
        tables = {"ships": ships, "wakes": wakes, "scenes": scenes}
        return {name: table.sort_by("scene_id") for name, table in tables.items()}

    def __repr__(self) -> str:
        return f"<wakeflow catalogue {self.url}: {len(self.scenes):,} scenes>"
