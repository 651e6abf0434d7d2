import numpy as np
import pytest
import shapely
import xarray as xr

import wakeflow
from wakeflow.geometry.grid import Window
from wakeflow.scenes.quicklook import piece_of, quicklook

SHAPE = (1500, 2100)


def scene_at(lon):
    """Rows run east and columns north, so a north-up picture is neither a copy nor a rotation of it."""
    power = np.random.default_rng(0).gamma(20, 0.001, SHAPE).astype(np.float32)
    power[300:330, 1800:1830] = 5
    rows, cols = np.indices(SHAPE)
    fields = {"sigma0": power, "lon": (lon + rows * 2e-4 + 180) % 360 - 180, "lat": 60 + cols * 1e-4}
    return wakeflow.open_scene(xr.Dataset({name: (("a", "b"), values) for name, values in fields.items()}))


def picture_of(scene, blocks, aoi=None):
    windows = [block.grown(8).clipped(SHAPE) for block in blocks]
    pieces = [piece_of(SHAPE, b, w, scene.wakeflow.read(w)) for b, w in zip(blocks, windows, strict=True)]
    return quicklook(scene, pieces, aoi)


@pytest.mark.parametrize("lon", [5, 179.9])
def test_a_bright_patch_lies_at_its_place_however_the_search_was_cut(lon):
    scene = scene_at(lon)
    whole = picture_of(scene, [Window(0, 1500, 0, 2100)])
    cut = picture_of(
        scene, [Window(a, b, c, d) for a, b in ((0, 701), (701, 1500)) for c, d in ((0, 1000), (1000, 2100))]
    )
    assert np.array_equal(whole.grey, cut.grey)
    step_lon, _, west, _, step_lat, north = whole.transform
    row, col = round((60.1815 - north) / step_lat), round((lon + 0.063 - west) / step_lon)
    assert (whole.grey[row - 3 : row + 3, col - 3 : col + 3] == 255).all()
    assert np.median(whole.grey) < 128 and (whole.grey > 0).mean() > 0.98


def test_what_was_not_searched_is_empty():
    scene = scene_at(5)
    assert (picture_of(scene, [Window(0, 750, 0, 2100)]).grey > 0).mean() == pytest.approx(0.5, abs=0.02)
    quarter = picture_of(scene, [Window(0, 1500, 0, 2100)], shapely.box(5.15, 60.105, 6, 61))
    assert (quarter.grey > 0).mean() == pytest.approx(0.25, abs=0.02)
    assert picture_of(scene, []) is None
