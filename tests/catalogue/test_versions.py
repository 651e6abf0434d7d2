"""A catalogue as format version 1 wrote it. Never make it anew: users' catalogues are not remade either.

It holds two simulated scenes, one with packed tiles and one with loose ones, and a failed scene.
"""

import json
import shutil
from pathlib import Path

import duckdb
import geopandas as gpd
import pytest

from tests.support.catalogues import Killed, commit_scene, kill
from wakeflow import open_catalogue
from wakeflow.catalogue.compact import compact
from wakeflow.catalogue.journal.steps import COMMIT_STEPS, UPGRADE_STEPS
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.cli.main import main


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
    wake = catalogue.solve(catalogue.ships["ship_id"][2])
    assert wake.tile.image.shape == (128, 128)
    assert wake.surroundings.geometry.pixel_spacing_m == pytest.approx((10.124, 10.0), abs=0.001)


def test_reading_it_changes_nothing(folder):
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    assert open_catalogue(folder).ships["ship_score"].isna().all()
    assert main(["info", str(folder)]) == 0
    assert len(CatalogueWriter(folder).finished()) == 3
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before


@pytest.mark.parametrize("step", UPGRADE_STEPS + COMMIT_STEPS[2:])
def test_its_migration_can_die_at_any_step(folder, at_step, step):
    before = gpd.read_parquet(folder / "ships")
    at_step(step, kill)
    with pytest.raises(Killed):
        commit_scene(CatalogueWriter(folder), "new", 1, time="2030-01-01")
    # The version goes up before any file changes, so that the first release refuses what it would damage.
    assert json.loads((folder / "wakeflow-catalogue.json").read_text())["format_version"] == 2
    assert gpd.read_parquet(folder / "ships")[before.columns].equals(before)
    commit_scene(CatalogueWriter(folder), "new", 1, time="2030-01-01", ship_score=0.9)
    assert_first_content(open_catalogue(folder, end="2029"))
    query = f"select count(*), count(ship_score) from '{folder}/ships/*.parquet'"
    assert duckdb.sql(query).fetchall() == [(4, 1)]


def test_it_can_be_added_to_and_compacted(folder):
    columns = list(gpd.read_parquet(folder / "ships").columns)
    writer = CatalogueWriter(folder)
    commit_scene(writer, "new", time="2030-01-01")
    compact(writer, 0)
    assert_first_content(open_catalogue(folder, end="2029"))
    ships = gpd.read_parquet(folder / "ships")
    assert len(ships) == 6 and set(columns) < set(ships.columns)
