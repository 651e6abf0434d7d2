from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from scipy import ndimage

from wakeflow.cli.main import main
from wakeflow.errors import InputError
from wakeflow.geometry.grid import Window
from wakeflow.scenes.open import open_product
from wakeflow.simulation import Sea, Ship, safe, simulate_scene
from wakeflow.simulation.acquisition import on_real_orbit
from wakeflow.simulation.waves import bragg_sigma0

GEOD = pyproj.Geod(ellps="WGS84")
SMALL = {"shape": (200, 240)}


@pytest.fixture(scope="module")
def annotation(samples):
    return next((samples / "products" / "s1-sarsen").glob("*/annotation/s1b*.xml"))


def offset_on_the_ground(ship):
    bearing, _, distance_m = GEOD.inv(ship.true_lon, ship.true_lat, ship.lon, ship.lat)
    return bearing % 360, distance_m


@pytest.mark.parametrize(
    ("ascending", "cog", "centre"), [(True, False, (-30, 45)), (False, True, (179.999, -50))]
)
def test_the_reader_finds_the_ship_where_the_truth_puts_it(tmp_path, ascending, cog, centre):
    path = tmp_path / "scene.SAFE"
    truth = simulate_scene(
        path, **SMALL, ships=[Ship(100, 120, 70, 6)], ascending=ascending, cog=cog, centre=centre
    )
    ship, product = truth.iloc[0], open_product(path)
    assert product.native_block_shape[0] == (1024 if cog else 1)
    assert GEOD.inv(*centre, ship.true_lon, ship.true_lat)[2] < 15
    assert GEOD.inv(*product.geolocation.to_lonlat(ship.row, ship.col), ship.lon, ship.lat)[2] < 1
    for polarisation, threshold in (("VV", 1), ("VH", 0.08)):
        power = product.read(Window(0, 200, 0, 240), polarisation)
        assert ndimage.center_of_mass(power > threshold) == pytest.approx((ship.row, ship.col), abs=1.5)
    sea_sigma0 = product.read(Window(0, 200, 170, 240) if ascending else Window(0, 200, 0, 70), "VV").mean()
    assert sea_sigma0 == pytest.approx(bragg_sigma0(Sea(), "VV", 39), rel=0.15)
    # The ship heads east: it recedes from an ascending pass and approaches a descending one.
    assert (ship.azimuth_offset_m < 0) == ascending
    assert abs(offset_on_the_ground(ship)[0] - 180) < 25


def test_the_real_orbit_gives_the_real_geolocation_grid(annotation):
    swath = on_real_orbit((16_705, 26_102), 0, annotation).swath
    nodes = pd.DataFrame(
        {child.tag: child.text for child in node}
        for node in ElementTree.parse(annotation).iter("geolocationGridPoint")
    ).drop(columns="azimuthTime")
    at_sea = nodes.astype(float).query("abs(height) < 0.01")
    ranges_m = at_sea.slantRangeTime.to_numpy() * 299_792_458 / 2
    points = swath.orbit.ground_point(at_sea.line.to_numpy() * swath.line_interval_s, ranges_m)
    real = pyproj.Transformer.from_crs(4979, 4978).transform(at_sea.latitude, at_sea.longitude, at_sea.height)
    assert len(at_sea) > 20
    assert np.linalg.norm(points - np.transpose(real), axis=1).max() < 3


def test_zero_doppler_on_a_real_orbit_agrees_with_range_over_velocity(tmp_path, annotation):
    ships = [Ship(100, 120, heading, 10, wake=None) for heading in range(0, 360, 45)]
    truth = simulate_scene(tmp_path / "s.SAFE", **SMALL, ships=ships, annotation=annotation)
    geometry = open_product(tmp_path / "s.SAFE").local_geometry(100, 120)
    towards_range = np.cos(np.radians(truth.heading_deg - geometry.look_bearing_deg))
    expected_m = (
        -geometry.range_over_velocity_s * 10 * np.sin(np.radians(geometry.incidence_deg)) * towards_range
    )
    np.testing.assert_allclose(truth.azimuth_offset_m, expected_m, atol=3)
    assert truth.time.iloc[0].strftime("%F") == "2021-12-23"


def test_pixels_do_not_depend_on_the_blocks_they_were_written_in(tmp_path, monkeypatch):
    def pixels(name):
        simulate_scene(tmp_path / name, **SMALL, ships=2, sea=Sea(slicks=1, front_db=1))
        with rasterio.open(min((tmp_path / name / "measurement").iterdir())) as raster:
            return raster.read(1).astype(int)

    whole = pixels("whole.SAFE")
    monkeypatch.setattr(safe, "_BLOCK_PX", 70)
    assert np.abs(pixels("blocks.SAFE") - whole).max() <= 1


@pytest.mark.parametrize(
    ("sensor", "ascending"), [("terrasar-x", True), ("cosmo-skymed", False), ("alos-2", True)]
)
def test_other_sensors_give_a_north_up_geotiff(tmp_path, sensor, ascending):
    ships = [Ship(100, 120, 80, 3, 40)]
    ship = simulate_scene(tmp_path / "s.tif", **SMALL, ships=ships, sensor=sensor, ascending=ascending).iloc[
        0
    ]
    with rasterio.open(tmp_path / "s.tif") as raster:
        x, y = raster.xy(*ndimage.center_of_mass(raster.read(1) > 1))
        lon, lat = pyproj.Transformer.from_crs(raster.crs, 4326, always_xy=True).transform(x, y)
        flight_deg = float(raster.tags()["platform_heading_deg"])
    assert GEOD.inv(lon, lat, ship.lon, ship.lat)[2] < 6
    bearing_deg, distance_m = offset_on_the_ground(ship)
    assert bearing_deg == pytest.approx((flight_deg + 180 * ascending) % 360, abs=0.1)
    assert distance_m == pytest.approx(abs(ship.azimuth_offset_m), rel=0.001)


@pytest.mark.parametrize("sensor", ["sentinel-1", "alos-2"])
def test_only_an_earlier_simulation_is_replaced(tmp_path, sensor):
    for _ in range(2):
        assert simulate_scene(tmp_path / "scene", shape=(64, 64), ships=0, sensor=sensor).empty
    (tmp_path / "mine").write_text("keep me")
    for path in (tmp_path / "mine", tmp_path):
        with pytest.raises(InputError, match="not a simulated scene"):
            simulate_scene(path, sensor=sensor)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mine", "scene"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (10**6, 100)}, "pixels a side"),
        ({"ships": 500}, "do not fit"),
        ({"ships": [Ship(5000, 10)]}, "outside the scene"),
        ({"centre": (45, 130)}, "longitude, latitude"),
        ({"sensor": "alos-2", "cog": True}, "for sentinel-1"),
        ({"annotation": __file__}, "not a usable Sentinel-1"),
    ],
)
def test_bad_requests_leave_nothing_behind(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        simulate_scene(tmp_path / "scene.SAFE", **options)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_the_truth_beside_the_scene(tmp_path):
    words = ["--shape", "200", "400", "--ships", "2", "--wake-fraction", "0.5", "--centre", "-40", "-30"]
    assert main(["simulate", "scene", str(tmp_path / "s.SAFE"), *words]) == 0
    truth = pd.read_csv(tmp_path / "s.SAFE.truth.csv")
    assert truth.has_wake.tolist() == [True, False]
    assert truth.lat.mean() == pytest.approx(-30, abs=0.05)
