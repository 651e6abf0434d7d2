"""What workers do for one scene, stage by stage. Only small records are returned to the client."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from wakeflow.config.ships import ShipSettings
from wakeflow.config.wakes import WakeSettings
from wakeflow.geometry.grid import Window
from wakeflow.pipeline.bands import Layout, Pixels, with_cut_outs
from wakeflow.pipeline.summary import describe_error
from wakeflow.scenes.land.mask import LandMask
from wakeflow.scenes.product import Product
from wakeflow.ships import blocks
from wakeflow.wakes import in_scene

if TYPE_CHECKING:
    from wakeflow.catalogue.attempt import Attempt
    from wakeflow.ships.known import KnownShips


@dataclass(frozen=True)
class Survey:
    """The settings that stages need. Unlike the whole configuration, it holds no secret."""

    ships: ShipSettings
    wakes: WakeSettings
    aoi: shapely.Geometry | None
    block_px: int


@dataclass(frozen=True)
class SearchPlan:
    layout: Layout
    polarisation: str
    windows: dict[Window, Window]
    """Each block that holds sea, and what is read for it."""
    sea_cells: np.ndarray


@dataclass(frozen=True)
class Target:
    """A ship whose tile is still to be worked on."""

    index: int
    ship: dict[str, Any]
    neighbours: np.ndarray
    reads: tuple[tuple[str, Window], ...]
    is_known: bool
    """Whether the position was given, so that the hull is still to be measured."""


@dataclass(frozen=True)
class Measured:
    """A target's rows for the catalogue."""

    index: int
    ship: dict[str, Any]
    arms: list[dict[str, Any]] = field(default_factory=list)
    error: str | None = None


def describe(product: Product) -> dict[str, Any]:
    """The product's columns of the scenes table."""
    names = ("scene_id", "sensor", "platform", "mode", "polarisations", "start_time", "stop_time", "notes")
    size = {"height_px": product.shape[0], "width_px": product.shape[1]}
    return {name: getattr(product, name) for name in names} | size | {"geometry": product.footprint()}


def plan_search(survey: Survey, product: Product, land: LandMask) -> SearchPlan:
    sea = blocks.plan_blocks(product, survey.ships, land, survey.aoi, survey.block_px)
    windows = {block: blocks.block_read_window(product, block, survey.ships) for block in sea}
    layout = Layout(product.shape, product.native_block_shape, product.reads_part_rows)
    polarisation = blocks.search_polarisation(product, survey.ships)
    return SearchPlan(layout, polarisation, windows, layout.sea_cells(windows.values(), land.polygons))


def search(
    survey: Survey, group: Sequence[Window], product: Product, land: LandMask, *cut_outs: Pixels
) -> list[tuple[Window, blocks.BlockResult]]:
    product = with_cut_outs(product, cut_outs)
    return [(block, blocks.search_block(product, block, survey.ships, land, survey.aoi)) for block in group]


def found_targets(
    survey: Survey, results: Sequence[blocks.BlockResult], product: Product
) -> tuple[list[Target], float | None]:
    """The ships that the search found, and the area that it covered in km²."""
    ships, sea_area_km2 = blocks.merge_blocks(product, results, survey.ships)
    return list_targets(survey, product, ships, is_known=False), sea_area_km2


def known_targets(survey: Survey, product: Product, known: "KnownShips") -> tuple[list[Target], None]:
    """The user's ships in this scene and the area of interest. No area is searched."""
    ships = known.in_scene(product)
    wanted = None
    if survey.aoi is not None and product.geolocation is not None and len(ships):
        lon, lat = product.geolocation.to_lonlat(ships["row"].to_numpy(), ships["col"].to_numpy())
        wanted = shapely.intersects_xy(survey.aoi, lon, lat)
    return list_targets(survey, product, ships, is_known=True, wanted=wanted), None


def list_targets(
    survey: Survey, product: Product, ships: pd.DataFrame, is_known: bool, wanted: np.ndarray | None = None
) -> list[Target]:
    """Ships that are not ``wanted`` are still masked in their neighbours' tiles."""
    positions = ships[["row", "col"]].to_numpy(float)
    nearby = KDTree(positions)
    targets: dict[str, Target] = {}
    for ship in (ships if wanted is None else ships[wanted]).to_dict("records"):
        row, col = round(ship["row"]), round(ship["col"])
        tile = in_scene.tile_window(product, ship, survey.wakes)
        reads = [(product.co_pol, tile.clipped(product.shape))]
        if is_known:
            hull = blocks.hull_read_window(product, ship["row"], ship["col"], survey.ships)
            reads.append((blocks.search_polarisation(product, survey.ships), hull))
        # Twice the tile, because a hull or its sidelobes can reach in from outside.
        near = nearby.query_ball_point((row, col), max(tile.shape), p=np.inf, return_sorted=True)
        # From the position, so that the id depends neither on the cluster nor on the scene's other ships.
        ship_id = f"{product.scene_id}_{row:05d}_{col:05d}"
        while ship_id in targets:
            ship_id += "_"
        targets[ship_id] = Target(
            len(targets), ship | {"ship_id": ship_id}, positions[near], tuple(reads), is_known
        )
    return list(targets.values())


def measure_target(survey: Survey, target: Target, product: Product, land: LandMask) -> in_scene.ShipResult:
    ship = target.ship
    if target.is_known:
        ship = ship | blocks.measure_hull(product, ship["row"], ship["col"], survey.ships)
    return in_scene.measure_ship(product, ship, target.neighbours, survey.wakes, land)


def measure(
    survey: Survey,
    attempt: "Attempt",
    targets: Sequence[Target],
    product: Product,
    land: LandMask,
    *cut_outs: Pixels,
) -> list[Measured]:
    """Find each target's wake and store its tile. A tile that raises does not hold up the others."""
    product = with_cut_outs(product, cut_outs)
    measured = []
    for target in targets:
        try:
            result = measure_target(survey, target, product, land)
        except OSError:  # the store's fault, not the tile's
            raise
        except Exception as error:
            measured += give_up(target, "tile_error", describe_error(error), product)
        else:
            attempt.write_tile(target.index, result.wake)
            measured.append(_rows(target, result.ship, result.arms))
    return measured


def give_up(target: Target, flag: str, cause: str, product: Product) -> list[Measured]:
    return [_rows(target, in_scene.unmeasured_ship(product, target.ship, flag).ship, [], cause)]


def _rows(
    target: Target, ship: Mapping[str, Any], arms: Sequence[Mapping[str, Any]], error: str | None = None
) -> Measured:
    key = {"ship_id": target.ship["ship_id"]}
    return Measured(target.index, {**ship, **key}, [{**arm, **key} for arm in arms], error)
