import numpy as np
import pytest

from tests.support.seas import bar, speckle
from wakeflow import open_scene
from wakeflow.config.ships import ShipSettings
from wakeflow.ships.locate import find_hull, find_hull_in
from wakeflow.simulation import Ship, WakeLook, simulate_scene

SETTINGS = ShipSettings()
SHAPE = (400, 400)
GLARING = WakeLook(narrow_v_db=(9, 6))
FLEET = [Ship(150, 130, 80, 7.5, wake=GLARING), Ship(330, 380, 260, 9, 60), Ship(400, 100, 0, 0, 250)]


@pytest.fixture(scope="module", params=[("sentinel-1", 512), ("terrasar-x", 640)])
def simulated(request, tmp_path_factory):
    sensor, side = request.param
    path = tmp_path_factory.mktemp("locate") / ("scene.SAFE" if sensor == "sentinel-1" else "scene.tif")
    fleet = FLEET if sensor == "sentinel-1" else [Ship(320, 320, 100, 7, 90)]
    truth = simulate_scene(path, shape=(side, side), ships=fleet, sensor=sensor)
    return open_scene(path), truth


def test_the_hull_is_found_from_its_true_or_its_imaged_position(simulated):
    scene, truth = simulated
    true_pixels = np.transpose(scene.wakeflow.geolocation.to_pixel(truth["true_lon"], truth["true_lat"]))
    for ship, true_pixel in zip(truth.itertuples(), true_pixels, strict=True):
        for given in (true_pixel, (ship.row, ship.col)):
            hull = find_hull(scene, *given, SETTINGS, 15)
            assert (hull["row"], hull["col"]) == pytest.approx((ship.row, ship.col), abs=2.5)
            assert hull["length_m"] == pytest.approx(ship.length_m, abs=30)
            assert hull["flags"] == ""
    assert find_hull(scene, *true_pixels[0], SETTINGS, 2) is None
    assert find_hull(scene, 30, 250, SETTINGS, 15) is None


def two_ships():
    sea = speckle(SHAPE)
    for row in (170, 250):
        sea[bar(SHAPE, row, 200, 14, 3, 80)] *= 200
    return sea


def test_the_nearer_of_two_hulls_is_taken_unless_it_is_another_listed_ships():
    scene = open_scene(two_ships(), pixel_spacing_m=10)
    nearer = find_hull(scene, 200, 200, SETTINGS, 15)
    assert (round(nearer["row"]), nearer["flags"]) == (170, "several_hulls")
    farther = find_hull(scene, 200, 200, SETTINGS, 15, others=[(171, 201)])
    assert (round(farther["row"]), farther["flags"]) == (250, "")


def test_an_array_is_searched_along_its_azimuth_only():
    sea = two_ships()
    assert find_hull_in(sea, 250, 150, 90, 60)["col"] == pytest.approx(200, abs=1)
    assert find_hull_in(sea, 250, 150, 0, 60) is None
    assert find_hull_in(sea, 250, 150, 90, 30) is None
    assert find_hull_in(sea, 251, 199)["row"] == 251


def test_a_boat_too_faint_for_the_search_is_found_where_it_is_said_to_be():
    sea = speckle(SHAPE)
    sea[bar(SHAPE, 200, 200, 3, 3)] = 5.5
    assert find_hull_in(sea, 200, 200, spacing_m=(10, 10)) is not None


def test_empty_sea_has_no_hulls():
    sea = speckle(SHAPE, 3, 4.5, 0.85)
    places = [(row, col) for row in (0, 130, 399) for col in (-2, 100, 250, 399)]
    assert not any(find_hull_in(sea, *place, 0, 100, (10, 10)) for place in places)
