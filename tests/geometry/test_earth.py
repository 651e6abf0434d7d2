import pytest

from wakeflow.geometry.earth import sea_height_m


@pytest.mark.parametrize(
    ("lon", "lat", "height_m"),
    [(0, 0, 17.16), (78.75, 4.75, -106.99), (147.25, -8.25, 85.39), (12.5223, 41.5022, 48.0), (0, 90, 13.61)],
)
def test_the_geoid_at_known_places(lon, lat, height_m):
    assert sea_height_m([lon, lon - 360, lon + 360], lat) == pytest.approx([height_m] * 3, abs=0.51)


def test_the_geoid_has_no_step_at_the_antimeridian():
    assert sea_height_m(179.999, -17) == pytest.approx(sea_height_m(-179.999, -17), abs=0.05)
