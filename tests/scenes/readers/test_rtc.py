import numpy as np
import pyproj
import pytest
from rasterio.transform import Affine

from tests.support.rebuilt.files import write_sparse_tiff
from tests.support.rebuilt.sentinel1 import SAMPLES, Safe
from tests.support.rebuilt.truth import turn_deg
from wakeflow import InputError
from wakeflow.config.scenes import SceneSettings
from wakeflow.geometry.grid import Window
from wakeflow.scenes.open import open_product

NAME = "S1B_IW_GRDH_1SDV_20211223T051122_20211223T051147_030148_039993"
PLACE = 12.3, 41.5


def write_rtc(folder, names):
    east, north = pyproj.Proj("EPSG:32633")(*PLACE)
    profile = {"crs": "EPSG:32633", "transform": Affine(10, 0, east - 1005, 0, -10, north + 1005)}
    for name, gamma0 in zip(names, (0.05, 0.005), strict=True):
        patch = np.s_[50:150, 50:150], np.full((100, 100), gamma0, np.float32)
        write_sparse_tiff(folder / name, (200, 200), [patch], dtype="float32", nodata=-32768, **profile)
    return folder


@pytest.fixture
def rtc(tmp_path):
    return write_rtc(
        tmp_path / f"rtc/{NAME}_5371", [f"measurement/iw-{pol}.rtc.tiff" for pol in ("vv", "vh")]
    )


def test_alone_it_is_gamma0_without_radar_geometry(rtc):
    for source in (rtc, rtc / "measurement/iw-vh.rtc.tiff"):
        product = open_product(source)
        assert (product.scene_id, product.polarisations) == (NAME, ("VV", "VH"))
        assert product.read(Window(49, 51, 60, 61))[:, 0] == pytest.approx([np.nan, 0.05], nan_ok=True)
    assert not product.calibrated
    assert product.local_geometry(100, 100).range_over_velocity_s is None
    assert (product.stop_time - product.start_time).total_seconds() == 25


def test_the_aws_names(tmp_path):
    folder = write_rtc(tmp_path / "S1B_20211223_33TTG_DSC", ["Gamma0_VV.tif", "Gamma0_VH.tif"])
    product = open_product(folder / "Gamma0_VV.tif")
    assert product.scene_id.startswith(folder.name)
    assert product.read(Window(60, 61, 60, 61), "VH")[0, 0] == pytest.approx(0.005)


def test_the_matching_grd_gives_sigma0_and_the_radars_view(rtc, samples, tmp_path):
    safe = Safe(samples, "italy", tmp_path / "grd")
    safe.raster().unlink()
    product = open_product(rtc, settings=SceneSettings(matching_grd=str(tmp_path / "grd")))
    local, view = product.local_geometry(100, 100), safe.track.view(*PLACE)
    assert turn_deg(local.azimuth_bearing_deg, view.flight_deg) < 0.3
    assert turn_deg(local.look_bearing_deg, view.look_deg) < 0.15
    assert local.range_over_velocity_s == pytest.approx(view.range_m / view.speed_ms, rel=1e-3)
    sigma0 = product.read(Window(100, 101, 100, 101))[0, 0]
    assert sigma0 == pytest.approx(0.05 * np.cos(np.radians(view.incidence_deg)), rel=2e-3)


def test_an_absent_polarisation_is_listed(rtc):
    assert open_product(rtc).missing == ()
    (rtc / "measurement/iw-vv.rtc.tiff").unlink()
    assert open_product(rtc).missing == ("VV raster",)


def test_a_burst_finds_its_grd_by_time(samples, tmp_path):
    name = "OPERA_L2_RTC-S1_T022-046000-IW3_20211223T051140Z_20240703T220516Z_S1B_30_v1.0"
    folder = write_rtc(tmp_path / "burst", [f"{name}_VV.tif", f"{name}_VH.tif"])
    Safe(samples, "italy", tmp_path / "grd")
    (tmp_path / "grd" / NAME.replace("1223T", "1224T")).mkdir()
    product = open_product(folder, settings=SceneSettings(matching_grd=str(tmp_path / "grd")))
    assert product.calibrated and product.local_geometry(100, 100).range_over_velocity_s > 100


def test_the_matching_grd_is_reached_with_the_storage_options(rtc, samples, tmp_path):
    grd = Safe(samples, "italy", tmp_path / "grd").path.relative_to(tmp_path)
    options, settings = (
        {"path": str(tmp_path), "target_protocol": "file"},
        SceneSettings(matching_grd=f"dir://{grd}"),
    )
    assert open_product(f"dir://{rtc.relative_to(tmp_path)}", options, settings).calibrated


def test_another_acquisition_is_refused(rtc, samples):
    other = next(samples.glob(f"products/{SAMPLES['ipf-2.70']}"))
    with pytest.raises(InputError, match="another acquisition"):
        open_product(rtc, settings=SceneSettings(matching_grd=str(other)))
