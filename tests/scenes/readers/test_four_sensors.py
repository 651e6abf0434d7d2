"""Simulated ships under each sensor's real metadata, through the real pipeline, into one catalogue."""

import numpy as np
import pytest
import shapely
from distributed import Client

import wakeflow
from tests.support.rebuilt.alos2 import GAIN, CeosDelivery, GeoTiffDelivery
from tests.support.rebuilt.cosmo import Csk
from tests.support.rebuilt.files import as_dn
from tests.support.rebuilt.sentinel1 import Safe
from tests.support.rebuilt.terrasar import Eec, Mgd
from tests.support.rebuilt.truth import distance_m, turn_deg

SIZE_PX = 768


def plant(product, site, sensor, dn_squared_per_sigma0, off_look_deg, **traits):
    sigma0, planted = site.paint(sensor, SIZE_PX, off_look_deg, **traits)
    product.write([(site.window(SIZE_PX), as_dn(sigma0 * dn_squared_per_sigma0))])
    return product.path, planted


def sentinel_1(samples, folder):
    safe = Safe(samples, "italy", folder)
    pixel = 14_100, 21_600  # off a coast whose grid nodes lie on hills
    return plant(safe, safe.site(*pixel), "sentinel-1", safe.gain(*pixel) ** 2, 30)


def terrasar_x(product, off_look_deg):
    site = product.site(9000, 6000)
    gain = 1 / (product.factor * np.sin(np.radians(site.view.incidence_deg)))
    return plant(product, site, "terrasar-x", gain, off_look_deg, resolution_m=(6.3, 6.3), looks=6)


def cosmo_skymed(product, off_look_deg):
    return plant(product, product.site(5000, 9000), "cosmo-skymed", 1 / product.factor, off_look_deg)


def alos_2(product, off_look_deg, **traits):
    return plant(product, product.centre(), "alos-2", GAIN, off_look_deg, **traits)


def renamed(product, start):
    """Another acquisition, as far as its name goes."""
    name = product.path.name.replace("EEC", "MGD").replace("20210805T210730", start)
    product.main.rename(product.path / f"{name}.xml")
    product.path = product.path.rename(product.path.with_name(name))
    return product


BUILDERS = {
    "sentinel-1 GRD": sentinel_1,
    "terrasar-x EEC": lambda samples, folder: terrasar_x(Eec(samples, folder), 205),
    "terrasar-x MGD, flipped": lambda samples, folder: terrasar_x(
        renamed(Mgd(samples, folder, "LATEAZFARRG"), "20210805T210729"), -35
    ),
    "cosmo-skymed DGM, left-looking": lambda samples, folder: cosmo_skymed(
        Csk(samples, folder, side="LEFT"), 25
    ),
    "cosmo-skymed GEC": lambda samples, folder: cosmo_skymed(Csk(samples, folder, "GEC"), 150),
    "alos-2 GeoTIFF, left-looking": lambda samples, folder: alos_2(GeoTiffDelivery(samples, folder), -30),
    "alos-2 CEOS": lambda samples, folder: alos_2(
        CeosDelivery(samples, folder, grown="HH"), 160, resolution_m=(9, 9)
    ),
}


@pytest.fixture(scope="module")
def outcome(samples, tmp_path_factory):
    built = {name: build(samples, tmp_path_factory.mktemp("product")) for name, build in BUILDERS.items()}
    # The rasters are full size and blank but for one patch each, and several real scenes lie inland.
    aoi = shapely.union_all([shapely.Point(ship.true).buffer(0.02) for _, ship in built.values()])
    out = tmp_path_factory.mktemp("out") / "catalogue"
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        sources = [path for path, _ in built.values()]
        summary = wakeflow.run(sources, out, {"land": {"mask": "none"}}, client, aoi=aoi, progress=False)
    return built, summary, wakeflow.open_catalogue(out)


@pytest.mark.integration
def test_one_run_writes_one_catalogue(outcome):
    built, summary, catalogue = outcome
    assert not summary.failed
    assert len(catalogue.scenes) == len(catalogue.ships) == len(built)
    assert set(catalogue.scenes.sensor) == {"Sentinel-1", "TerraSAR-X", "COSMO-SkyMed", "ALOS-2"}


@pytest.mark.parametrize("name", BUILDERS)
def test_the_planted_position_heading_and_speed_come_back(outcome, name):
    built, _, catalogue = outcome
    planted = built[name][1]
    ships = catalogue.ships
    ship = ships.loc[ships.geometry.map(lambda at: distance_m((at.x, at.y), planted.imaged)).idxmin()]
    assert distance_m((ship.geometry.x, ship.geometry.y), planted.imaged) < 20
    assert turn_deg(ship.heading_deg, planted.heading_deg) < 3
    assert ship.speed_ms == pytest.approx(planted.speed_ms, rel=0.1)
    assert distance_m((ship.true_lon, ship.true_lat), planted.true) < 60
