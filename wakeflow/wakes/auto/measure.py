"""Read a wake's direction, apex and named arms from its fitted fan."""

import math

import numpy as np

from wakeflow.wakes.auto.arms import NARROW_V_LIMIT, ArmFinder, dark_index
from wakeflow.wakes.auto.contrast import Contrast
from wakeflow.wakes.auto.fan import Fan, Ridge
from wakeflow.wakes.auto.frame import Frame
from wakeflow.wakes.auto.kelvin_waves import transverse_wavelength
from wakeflow.wakes.auto.lines import half_line_sums, unit
from wakeflow.wakes.auto.search import Candidate
from wakeflow.wakes.records import Arm, ArmKind, Tile, Wake

# Clutter disturbs a ridge's position a little less than its strength. Measured on simulated scenes.
_SIGMA_FACTOR = 0.9
_LEAST_DIRECTION_SIGMA = math.radians(0.08)
# A lone bright arm may be the track itself or one side of the narrow V.
_LONE_ARM_SIGMA = math.radians(3)
# How well the centre of a hull is known across its track: a floor, and a share of the mask's half-width.
_CENTRE_SIGMA_PX, _CENTRE_SIGMA_PER_WIDTH = 0.08, 0.012


def measure_wake(tile: Tile, images: Contrast, frame: Frame, lead: Candidate) -> Wake:
    fan = ArmFinder(images, frame, lead).grow()
    start, angle, covariance, flags = _axis(fan)
    direction = lead.direction + angle
    on_axis = lead.apex + start * unit(lead.direction + np.pi / 2)
    apex, apex_sigma = _apex(on_axis, direction, covariance, frame)
    wavelength = transverse_wavelength(images, apex, direction)
    # Each arm is drawn from abreast of the apex.
    origin = float((apex - lead.apex) @ unit(lead.direction))
    arms = (
        _arm(ridge, _kind(ridge, angle), origin, fan.bend or 0, tile, images.sea, lead)
        for ridge in fan.ridges
    )
    return Wake(
        found=True,
        score=lead.score,
        direction_deg=math.degrees(direction) % 360,
        apex=tile.to_image(tuple(apex)),
        candidates=tuple(sorted(arms, key=lambda arm: ("turbulent", "narrow_v", "kelvin").index(arm.kind))),
        direction_sigma_deg=math.degrees(math.hypot(math.sqrt(covariance[1, 1]), _LEAST_DIRECTION_SIGMA)),
        apex_sigma_px=apex_sigma * tile.step_px,
        kelvin_wavelength_px=wavelength * tile.step_px if wavelength else None,
        flags=flags + (("turning",) if fan.bend else ()),
    )


def _axis(fan: Fan) -> tuple[float, float, np.ndarray, tuple[str, ...]]:
    """The track's start and angle, their covariance, and a flag if no dark wake marks it."""
    dark = dark_index(fan)
    if dark is not None:
        return (
            fan.ridges[dark].start,
            fan.ridges[dark].angle,
            _SIGMA_FACTOR**2 * fan.line_covariance(dark),
            (),
        )
    angles = [ridge.angle for ridge in fan.ridges]
    doubt = max(float(np.ptp(angles)) / 5, _LONE_ARM_SIGMA / len(angles))
    covariance = _SIGMA_FACTOR**2 * fan.line_covariance(0) + np.diag(
        [(fan.ridges[0].width / 2) ** 2, doubt**2]
    )
    start = float(np.mean([ridge.start for ridge in fan.ridges]))
    return start, float(np.mean(angles)), covariance, ("bright_only",)


def _apex(
    on_axis: np.ndarray, direction: float, covariance: np.ndarray, frame: Frame
) -> tuple[np.ndarray, float]:
    """Where the track crosses the ship's azimuth line, and the sigma of that offset."""
    sideways = unit(direction + np.pi / 2)
    beside = float((on_axis - frame.ship) @ sideways)
    sine = float(unit(frame.azimuth) @ sideways)
    sigma = math.hypot(
        math.sqrt(covariance[0, 0]), _CENTRE_SIGMA_PX, _CENTRE_SIGMA_PER_WIDTH * frame.hull_radius
    )
    # As the two lines become parallel their crossing is lost, and the ship is imaged where it is.
    likely = frame.hull_along + frame.max_offset * abs(sine)
    precision = (sine / sigma) ** 2 + 1 / likely**2
    offset = float(np.clip(beside * sine / sigma**2 / precision, -1.2 * likely, 1.2 * likely))
    point = frame.ship + offset * unit(frame.azimuth)
    return point + (beside - offset * sine) * sideways, precision**-0.5


def _kind(ridge: Ridge, axis: float) -> ArmKind:
    if ridge.amplitude < 0:
        return "turbulent"
    return "narrow_v" if abs(ridge.angle - axis) < NARROW_V_LIMIT else "kelvin"


def _arm(
    ridge: Ridge, kind: ArmKind, origin: float, bend: float, tile: Tile, sea: np.ndarray, lead: Candidate
) -> Arm:
    """The ridge as a straight line in the image, as far as it stays bright or dark and inside the data."""
    along = np.linspace(origin, max(min(0.8 * ridge.reach, len(sea)), origin + 10), 128)
    across = ridge.start + (ridge.slope + bend * along) * along
    points = (
        lead.apex + np.outer(along, unit(lead.direction)) + np.outer(across, unit(lead.direction + np.pi / 2))
    )
    pixels = np.rint(points).astype(int)
    inside = ((pixels >= 0) & (pixels < sea.shape[0])).all(axis=1)
    on_sea = np.flatnonzero(inside)[sea[tuple(pixels[inside].T)]]
    start, end = points[0], points[max(on_sea.max(initial=0), 1)]
    direction = math.atan2(end[1] - start[1], start[0] - end[0])

    power = np.where(sea, tile.image, np.float32(0))
    total, wet = half_line_sums(
        power, sea, start[None], np.array([direction]), np.array([math.dist(start, end)]), 1.0
    )
    mean = float(power[sea].mean())
    f_index = total.item() / wet.item() / mean - 1 if wet.item() and mean > 0 else math.nan
    return Arm(
        kind,
        tile.to_image(tuple(start)),
        tile.to_image(tuple(end)),
        math.degrees(direction) % 360,
        f_index,
        ridge.z,
    )
