"""TerraSAR-X, COSMO-SkyMed and ALOS-2, and why each sample as it stands is refused."""

import copy
import pickle
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.support.rebuilt.alos2 import CeosDelivery, GeoTiffDelivery
from tests.support.rebuilt.cosmo import Csk
from tests.support.rebuilt.terrasar import Eec, Mgd
from tests.support.rebuilt.truth import LIGHT_SPEED_MS, bearing_deg, distance_m, turn_deg
from wakeflow import InputError
from wakeflow.geometry.geolocation import MapGeolocation
from wakeflow.geometry.grid import Window
from wakeflow.io.storage import resolve
from wakeflow.scenes.open import open_product
from wakeflow.scenes.readers.alos2.ceos import Leader
from wakeflow.scenes.readers.alos2.delivery import approximate_orbit, read_summary

PATCH = Window(6000, 6200, 7000, 7300)
DN = np.random.default_rng(0).integers(1, 5000, PATCH.shape, np.uint16)


def check_site(product, site, metres, degrees=0.05, share=1e-3):
    local, view = product.local_geometry(*site.pixel), site.view
    assert distance_m(product.geolocation.to_lonlat(*site.pixel), site.locate(*site.pixel)) < metres
    # Azimuth is taken square to the look. A line of constant range leans a little as the orbit climbs.
    assert turn_deg(local.azimuth_bearing_deg, view.flight_deg) < degrees + 0.25
    assert turn_deg(local.look_bearing_deg, view.look_deg) < degrees
    assert local.incidence_deg == pytest.approx(view.incidence_deg, abs=degrees)
    assert local.range_over_velocity_s == pytest.approx(view.range_m / view.speed_ms, rel=share)


@pytest.mark.parametrize(
    ("pattern", "reason"),
    [
        ("s1-stactools/*", r"\.tiff: the raster is empty"),
        ("s1-pyrosar/*.zip", r"has no raster; measurement/s1a.*\.tiff is missing"),
        ("s1-aws-riotiler/GRD/2018/*/*/*/*/*", "manifest.safe"),
        ("s1-aws-riotiler/GRD/2023/*/*/*/*/*", "manifest.safe"),
        ("tsx-stars/TDX*", r"\.tif: the raster is empty"),
        ("tsx-stars/TSX*", r"\.tif: no such file"),
        ("csk-stars/*", r"complex \(SLC\).*use"),
        ("alos2-stars/*", r"has no raster; IMG-HH.*\.tif is missing"),
        ("alos2-pyrosar/*", "IMG-HH.*truncated: 720 bytes of 341,291,772"),
        ("iceye-stars/*", "pass its GeoTIFF"),
        ("capella/*", "pass its GeoTIFF"),
    ],
)
def test_samples_without_pixels_are_refused_for_the_true_reason(samples, pattern, reason):
    sources = list((samples / "products").glob(pattern))
    assert sources
    for source in sources:
        with pytest.raises(InputError, match=reason):
            open_product(source)


@pytest.mark.parametrize("mission", ["TDX1", "TSX1"])
def test_terrasar_agrees_with_its_own_mapping_grid(samples, tmp_path, mission):
    """The grid holds DLR's azimuth and range times for the map's pixels, and the reader does not use it."""
    eec = Eec(samples, tmp_path, mission)
    product = open_product(eec.path)
    shape = [int(eec.number(f"mappingGridInfo//numberOf{name}")) for name in ("Rows", "Columns")]
    grid = np.fromfile(eec.path / "AUXRASTER/MAPPING_GRID.bin", ">f4").reshape(*shape, 2).astype(float)
    step = eec.number("mappingGridInfo//rowSpacing") / eec.number("imageRaster/rowSpacing")
    i, j = shape[0] // 2, shape[1] // 2
    row, col, local = i * step, j * step, product.local_geometry(i * step, j * step)
    down, across = grid[i + 9, j, 0] - grid[i - 9, j, 0], grid[i, j + 9, 0] - grid[i, j - 9, 0]
    flight_deg = bearing_deg(eec.locate(row, col), eec.locate(row + 100 * down, col + 100 * across))
    assert turn_deg(local.azimuth_bearing_deg, flight_deg) < 0.1
    assert turn_deg(local.azimuth_bearing_deg, eec.number("headingAngle")) < 0.3
    range_m = (grid[i, j, 1] + eec.number("tauReferenceTime")) * LIGHT_SPEED_MS / 2
    speed_ms = np.linalg.norm(eec.track.velocity(4.0))
    assert local.range_over_velocity_s == pytest.approx(range_m / speed_ms, rel=1e-3)
    second = grid[i, j, 0] + eec.seconds(eec.xml.findtext(".//tReferenceTimeUTC"))
    assert (product.time_at(row, col) - product.start_time).total_seconds() == pytest.approx(second, abs=0.02)
    assert local.incidence_deg == pytest.approx(eec.number("sceneCenterCoord/incidenceAngle"), abs=0.1)
    assert "orbit" not in product.notes


def test_terrasar_calibration_and_noise(samples, tmp_path):
    eec = Eec(samples, tmp_path)
    eec.write([(PATCH.slices, np.full(PATCH.shape, 100, np.uint16))])
    view = eec.site(6000, 7000).view
    per_dn_squared = eec.factor * np.sin(np.radians(view.incidence_deg))
    assert open_product(eec.main).read(PATCH)[0, 0] == pytest.approx(100**2 * per_dn_squared, rel=1e-3)

    eec.edit(noiseCorrectedFlag="false")
    estimate = eec.xml.findall(".//noiseEstimate")[1]
    since_s = 2 * view.range_m / LIGHT_SPEED_MS - float(estimate.findtext("referencePoint"))
    noise = np.polyval([float(term.text) for term in estimate.iterfind("coefficient")][::-1], since_s)
    subtracted = 100**2 - open_product(eec.path).read(PATCH)[0, 0] / per_dn_squared
    assert subtracted == pytest.approx(noise, rel=0.03)

    eec.edit(radiometricCorrection="NOTCALIBRATED")
    product = open_product(eec.path)
    assert (product.calibrated, product.read(PATCH)[0, 0]) == (False, 100**2)

    eec.edit(productVariant="SSC")
    with pytest.raises(InputError, match=r"complex.*MGD, GEC or EEC"):
        open_product(eec.path)


@pytest.mark.parametrize(
    ("order", "numbered_grid"), [("EARLYAZFARRG", True), ("EARLYAZNEARRG", False), ("LATEAZFARRG", False)]
)
def test_terrasar_in_ground_range(samples, tmp_path, order, numbered_grid):
    mgd = Mgd(samples, tmp_path, order, numbered_grid)
    product = open_product(mgd.path)
    for pixel in ((300, 200), (9000, 5000), (18_000, 10_000)):
        check_site(product, mgd.site(*pixel), metres=10)


@pytest.mark.parametrize("mission", ["TDX1", "TSX1"])
def test_a_terrasar_gec_is_brought_from_its_average_height_to_the_sea(samples, tmp_path, mission):
    gec = Eec(samples, tmp_path, mission)
    gec.edit(productVariant="GEC")
    as_laid, gec.locate = gec.locate, gec.track.on_sea(gec.locate, gec.number("sceneAverageHeight"))
    assert distance_m(as_laid(6000, 7000), gec.locate(6000, 7000)) > 30
    product = open_product(gec.path)
    for share in (0.2, 0.5, 0.8):
        check_site(product, gec.site(gec.shape[0] * (1 - share), gec.shape[1] * share), metres=5)


def test_a_paz_delivery_nested_in_a_zip_beside_previews(samples, tmp_path):
    eec = Eec(samples, tmp_path / "delivery/dims_op/PAZ-1.SAR.L1B")
    eec.main.rename(eec.main.with_name(eec.main.name.replace("TDX1", "PAZ1")))
    shutil.rmtree(eec.path / "ANNOTATION")
    (tmp_path / "delivery/preview.png").write_bytes(b"")
    product = open_product(shutil.make_archive(tmp_path / "order", "zip", tmp_path / "delivery"))
    assert product.scene_id.startswith("PAZ1_SAR__EEC")


def test_terrasar_without_state_vectors_falls_back_on_its_heading(samples, tmp_path):
    eec = Eec(samples, tmp_path)
    eec.xml.find("platform").remove(eec.xml.find("platform/orbit"))
    eec.edit()
    assert ElementTree.parse(eec.main).find(".//stateVec") is None
    product = open_product(eec.path)
    assert product.notes["orbit"].startswith("approximate")
    check_site(product, eec.site(6000, 7000), metres=0.01, degrees=0.3, share=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"side": "LEFT"},
        {"late_first": True},
        {"far_m": 890e3},
        {"kind": "GEC"},
        {"kind": "GTC", "side": "LEFT"},
    ],
    ids=str,
)
def test_cosmo_geometry(samples, tmp_path, options):
    csk = Csk(samples, tmp_path, **options)
    product = open_product(csk.path)
    assert product.scene_id == csk.path.stem
    for pixel in ((100, 100), (8000, 7000), (15_000, 14_000)):
        check_site(product, csk.site(*pixel), metres=10 if "far_m" in options else 2)
    assert isinstance(product.geolocation, MapGeolocation) == ("kind" in options)


def test_cosmo_without_state_vectors_takes_its_heading_from_the_corners(samples, tmp_path):
    csk = Csk(samples, tmp_path, late_first=True)
    del csk.root["ECEF Satellite Position"]
    csk.write([])
    product = open_product(csk.path)
    assert product.notes["orbit"].startswith("approximate")
    check_site(product, csk.site(8000, 7000), metres=20, degrees=0.3, share=0.01)


@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"name": "MBI", "chunks": None},
        {"name": "S01/IMG", "compression": "gzip", "shuffle": True, "fletcher32": True},
        {"compression": "lzf"},
    ],
    ids=str,
)
def test_cosmo_pixels(samples, tmp_path, storage):
    csk = Csk(samples, tmp_path)
    csk.write([(PATCH.slices, DN)], **storage)
    power = pickle.loads(pickle.dumps(open_product(csk.path))).read(PATCH.grown(200))
    assert np.allclose(power[200:-200, 200:-200], DN.astype(float) ** 2 * csk.factor, rtol=1e-5)
    assert np.isfinite(power).sum() == DN.size


def test_cosmo_leaves_out_what_the_processor_did_not_compensate(samples, tmp_path):
    csk = Csk(samples, tmp_path)
    csk.root |= {
        f"{name} Compensation Geometry": "NONE" for name in ("Range Spreading Loss", "Incidence Angle")
    }
    csk.root["Calibration Constant Compensation Flag"] = 1
    csk.write([(PATCH.slices, DN)])
    assert np.allclose(open_product(csk.path).read(PATCH), (DN / 0.814665) ** 2, rtol=1e-5)


def test_the_second_generation_does_not_get_the_first_ones_factor(samples, tmp_path):
    csk = Csk(samples, tmp_path)
    csk.root["Mission ID"] = "CSG"
    csk.write([(PATCH.slices, DN)], name="S01/IMG")
    product = open_product(csk.path)
    assert not product.calibrated
    assert np.allclose(product.read(PATCH), DN**2.0)


def test_a_truncated_hdf5_file_is_named(samples, tmp_path):
    csk = Csk(samples, tmp_path)
    csk.write([(PATCH.slices, DN)])
    csk.path.write_bytes(csk.path.read_bytes()[:-9000])
    with pytest.raises(InputError, match=f"{csk.path.name}.*truncated"):
        open_product(csk.path)


def test_alos_ceos(samples, tmp_path):
    delivery = CeosDelivery(samples, tmp_path)
    delivery.write([(PATCH.slices, DN)], "HV")
    for source in (delivery.path, delivery.path / "summary.txt", next(delivery.path.glob("LED-*"))):
        product = open_product(source)
        assert product.scene_id == "ALOS2015976960-140909-FBDR1.5GUA"
    assert np.allclose(
        10 * np.log10(product.read(PATCH, "HV")), 20 * np.log10(DN.astype(float)) - 83, atol=1e-3
    )
    assert np.isnan(product.read(PATCH, "HH")).all()
    check_site(product, delivery.centre(), metres=4, degrees=0.3, share=0.005)
    on_ellipsoid = Leader.read(resolve(source)).geolocation()
    assert distance_m(on_ellipsoid.to_lonlat(13_160, 12_869), (-62.1629744, -11.4221274)) < 0.5
    assert abs((product.time_at(6580, 6435) - product.start_time).total_seconds() - 5) < 0.2


def test_damaged_ceos_headers_are_read_or_refused_by_name(samples, tmp_path):
    delivery, rng = CeosDelivery(samples, tmp_path, grown="HH"), np.random.default_rng(0)
    leader, image = (next(delivery.path.glob(pattern)) for pattern in ("LED-*", "IMG-HH-*"))
    # Record lengths, and the fields that are parsed: of the summary, projection, orbit and radiometry.
    leader_fields = [8, 728, 788, 836, 868, 1204, 1220, 1654, 4824, 4876, 4892, 5228, 5292, 5312, 5760, 5792]
    leader_fields += [5856, 6444, 6576, 6580, 6596, 6618, 6822, 6954, 27_520]
    fields = [(leader, at) for at in leader_fields] + [(image, at) for at in (8, 186, 236, 248, 276, 428)]
    junk = [b"\xff" * 4, bytes(4), b" " * 16, b"nan".rjust(16), b"1e308".rjust(16), b"0".rjust(16), b"9" * 22]
    junk += [b"-1".rjust(8), b"1".rjust(16), b"inf".rjust(22)]
    outcomes = set()
    for file, start in fields * 8:
        with file.open("r+b") as stream:
            head = stream.read(1 << 15)
            stream.seek(start + rng.choice([0, 0, 0, 4]))
            stream.write(junk[rng.integers(len(junk))])
        try:
            product = open_product(delivery.path)
            product.read(Window(0, 2, 0, 2))
            assert np.isfinite([*product.pixel_spacing_m, product.local_geometry(9, 9).incidence_deg]).all()
            assert product.time_at(9, 9) and product.footprint().area > 0
            outcomes.add("read")
        except InputError as error:
            assert delivery.path.name in str(error)
            outcomes.add("refused")
        with file.open("r+b") as stream:
            stream.write(head)
    assert outcomes == {"read", "refused"}


def test_absent_parts_of_other_sensors_are_listed(samples, tmp_path):
    assert open_product(CeosDelivery(samples, tmp_path, grown="HH").path).missing == ("HV raster",)
    folder = GeoTiffDelivery(samples, tmp_path).path
    next(folder.glob("LUT-*")).unlink()
    product = open_product(folder)
    assert "HH gain table" in product.missing and any("-83 dB" in each for each in product.warnings)
    eec = Eec(samples, tmp_path)
    second = copy.deepcopy(eec.xml.find("productComponents/imageData"))
    second.find("polLayer").text, second.find(".//filename").text = "VH", "absent.tif"
    eec.xml.find("productComponents").append(second)
    eec.edit()
    assert open_product(eec.path).missing == ("VH raster",)


def test_the_alos_summary_alone_comes_close_to_the_real_orbit(samples, tmp_path):
    """A GeoTIFF delivery has only the summary. The CEOS sample has state vectors to compare it with."""
    delivery = CeosDelivery(samples, tmp_path)
    product = open_product(delivery.path)
    orbit = approximate_orbit(read_summary(resolve(delivery.path / "summary.txt")), 5, "right", True)
    guessed = replace(product, viewing=orbit.viewing(product.geolocation, product.shape, None))
    for pixel in ((6580, 1500), (6580, 11_000)):
        rough, exact = guessed.local_geometry(*pixel), product.local_geometry(*pixel)
        assert turn_deg(rough.azimuth_bearing_deg, exact.azimuth_bearing_deg) < 0.3
        assert rough.incidence_deg == pytest.approx(exact.incidence_deg, abs=0.5)
        assert rough.range_over_velocity_s == pytest.approx(exact.range_over_velocity_s, rel=0.015)


def test_alos_geotiff_looks_left(samples, tmp_path):
    delivery = GeoTiffDelivery(samples, tmp_path)
    delivery.write([(PATCH.slices, DN)])
    product = open_product(delivery.path)
    assert np.allclose(10 * np.log10(product.read(PATCH)), 20 * np.log10(DN.astype(float)) - 83, atol=1e-3)
    check_site(product, delivery.centre(), metres=2, degrees=0.2, share=0.01)
    assert 95 < product.local_geometry(6000, 7000).look_bearing_deg < 105  # flying south, it looks east

    gains = np.linspace(1e8, 3e8, delivery.shape[1])
    next(delivery.path.glob("LUT-*")).write_text("\r\n".join(map(str, [250.0, *gains])))
    assert np.allclose(open_product(delivery.path).read(PATCH), (DN**2.0 + 250) / gains[7000:7300], rtol=1e-5)


@pytest.mark.parametrize("level", ["2.1", "1.1"])
def test_alos_levels(samples, tmp_path, level):
    folder = GeoTiffDelivery(samples, tmp_path).path
    for file in list(folder.iterdir()):
        file.rename(file.with_name(file.name.replace("1.5", level)))
    (folder / "summary.txt").write_text((folder / "summary.txt").read_text().replace("L1.5", f"L{level}"))
    if level == "1.1":
        with pytest.raises(InputError, match=r"complex.*level 1\.5 or 2\.1"):
            open_product(folder)
    else:
        assert open_product(folder).local_geometry(0, 0).incidence_deg > 25
