import pickle

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from PIL import Image

from tests.support.seas import mapped_product, write_geotiff
from wakeflow import InputError
from wakeflow.config.land import LandSettings
from wakeflow.geometry.grid import Window
from wakeflow.scenes.land.coastline import coastline
from wakeflow.scenes.land.mask import load_land
from wakeflow.scenes.open import open_product

FLAT = np.ones((200, 200), np.float32)
WHOLE = Window(0, 200, 0, 200)


def land_in(product, **settings):
    return load_land(LandSettings(**settings), product).window(WHOLE)


def lonlat_of(product):
    return product.geolocation.to_lonlat(*np.mgrid[:200, :200])


@pytest.mark.parametrize(
    ("centre", "on_land", "at_sea"),
    [
        ((11.5, 79.0), [(13.5, 78.8), (13.0, 79.5)], [(8.5, 79.0), (9.0, 79.6)]),  # Spitsbergen
        ((180.0, 71.0), [(179.6, 71.15), (-179.0, 71.25)], [(179.0, 70.4), (-179.0, 70.5)]),  # Wrangel Island
    ],
)
def test_the_coastline_is_where_the_map_has_it(tmp_path, centre, on_land, at_sea):
    product = mapped_product(tmp_path / "a.tif", FLAT, *centre, 800)
    land = land_in(product)
    rows, cols = np.rint(product.geolocation.to_pixel(*np.transpose(on_land + at_sea))).astype(int)
    assert land[rows, cols].tolist() == [True, True, False, False]
    lon, lat = lonlat_of(product)
    lon = (lon - centre[0] + 180) % 360 - 180 + centre[0]
    on_map = shapely.contains_xy(coastline((lon.min(), lat.min(), lon.max(), lat.max())), lon, lat)
    assert (land_in(product, buffer_m=0) != on_map).mean() < 1e-3
    assert land[on_map].all()
    assert land.sum() > on_map.sum()


def test_no_land(tmp_path):
    assert land_in(mapped_product(tmp_path / "pole.tif", FLAT, 0, 89.9, 500)) is None
    assert land_in(mapped_product(tmp_path / "greenland.tif", FLAT, -40, 79, 100), mask="None") is None
    assert land_in(open_product(FLAT)) is None


def test_windows_agree_and_the_mask_is_small(tmp_path):
    land = load_land(LandSettings(), mapped_product(tmp_path / "a.tif", FLAT, 11.5, 79, 800))
    copy = pickle.loads(pickle.dumps(land))
    np.testing.assert_array_equal(copy.window(Window(37, 150, 91, 170)), land.window(WHOLE)[37:150, 91:170])
    assert len(pickle.dumps(land)) < 200_000


@pytest.mark.parametrize("centre_lon", [10, 180])
@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.shp", "a.parquet", "a.tif"])
def test_the_users_mask_and_buffer(tmp_path, name, centre_lon):
    """Land is the north-east quarter, which at 180 lies beyond the antimeridian."""
    product, west = (
        mapped_product(tmp_path / "sea.tif", FLAT, centre_lon, 0, 50),
        (centre_lon + 180) % 360 - 180,
    )
    quarter = gpd.GeoDataFrame(geometry=[shapely.box(west, 0, west + 1, 1)], crs=4326)
    if name == "a.tif":
        cells = np.uint8([[1, 1], [0, 255]])
        write_geotiff(tmp_path / name, cells, "EPSG:4326", Affine(0.02, 0, west, 0, -1, 1), nodata=255)
    elif name == "a.parquet":
        quarter.to_parquet(tmp_path / name)
    else:
        quarter.to_crs(3857 if name == "a.gpkg" else 4326).to_file(tmp_path / name)
    expected = np.zeros((200, 200), bool)
    expected[:100, 100 : 189 if name == "a.tif" else 200] = True
    np.testing.assert_array_equal(land_in(product, mask=str(tmp_path / name)), expected)
    assert land_in(product, mask=str(tmp_path / name), buffer_m=500)[50].argmax() == 90


def test_a_mask_in_the_images_own_pixels(tmp_path):
    mask = np.random.default_rng(0).random((20, 20)).repeat(10, 0).repeat(10, 1) < 0.4
    Image.fromarray(mask).save(tmp_path / "mask.png")
    np.testing.assert_array_equal(land_in(open_product(FLAT), mask=str(tmp_path / "mask.png")), mask)
    with pytest.raises(InputError, match=r"mask\.png: its shape is \(200, 200\)"):
        land_in(open_product(FLAT[:50]), mask=str(tmp_path / "mask.png"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("missing.gpkg", None, "no such land mask"),
        ("junk.geojson", "{", "not a readable land mask"),
        ("junk.tif", "II*", "not a readable land mask"),
        (
            "line.geojson",
            '{"type": "LineString", "coordinates": [[10, -1], [10, 1]]}',
            "only lines or points",
        ),
    ],
)
def test_bad_masks_are_named(tmp_path, name, text, message):
    if text:
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        land_in(mapped_product(tmp_path / "sea.tif", FLAT, 10, 0, 50), mask=str(tmp_path / name))
