from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely

from tests.support.seas import assert_found, bar, mapped_scene, speckle
from wakeflow import detect_ships, open_scene
from wakeflow.config.ships import ShipSettings
from wakeflow.geometry.grid import Window
from wakeflow.io.rasters.raster import ArrayRaster
from wakeflow.scenes.dataset import as_dataset
from wakeflow.scenes.land.mask import LandMask
from wakeflow.scenes.open import open_product
from wakeflow.ships.blocks import merge_blocks, plan_blocks, search_block
from wakeflow.ships.locate import find_hull
from wakeflow.simulation import simulate_scene

SHAPE = (700, 811)
SHIPS = [(256, 256), (255, 512), (511, 300), (96, 640), (600, 767), (384, 400)]
LAND = LandMask(shapely.Polygon([(-9, -9), (190.3, -9), (130.7, 720), (-9, 720)]))


def search(scene, block_px=2048, land=LAND, aoi=None, **settings):
    settings = ShipSettings(**settings)
    blocks = plan_blocks(scene, settings, land, aoi, block_px)
    return merge_blocks(
        scene, [search_block(scene, one, settings, land, aoi) for one in blocks[::-1]], settings
    )


@pytest.fixture(scope="module")
def power():
    sea = speckle(SHAPE, looks=4.5, blur_px=0.85) / 50
    for index, (row, col) in enumerate([*SHIPS, (300, 60)]):
        sea[bar(SHAPE, row, col, 8 + 6 * index, 4, 35 * index)] *= 100
    sea[650:, 200:500] = np.nan
    return sea


@pytest.fixture(scope="module")
def scene(power, tmp_path_factory):
    return mapped_scene(tmp_path_factory.mktemp("blocks") / "sea.tif", power, 179.99, 45, 10)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    path = tmp_path_factory.mktemp("safe") / "scene.SAFE"
    return path, simulate_scene(path, ships=5, seed=3)


def test_ships_on_block_borders_are_found_once_and_none_on_land(scene, power):
    ships, area_km2 = search(scene, 256)
    assert_found(ships, SHIPS)
    is_sea = np.isfinite(power) & ~LAND.window(Window(0, SHAPE[0], 0, SHAPE[1]))
    assert area_km2 == pytest.approx(is_sea.sum() * 1e-4, rel=1e-3)


@pytest.mark.parametrize("spacing_m", [10, 1.3])
def test_any_block_size_gives_exactly_the_same(power, tmp_path, spacing_m):
    scene = mapped_scene(tmp_path / "sea.tif", power, -30, 45, spacing_m)
    # Loose settings add many marginal detections, which any difference between blocks would tip.
    loose = {"false_alarm_rate": 1e-3, "min_contrast_db": 0}
    expected, expected_area = search(scene, **loose)
    assert len(expected) >= len(SHIPS)
    for block_px in (100, 256, (64, 5000)):
        ships, area = search(scene, block_px, **loose)
        pd.testing.assert_frame_equal(ships, expected, check_exact=True)
        assert area == expected_area


def test_blocks_of_land_are_not_planned(scene):
    blocks = plan_blocks(scene, ShipSettings(), LAND, block_px=128)
    assert min(block.col0 for block in blocks) == 128
    assert plan_blocks(scene, ShipSettings(), LandMask(shapely.box(-1, -1, 900, 900))) == []
    ships, area_km2 = merge_blocks(scene, [], ShipSettings())
    assert (len(ships), area_km2) == (0, 0)


def test_an_area_of_interest_beyond_the_antimeridian(scene):
    ships, area_km2 = search(scene, 128, aoi=shapely.box(-180, 44, -179, 46))
    assert_found(ships, [ship for ship in SHIPS if ship[1] > 485])
    assert area_km2 == pytest.approx(7 * 3.267, rel=0.01)


def test_a_known_ships_hull(scene):
    hull = find_hull(scene, 598, 765, ShipSettings(), 0)
    assert hull["length_m"] == pytest.approx(320, abs=20)
    assert hull["hull_axis_deg"] == pytest.approx(140, abs=4)
    assert find_hull(scene, 400, 700, ShipSettings(), 0) is None


def test_a_sentinel_1_scene_and_a_slice_of_it(simulated):
    path, truth = simulated
    scene = open_scene(path)
    ships = detect_ships(scene, land=None)
    assert_found(ships, truth[["row", "col"]].to_numpy(), 4)
    np.testing.assert_allclose(np.sort(ships["lat"]), np.sort(truth["lat"]), atol=4e-4)
    later = truth[truth["row"] > 320]
    assert_found(
        detect_ships(scene.isel(row=slice(320, None)), land=None),
        later[["row", "col"]].to_numpy() - (320, 0),
        4,
    )


def test_cross_pol_is_searched_and_ghosts_are_flagged(simulated):
    product = open_product(simulated[0])
    geometry = product.local_geometry(200, 500)
    ghost_row = 200 + round(geometry.ghost_spacing_m / geometry.pixel_spacing_m[0])
    amplitude = 50 * np.sqrt(speckle(product.shape))
    for row, col, gain in ((200, 500, 100), (ghost_row, 502, 6), (ghost_row, 700, 6)):
        amplitude[bar(product.shape, row, col, 9, 3)] *= gain
    cross = replace(product.bands["VH"], raster=ArrayRaster(amplitude.astype(np.uint16)))
    scene = as_dataset(replace(product, bands={**product.bands, "VH": cross}))
    ships, _ = search(scene, land=LandMask())
    assert ships.sort_values("peak_db", ascending=False)["flags"].iloc[0] == ""
    assert_found(ships[ships["flags"].str.contains("ghost")], [(ghost_row, 502)])
    assert len(ships) == 3
    assert len(search(scene, land=LandMask(), polarisation="co")[0]) == 5
