import numpy as np
import pytest

from wakeflow.geometry.motion import find_ghosts
from wakeflow.geometry.viewing import LocalGeometry


def north_up(azimuth_deg, spacing_m):
    return LocalGeometry((0, -10), (10, 0), azimuth_deg, ghost_spacing_m=spacing_m)


@pytest.mark.parametrize(
    ("along_m", "across_m", "dimming_db", "is_ghost"),
    [
        (4620, 0, 25, True),
        (-4700, 120, 25, True),
        (9240, 0, 30, True),
        (5880, 0, 25, False),  # another sub-swath's spacing
        (4620, 400, 25, False),
        (4620, 0, 3, False),
        (0, 4620, 25, False),
    ],
)
def test_a_ghost_is_faint_and_at_the_spacing_along_the_track(along_m, across_m, dimming_db, is_ghost):
    sin, cos = np.sin(np.radians(348)), np.cos(np.radians(348))
    east, north = along_m * sin + across_m * cos, along_m * cos - across_m * sin
    positions = np.array([[0, 0], [-north / 10, east / 10]])
    flags = find_ghosts(positions, np.array([20, 20 - dimming_db]), [north_up(348, 4620)] * 2)
    assert flags.tolist() == [False, is_ghost]


def test_nothing_is_flagged_without_the_spacing():
    positions = np.array([[0.0, 0], [462, 0]])
    assert not find_ghosts(positions, np.array([20, -10]), [north_up(0, None), None]).any()
