"""Open a catalogue, or the part of it that a query selects."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pyarrow.compute as pc

from wakeflow.catalogue.flags import is_dark, is_set_aside
from wakeflow.catalogue.journal.log import Journal
from wakeflow.catalogue.journal.marker import require_catalogue
from wakeflow.catalogue.journal.revision import Tables
from wakeflow.catalogue.schema import SCHEMAS, to_geodataframe
from wakeflow.catalogue.selection import Selection, Time
from wakeflow.catalogue.summary import narrowest_bounds, summarise, summary_lines
from wakeflow.errors import InputError
from wakeflow.io.store import Store

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from wakeflow.catalogue.tiles import SceneTiles, TileReader
    from wakeflow.plots.chart import Chart
    from wakeflow.wakes.records import Wake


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
        self._store, self._journal, self._selection = store, Journal(store), selection
        self._scene_ids: dict[int, list[str]] = defaultdict(list)
        for scene_id, (part, entry) in self._journal.entries().items():
            if selection.may_include(scene_id, entry):
                self._scene_ids[part].append(scene_id)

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

    def solve(self, ship_id: str, **settings: Any) -> "Wake":
        """Search a ship's stored tile again, without its scene. The catalogue is not changed.

        Keywords, such as ``prior="cauchy"`` or ``method="paper"``, override the wake settings of the run.
        """
        from wakeflow.catalogue.solve import solve_stored_tile

        found = self.ships[self.ships["ship_id"] == ship_id]
        if found.empty:
            raise InputError(f"{self._store.name} has no ship {ship_id!r} among those selected")
        ship = found.iloc[0]
        stored = self.scenes.set_index("scene_id").loc[ship["scene_id"], "settings"]
        return solve_stored_tile(self._scene_tiles(ship["scene_id"]), ship, stored, settings)

    def export(self, path: str | os.PathLike[str], table: str | None = None) -> dict[str, int]:
        """Write the selection as .csv, .geojson, .gpkg, .kml or .parquet, and return the rows per table.

        GeoPackage and KML hold all three tables, and the others the ships, unless ``table`` names one.
        ``NAME.tif`` writes each ship's tile into the folder ``NAME``.
        """
        from wakeflow.catalogue.export.tables import export

        return export(self, path, table)

    def plot(self) -> "Figure":
        """Draw a map of the coast, the footprints and the ships, with an arrow along each known heading."""
        from wakeflow.plots.chart import plot_catalogue

        ships = self.ships
        return plot_catalogue(ships, self._chart(), is_set_aside(ships["flags"]), is_dark(ships))

    def _chart(self) -> "Chart | None":
        """None if nothing is georeferenced."""
        from wakeflow.plots.chart import Chart
        from wakeflow.scenes.land.coastline import coastline

        points, footprints = self.ships.geometry.to_numpy(), self.scenes.geometry.to_numpy()
        bounds = narrowest_bounds(np.concatenate([points, footprints]))
        return bounds and Chart(bounds, points, footprints, coastline)

    def _summary(self) -> dict[str, Any]:
        # Only a filter that can cut through a scene makes it necessary to read the ships.
        ships = self.ships if self._selection.splits_scenes else None
        return summarise(self.scenes, ships)

    def _scene_tiles(self, scene_id: str) -> "SceneTiles":
        return self._tile_reader.scene(self._tile_keys[scene_id])

    @cached_property
    def _tile_keys(self) -> dict[str, str]:
        scenes = self._tables["scenes"]
        return dict(zip(scenes["scene_id"].to_pylist(), scenes["tiles"].to_pylist(), strict=True))

    @cached_property
    def _tile_reader(self) -> "TileReader":
        from wakeflow.catalogue.tiles import TileReader

        return TileReader(self._store)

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
        return f"<wakeflow catalogue {self._store.name}: scenes={len(self.scenes):,}>"

    def _repr_html_(self) -> str:
        from wakeflow.plots.reprs import catalogue_html

        summary = self._summary()
        return catalogue_html(self._store.name, summary_lines(summary), summary["errors"])
