"""The ship score, and the flags that set a detection aside."""

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from PIL import Image

from tests.support.seas import assert_found, bar, speckle
from wakeflow import detect_ships
from wakeflow.evaluation.real_ships import as_calibrated
from wakeflow.evaluation.scoring import box_counts

SHAPE = (400, 400)
ROWS, COLS = np.indices(SHAPE)


def flagged(ships, name):
    return ships[ships["flags"].str.contains(name)]


def believed(ships):
    return ships[~ships["flags"].str.contains("ghost|doubtful|interference|not_a_ship")]


def test_a_blurred_patch_is_doubtful_and_a_small_boat_beside_a_tanker_is_not():
    gain = 1 + 12 * np.exp(-(((ROWS - 300) / 7) ** 2) - ((COLS - 100) / 5) ** 2)
    gain[bar(SHAPE, 100, 200, 30, 5, 40)] = 2000
    gain[bar(SHAPE, 160, 290, 3, 2)] = 50
    ships = detect_ships(speckle(SHAPE, 0, 4.5, 0.85) * gain, pixel_spacing=10)
    assert_found(believed(ships), [(100, 200), (160, 290)])
    assert_found(flagged(ships, "doubtful"), [(300, 100)], 4)
    assert ships["ship_score"].between(0, 1).all()
    assert ((ships["ship_score"] < 0.5) == ships["flags"].str.contains("doubtful")).all()


def test_the_score_does_not_depend_on_gain():
    sea = speckle(SHAPE) * np.where(bar(SHAPE, 200, 200, 5, 3), 8, 1)
    scores = [detect_ships(sea * gain)["ship_score"].item() for gain in (1e-4, 1e5)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-3)


@pytest.mark.parametrize("channels", ["both", "cross"])
def test_dashes_along_range_are_interference_and_a_ship_among_them_is_not(channels):
    rng, dashes = np.random.default_rng(0), np.zeros(SHAPE)
    for row in range(20, 390, 23):
        dashes[bar(SHAPE, row, rng.integers(40, 270), rng.uniform(12, 50), 2, 90)] = rng.uniform(6, 14)
    hull = bar(SHAPE, 200, 350, 12, 3, 90)
    cross, co = speckle(SHAPE, 1) * (1 + dashes + 60 * hull), speckle(SHAPE, 2) * (6 + 500 * hull)
    bands = {"VV": (("row", "col"), co), "VH": (("row", "col"), cross)}
    ships = detect_ships(xr.Dataset(bands) if channels == "both" else cross, pixel_spacing=10)
    assert_found(ships.drop(flagged(ships, "interference").index), [(200, 350)])
    assert len(ships) > 10


def test_a_floe_and_an_islet_are_not_ships_but_the_widest_ship_is():
    gain = np.ones(SHAPE)
    gain[np.hypot(ROWS - 100, COLS - 100) < 8] = 30
    gain[bar(SHAPE, 100, 300, 42, 20, 30)] = 30
    gain[bar(SHAPE, 300, 200, 40, 8, 70)] = 300
    ships = detect_ships(speckle(SHAPE, 0, 4.5, 0.85) * gain, pixel_spacing=10)
    assert_found(flagged(ships, "not_a_ship"), [(100, 100), (100, 300)], 2)
    assert_found(believed(ships), [(300, 200)])


@pytest.mark.parametrize("spacing_m", [10, 200])
@pytest.mark.parametrize("gain", [40, 4000])
def test_a_point_has_no_length(spacing_m, gain):
    point = gain * np.exp(-((ROWS - 200.3) ** 2 + (COLS - 200.4) ** 2) / 1.8)
    ships = detect_ships(speckle(SHAPE) + point, pixel_spacing=spacing_m)
    assert list(ships["flags"]) == ["unresolved"]
    assert ships[["length_m", "width_m"]].isna().all(axis=None)


@pytest.mark.slow
def test_real_sentinel_1_ships_are_believed(samples):
    count = 0
    for path in sorted((samples / "ais-chips").glob("*.tif")):
        cross, co = np.moveaxis(tifffile.imread(path), -1, 0)
        scene = xr.Dataset({"VV": (("row", "col"), co), "VH": (("row", "col"), cross)})
        ships = believed(detect_ships(scene, pixel_spacing=10))
        count += (np.abs(ships[["row", "col"]].to_numpy() / co.shape - 0.5) < 0.2).all(axis=1).any()
    assert count >= 121


@pytest.mark.slow
def test_real_ships_as_calibrated_data(samples):
    folder, counts = samples / "validation", np.zeros(3)
    boxes = pd.read_csv(folder / "boxes.csv").set_index("image")[["ymin", "xmin", "ymax", "xmax"]]
    for name in pd.read_csv(folder / "chips.csv").query("setting == 'open_sea'")["image"][::2]:
        ships = detect_ships(
            as_calibrated(np.asarray(Image.open(folder / name).convert("L")), np.random.default_rng(0))
        )
        counted = ships.drop(flagged(ships, "ghost|doubtful").index)
        counts += box_counts(counted[["row", "col"]].to_numpy(), boxes[boxes.index == name].to_numpy())
    found, false, missed = counts
    assert 2 * found / (2 * found + false + missed) >= 0.94
