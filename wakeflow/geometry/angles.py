"""Angles in degrees."""

from typing import Any


def wrap_deg(angle_deg: Any, period_deg: float = 360) -> Any:
    """The same angle from -period/2 up to period/2, for a number, an array or a column.

    Use a period of 180 for an axis, which has no front.
    """
    return (angle_deg + period_deg / 2) % period_deg - period_deg / 2
