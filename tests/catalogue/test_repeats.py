import pytest
import shapely

from tests.support.catalogues import commit_scene, made_up_scene, made_up_wake
from wakeflow import open_catalogue
from wakeflow.catalogue.flags import has_flag
from wakeflow.catalogue.repeats import flag_duplicates, flag_fixed_objects

METRE_DEG = 1 / 111_195


def sight(writer, day, north_m=0.0, count=1, name="", replace=False, lon=4.0):
    place = {"geometry": shapely.Point(lon, 52.0 + north_m * METRE_DEG), "flags": "no_wake"}
    commit_scene(writer, f"d{day}{name}", count, replace, lon=lon, time=f"2024-03-{day:02d}", **place)
    return f"d{day}{name}"


def flags(writer):
    return open_catalogue(writer.store.url).ships.set_index("scene_id")["flags"].to_dict()


def test_the_third_date_flags_the_earlier_ones_too_but_not_a_passer_by(writer):
    for day, north_m in [(1, 0), (2, 40), (3, 300)]:
        assert flag_fixed_objects(writer, [sight(writer, day, north_m)]) == 0
    assert flag_fixed_objects(writer, [sight(writer, 4, 15)]) == 3
    assert flags(writer) == {
        "d1": "no_wake,fixed",
        "d2": "no_wake,fixed",
        "d3": "no_wake",
        "d4": "no_wake,fixed",
    }
    assert flag_fixed_objects(writer) == 0


def test_scenes_of_one_date_count_once(writer):
    for name in "abc":
        sight(writer, 1, name=name)
    assert flag_fixed_objects(writer) == 0


def test_chance_meetings_lose_the_flag_when_the_empty_dates_arrive(writer):
    assert flag_fixed_objects(writer, [sight(writer, day) for day in (1, 4, 8)]) == 3
    assert flag_fixed_objects(writer, [sight(writer, day, count=0) for day in (2, 3, 5, 6)]) == 3
    assert set(flags(writer).values()) == {"no_wake"}


def test_a_platform_built_late_is_fixed(writer):
    for day in range(1, 9):
        sight(writer, day, count=int(day > 5))
    assert flag_fixed_objects(writer) == 3


def test_sightings_either_side_of_the_antimeridian_are_one_place(writer):
    for day, lon in [(1, 179.9999), (2, -179.9999), (3, 179.9998)]:
        sight(writer, day, lon=lon)
    assert flag_fixed_objects(writer) == 3


def test_scenes_elsewhere_or_without_a_place_change_nothing(writer):
    assert flag_fixed_objects(writer) == 0
    for day in (1, 2, 3):
        sight(writer, day)
    commit_scene(writer, "chip", lon=None, time=None)
    assert flag_fixed_objects(writer, ["chip", "unknown", sight(writer, 4, lon=30.0)]) == 0


def see(writer, name, north_m, time="2024-03-01T06:00", speckle=None, flags="", **scene):
    """A scene with ships this far north of one place. With ``speckle``, a seed, it has tiles."""
    row, ships, _ = made_up_scene(name, len(north_m), time=time, flags=flags, wake_found=False, speed_ms=None)
    for ship, metres in zip(ships, north_m, strict=True):
        ship["geometry"] = shapely.Point(4.0, 52.0 + metres * METRE_DEG)
    attempt = writer.begin(name, [ship["ship_id"] for ship in ships], 128, (9, 12))
    if speckle:
        attempt.write_tile(0, made_up_wake(speckle, 128))
    writer.commit(attempt, row | scene, ships, [])
    flag_duplicates(writer, [name])


def counted(writer):
    ships = open_catalogue(writer.store.url).ships
    return ships["ship_id"][~has_flag(ships["flags"], "duplicate")].tolist()


@pytest.mark.parametrize("order", ["abc", "cba", "bca"])
def test_a_ship_in_three_products_counts_once_in_any_order(writer, order):
    scenes = {
        "a": {"north_m": [0, 1000], "flags": "hull_cut"},
        "b": {"north_m": [50, 160], "time": "2024-03-01T06:00:25"},
        "c": {"north_m": [-20, 170, 2000]},
    }
    for name in order:
        see(writer, name, **scenes[name])
    assert counted(writer) == ["a-0001", "b-0000", "b-0001", "c-0002"]
    assert flag_duplicates(writer) == 0
    writer.remove(["b"])
    assert counted(writer) == ["a-0001", "c-0000", "c-0001", "c-0002"]


def test_an_anchored_ship_on_the_next_pass_is_no_duplicate(writer):
    see(writer, "a", [0])
    see(writer, "b", [0], time="2024-03-01T06:12")
    assert len(counted(writer)) == 2


@pytest.mark.parametrize(
    ("speckle", "scene", "ships"),
    [("one", {}, 1), ("other", {}, 2), ("other", {"platform": "S1A"}, 1)],
    ids=["same pixels", "only the stated time agrees", "a satellite is at one place at a time"],
)
def test_speckle_tells_rasters_on_one_grid_apart(writer, speckle, scene, ships):
    see(writer, "a", [0], speckle="one", **scene)
    see(writer, "b", [0], speckle=speckle, **scene)
    assert len(counted(writer)) == ships


def test_one_acquisition_is_one_date_even_across_midnight(writer):
    for name, time in {"a": "2024-03-01T23:59:50", "b": "2024-03-02T00:00:15", "c": "2024-03-13"}.items():
        see(writer, name, [0], time)
    assert flag_fixed_objects(writer) == 0
    see(writer, "d", [0], "2024-03-25")
    flag_fixed_objects(writer)
    assert flags(writer) == {"a": "fixed", "b": "duplicate,fixed", "c": "fixed", "d": "fixed"}
    writer.remove(["d"])
    assert flags(writer) == {"a": "", "b": "duplicate", "c": ""}
