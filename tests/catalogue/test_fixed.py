import shapely

from tests.support.catalogues import commit_scene
from wakeflow import open_catalogue
from wakeflow.catalogue.fixed import flag_fixed_objects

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
