import re

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from tests.support.catalogues import commit_scene
from tests.support.lanes import NOON, busy_lane
from wakeflow import InputError, detect_ships, open_catalogue
from wakeflow.ais.match import match_ais
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.cli.main import main
from wakeflow.scenes.open import open_product
from wakeflow.simulation import simulate_scene


def catalogue_of(folder, ships):
    ships = ships.assign(
        ship_id=[f"lane-{index:04d}" for index in range(len(ships))],
        geometry=shapely.points(ships["lon"], ships["lat"]),
    )
    writer = CatalogueWriter(folder / "catalogue")
    writer.commit(writer.begin("lane", ships["ship_id"].tolist(), 8, (2, 2)), {}, ships, [])
    return folder / "catalogue"


def matched(folder, ships, reports):
    reports.to_csv(folder / "ais.csv", index=False)
    summary = match_ais(catalogue_of(folder, ships), folder / "ais.csv")
    return open_catalogue(folder / "catalogue").ships, summary


def precision_and_recall(found, ships):
    is_right = (found["mmsi"] == ships["true_mmsi"]).sum()
    return is_right / found["mmsi"].count(), is_right / (ships["true_mmsi"] > 0).sum()


@pytest.fixture(scope="module")
def small_lane():
    return busy_lane(count=30)


@pytest.mark.parametrize(
    "lane",
    [
        {},
        {"seed": 1, "track_deg": 191, "centre": (180, -30)},
        {"seed": 2, "look_turn_deg": -90, "centre": (5, 70)},
    ],
)
def test_a_busy_lane(tmp_path, lane):
    ships, reports = busy_lane(**lane)
    found, summary = matched(tmp_path, ships, reports)
    assert min(precision_and_recall(found, ships)) >= 0.98
    assert found["mmsi"].dropna().is_unique
    assert set(found["ais_status"]) == {"matched", "unmatched"}
    assert summary.heading_errors_deg.bias == pytest.approx(2, abs=0.4)
    assert summary.speed_errors_ms.bias == pytest.approx(-0.5, abs=0.05)
    assert summary.speed_errors_ms.within_two_sigma < 0.1


def test_the_lane_cannot_be_matched_without_the_offset(tmp_path):
    ships, reports = busy_lane(count=200)
    found, _ = matched(tmp_path, ships.assign(range_over_velocity_s=0.0), reports)
    assert precision_and_recall(found, ships)[1] < 0.5


def test_a_simulated_sentinel_1_scene(tmp_path):
    truth = simulate_scene(tmp_path / "a.SAFE", ships=5, seed=1, ascending=False).sort_values("row")
    product = open_product(tmp_path / "a.SAFE")
    ships = detect_ships(product, land=None)
    places = ships[["row", "col"]].to_numpy()
    ships = ships.join(pd.DataFrame([vars(product.local_geometry(*place)) for place in places]))
    ships["time"] = [product.time_at(*place) for place in places]
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(
        *truth[["true_lon", "true_lat", "heading_deg"]].T.to_numpy(), -90 * truth["speed_ms"].to_numpy()
    )
    reports = {"mmsi": range(1, 6), "time": truth["time"] - pd.Timedelta(seconds=90), "lon": lon, "lat": lat}
    reports |= {"course": truth["heading_deg"], "speed": truth["speed_ms"] / 0.514444}
    found, _ = matched(tmp_path, ships, pd.DataFrame(reports))
    assert truth["azimuth_offset_m"].abs().max() > 300
    assert found["mmsi"].tolist() == [1, 2, 3, 4, 5]
    assert found["ais_distance_m"].max() < 50


@pytest.mark.parametrize(
    "spoil",
    [
        lambda reports: reports.assign(SOG=102.3, COG=360.0),
        lambda reports: reports.drop(columns=["SOG", "COG", "VesselName"]),
        lambda reports: reports[reports["BaseDateTime"] < "2024-03-15 11:59:30"],
        lambda reports: pd.concat([reports, reports, reports.assign(LAT=91, LON=181)]),
    ],
    ids=["unknown velocity", "no velocity", "only earlier", "repeats and unknown positions"],
)
def test_imperfect_reports(tmp_path, small_lane, spoil):
    ships, reports = small_lane
    found, _ = matched(tmp_path, ships, spoil(reports))
    assert precision_and_recall(found, ships) == (1, 1)


def test_a_stray_position_is_ignored(tmp_path, small_lane):
    ships, reports = small_lane
    stray = reports.drop_duplicates("MMSI").assign(
        BaseDateTime=pd.Timestamp("2024-03-15 12:00:00.5"), LAT=54.3
    )
    assert precision_and_recall(matched(tmp_path, ships, pd.concat([reports, stray]))[0], ships) == (1, 1)


def test_ships_without_viewing_geometry_match_more_loosely(tmp_path, small_lane):
    ships, reports = small_lane
    found, _ = matched(tmp_path, ships[["lon", "lat", "time"]], reports)
    assert min(precision_and_recall(found, ships)) > 0.8


def test_no_coverage_is_not_no_match_and_erases_nothing(tmp_path, small_lane):
    ships, reports = small_lane
    catalogue = catalogue_of(tmp_path, ships)
    writer = CatalogueWriter(catalogue)
    commit_scene(writer, "elsewhere", lon=20, time=NOON.tz_localize(None))
    commit_scene(writer, "next-day", lat=54, time="2024-03-16")
    commit_scene(writer, "plain", lon=None, time=None)
    reports.to_parquet(tmp_path / "today.parquet")
    reports.assign(BaseDateTime=reports["BaseDateTime"] + pd.Timedelta(days=9)).to_csv(
        tmp_path / "later.csv.gz"
    )
    match_ais(catalogue, tmp_path / "today.parquet")
    first = open_catalogue(catalogue).ships
    assert first.groupby("scene_id")["ais_status"].agg(set).to_dict() == {
        "elsewhere": {"no_coverage"},
        "lane": {"matched", "unmatched"},
        "next-day": {"no_coverage"},
        "plain": {"not_located"},
    }
    match_ais(catalogue, tmp_path / "later.*")
    pd.testing.assert_frame_equal(open_catalogue(catalogue).ships, first)


def test_the_command_reads_a_folder_and_prints_the_errors(tmp_path, small_lane, capsys):
    ships, reports = small_lane
    (tmp_path / "ais").mkdir()
    for part, rows in enumerate(np.array_split(np.arange(len(reports)), 3)):
        reports.iloc[rows].to_csv(tmp_path / "ais" / f"{part}.csv.zip", sep=";", decimal=",")
    assert main(["match-ais", str(catalogue_of(tmp_path, ships)), str(tmp_path / "ais")]) == 0
    printed = capsys.readouterr().out
    assert f"{(ships['true_mmsi'] > 0).sum()} matched" in printed
    assert re.search(r"Speed error against AIS: median 0\.[45]\d m/s", printed)
    found = open_catalogue(tmp_path / "catalogue").ships.dropna(subset="mmsi")
    assert found["ais_name"].tolist() == [f"SHIP {mmsi % 1000}" for mmsi in found["mmsi"]]


def test_a_bad_file_changes_nothing(tmp_path, small_lane):
    ships, reports = small_lane
    reports.to_csv(tmp_path / "good.csv")
    (tmp_path / "bad.csv").write_text("mmsi,lat,lon\n1,2,3\n")
    with pytest.raises(InputError, match=r"bad\.csv: no column named time"):
        match_ais(catalogue_of(tmp_path, ships), [tmp_path / "good.csv", tmp_path / "bad.csv"])
    assert open_catalogue(tmp_path / "catalogue").ships["ais_status"].isna().all()
