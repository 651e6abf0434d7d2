"""A catalogue as format version 1 wrote it. Never make it anew: users' catalogues are not remade either.

It holds two simulated scenes, one with packed tiles and one with loose ones, and a failed scene.
"""

import shutil
from pathlib import Path

import geopandas as gpd
import pytest

from tests.support.catalogues import commit_scene
from wakeflow import open_catalogue
from wakeflow.catalogue.compact import compact
from wakeflow.catalogue.write import CatalogueWriter


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("version-1.zip"), tmp_path)
    return tmp_path


def assert_first_content(catalogue):
    assert catalogue.ships["wake_found"].tolist() == [False, False, True]
    ship = catalogue.ships.iloc[2]
    assert (ship["heading_deg"], ship["speed_ms"], ship.geometry.x) == pytest.approx(
        (51.45484, 7.51882, -29.99191)
    )
    assert catalogue.wakes["ship_id"].tolist() == [ship["ship_id"]]
    assert catalogue.tiles["image"].sum(["y", "x"]).values == pytest.approx(
        [499.407, 739.959, 718.424], abs=0.01
    )
    assert catalogue.tiles["mask"].sum(["y", "x"]).values.tolist() == [131, 238, 275]


def test_it_can_be_read_and_solved_again(folder):
    catalogue = open_catalogue(folder)
    assert_first_content(catalogue)
    assert catalogue.scenes["status"].tolist() == ["done", "done", "failed"]
    assert catalogue.solve(catalogue.ships["ship_id"][2]).tile.image.shape == (128, 128)


def test_it_can_be_added_to_and_compacted(folder):
    columns = list(gpd.read_parquet(folder / "ships").columns)
    writer = CatalogueWriter(folder)
    commit_scene(writer, "new", time="2030-01-01")
    compact(writer, 0)
    assert_first_content(open_catalogue(folder, end="2029"))
    ships = gpd.read_parquet(folder / "ships")
    assert len(ships) == 6 and set(columns) < set(ships.columns)
