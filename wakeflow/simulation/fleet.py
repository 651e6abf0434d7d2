"""Random traffic for a scene."""

import math

import numpy as np

from wakeflow.errors import InputError
from wakeflow.simulation.description import Ship, WakeLook
from wakeflow.simulation.sensors import Sensor

_SMALLEST_CELL_PX = 100
_GOLDEN_ANGLE_DEG = 137.508
_FLEET = 6


def random_fleet(
    count: int, shape: tuple[int, int], sensor: Sensor, wake_fraction: float, seed: int
) -> list[Ship]:
    """Ships spread over a jittered grid, with headings spread round the compass. The first have wakes;
    the others lie at rest."""
    if count < 0 or not 0 <= wake_fraction <= 1:
        raise InputError("the number of ships must not be negative, and the wake fraction is from 0 to 1")
    if count == 0:
        return []
    n_rows = max(1, min(count, round(math.sqrt(count * shape[0] / shape[1]))))
    n_cols = math.ceil(count / n_rows)
    cell = np.divide(shape, (n_rows, n_cols))
    if count > 1 and cell.min() < _SMALLEST_CELL_PX:
        raise InputError(f"{count} ships do not fit in {shape[0]} × {shape[1]} pixels; ask for fewer")
    rng = np.random.default_rng((abs(seed), _FLEET))
    # No faster than keeps each hull, with its azimuth offset, inside its own cell.
    offset_per_speed_s = sensor.range_over_velocity_s * math.sin(math.radians(sensor.incidence_deg))
    fastest_ms = min(10.0, 0.3 * cell.min() * sensor.spacing_m[0] / offset_per_speed_s)
    first_heading_deg = rng.uniform(0, 360)
    ships = []
    for number, place in enumerate(rng.permutation(n_rows * n_cols)[:count]):
        row, col = ((np.array(divmod(place, n_cols)) + rng.uniform(0.38, 0.62, 2)) * cell).tolist()
        port = float(rng.choice((1, -1)) > 0)
        turbulent_db, narrow_v_db = -rng.uniform(3.5, 5), rng.uniform(2.5, 4)
        kelvin_db = rng.uniform(1.5, 2.5) * (rng.random() < 0.3)
        wake = WakeLook(
            turbulent_db=turbulent_db,
            narrow_v_db=(narrow_v_db * port, narrow_v_db * (1 - port)),
            kelvin_db=(kelvin_db * port, kelvin_db * (1 - port)),
            narrow_v_angle_deg=rng.uniform(2.5, 4),
        )
        speed_ms = fastest_ms * rng.uniform(0.5, 1)
        heading_deg = (first_heading_deg + number * _GOLDEN_ANGLE_DEG) % 360
        length_m = rng.uniform(80, 250) if sensor.spacing_m[0] > 5 else rng.uniform(40, 120)
        moving = number < round(count * wake_fraction)
        ships.append(Ship(row, col, heading_deg, speed_ms * moving, length_m, wake if moving else None))
    return ships
