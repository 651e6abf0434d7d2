"""Wakes drawn with plain geometry, as a check that owes nothing to the simulator."""

import numpy as np

from tests.support.seas import bar, speckle


def turn(direction_deg, reference_deg):
    return (direction_deg - reference_deg + 180) % 360 - 180


def coordinates(shape, apex, direction_deg):
    down, right = np.ogrid[: shape[0], : shape[1]]
    down, right = down - apex[0], right - apex[1]
    sin, cos = np.sin(np.radians(direction_deg)), np.cos(np.radians(direction_deg))
    return right * sin - down * cos, right * cos + down * sin


def streak(shape, apex, direction_deg, gain, width_px=2.0, start_px=0, end_px=170, bend=lambda along: 0):
    """The factor on the sea's power."""
    along, across = coordinates(shape, apex, direction_deg)
    profile = np.exp(-(((across - bend(along)) / width_px) ** 2) / 2) * (along > start_px) * (along < end_px)
    return 1 + (gain - 1) * profile


def sea_with_ship(seed, size_px=400, hull_px=(14, 4), axis_deg=0.0):
    """Correlated speckle with a hull at its centre."""
    power = speckle((size_px, size_px), seed, blur_px=0.6)
    ship = (size_px // 2, size_px // 2)
    power[bar(power.shape, *ship, *hull_px, axis_deg)] *= 100
    return power, ship
