"""Name the arms of the MAP estimate, and read the wake's direction and apex from them."""

import math
from dataclasses import replace

import numpy as np

from wakeflow.wakes.auto.contrast import Contrast
from wakeflow.wakes.auto.fan import NARROW_V_LIMIT, Fan
from wakeflow.wakes.auto.frame import Frame, unit
from wakeflow.wakes.auto.kelvin_waves import transverse_wavelength
from wakeflow.wakes.auto.ridges import Fit, Patch, Ridge, fit_ridges
from wakeflow.wakes.auto.verdict import Opinion
from wakeflow.wakes.records import Arm, ArmKind, Tile, Wake

# The wake is already established, and its arms have some ten or fifty places to be, not thousands.
_LEAST_Z = {"turbulent": 3.8, "narrow_v": 3.8, "kelvin": 4.4}
_KELVIN_ARM, _KELVIN_LIMIT = math.radians(18), math.radians(23)
# A broad bright band makes the sea beside it look a little dark.
_LEAST_DARK_SHARE, _PLAIN_Z = 0.4, 5.0
_BEND_Z = 4.5
# Clutter disturbs a ridge's position a little less than its strength. Measured on simulated scenes.
_SIGMA_FACTOR = 0.9
_LEAST_DIRECTION_SIGMA = math.radians(0.08)
# A bright ridge may be the track itself or one side of the narrow V, and a V may be lopsided.
_BRIGHT_SIGMA = math.radians(2.5)
_AGREEING = math.radians(3)
# How well the centre of a hull is known across its track: a floor, and a share of the mask's half-width.
_CENTRE_SIGMA_PX, _CENTRE_SIGMA_PER_WIDTH = 0.08, 0.012


def measure_wake(tile: Tile, images: Contrast, frame: Frame, opinion: Opinion, fan: Fan) -> Wake:
    """The wake that the verdict found, without its score."""
    # How far from the track that the verdict expects a ridge may lie and still be that track.
    leeway = min(2.5 * opinion.sigma + math.radians(2), math.radians(10))
    fit = _fit_arms(fan, opinion, leeway)
    start, angle, covariance, flags = _axis(fit, opinion.sigma, leeway)
    reference = opinion.lead.apex, opinion.direction
    direction = opinion.direction + angle
    on_axis = opinion.lead.apex + start * unit(opinion.direction + np.pi / 2)
    apex, apex_sigma = _apex(on_axis, direction, covariance, frame)
    variance = covariance[1, 1] + _disagreement(angle, direction, frame, bool(flags)) ** 2
    wavelength = transverse_wavelength(images, apex, direction)
    arms = (_arm(r, _kind(r, angle), apex, fit.bend or 0, tile, images.sea, *reference) for r in fit.ridges)
    return Wake(
        found=True,
        score=None,
        direction_deg=math.degrees(direction) % 360,
        apex=tile.to_image(tuple(apex)),
        candidates=tuple(sorted(arms, key=lambda arm: list(_LEAST_Z).index(arm.kind))),
        direction_sigma_deg=math.degrees(math.hypot(math.sqrt(variance), _LEAST_DIRECTION_SIGMA)),
        apex_sigma_px=apex_sigma * tile.step_px,
        kelvin_wavelength_px=wavelength * tile.step_px if wavelength else None,
        flags=flags + (("turning",) if fit.bend else ()),
    )


def _fit_arms(fan: Fan, opinion: Opinion, leeway: float) -> Fit:
    """Refine the estimate's arms together, and drop those that then prove too weak."""
    lead = opinion.lead
    alone = Ridge(0, math.tan(lead.direction - opinion.direction), lead.width, 1.5 * lead.length, lead.z / 10)
    arms = _one_in_each_place(fan.ridges, leeway) or (alone,)
    while True:
        fit = fit_ridges(fan.patch, arms)
        axis = fit.ridges[0].angle if fit.ridges[0].amplitude < 0 else 0
        sound = [
            after
            for before, after in zip(arms, fit.ridges, strict=True)
            if before.amplitude * after.amplitude > 0
            and after.z >= _LEAST_Z[_kind(after, axis)]
            and not any(_only_shapes(after, other) for other in fit.ridges)
        ]
        kept = _one_in_each_place(sorted(sound, key=lambda ridge: -ridge.z), leeway)
        if len(kept) == len(arms) or len(arms) == 1:
            return _bent(fan.patch, fit, leeway) if fit.ridges[0].amplitude < 0 else fit
        arms = kept or (max(arms, key=lambda ridge: ridge.z),)


def _only_shapes(ridge: Ridge, other: Ridge) -> bool:
    """Whether it lies on a stronger ridge of the other sign, and so only trims that one's profile."""
    along = 0.6 * min(ridge.reach, other.reach)
    apart = abs(ridge.start - other.start + (ridge.slope - other.slope) * along)
    is_weaker = ridge.amplitude * other.amplitude < 0 and ridge.z < other.z
    return is_weaker and apart < 0.6 * min(ridge.width, other.width)


def _one_in_each_place(ridges: list[Ridge], leeway: float) -> tuple[Ridge, ...]:
    """From ridges in order of strength: the turbulent wake first, then a bright arm of each kind a side."""
    near = [ridge for ridge in ridges if abs(ridge.angle) < leeway]
    dark = next(
        (r for r in near if r.amplitude < 0 and r.z > min(_LEAST_DARK_SHARE * near[0].z, _PLAIN_Z)), None
    )
    places: dict[object, Ridge] = {"track": dark} if dark else {}
    for ridge in ridges:
        turn = ridge.angle - (dark.angle if dark else 0)
        # An arm that runs parallel to the track lies on the side where it starts.
        side = turn + (ridge.start - (dark.start if dark else 0)) / 80 > 0
        if ridge.amplitude > 0 and (abs(turn) < _KELVIN_LIMIT or not dark):
            places.setdefault((abs(turn) < NARROW_V_LIMIT, side), ridge)
    return tuple(places.values())


def _bent(patch: Patch, straight: Fit, leeway: float) -> Fit:
    """The curved fit if it is clearly better. A hook is no turn: its tangent lies far from the track."""
    bent = fit_ridges(patch, tuple(replace(r, reach=1.2 * r.reach) for r in straight.ridges), bend=0.0)
    same_signs = all(a.amplitude * b.amplitude > 0 for a, b in zip(straight.ridges, bent.ridges, strict=True))
    is_better = straight.cost - bent.cost > _BEND_Z**2 and abs(bent.ridges[0].angle) < leeway
    return bent if same_signs and is_better else straight


def _axis(fit: Fit, sigma: float, leeway: float) -> tuple[float, float, np.ndarray, tuple[str, ...]]:
    """The track's start and angle, their covariance, and a flag if no dark wake marks it."""
    first = fit.ridges[0]
    if first.amplitude < 0 and abs(first.angle) < leeway:
        return first.start, first.angle, _SIGMA_FACTOR**2 * fit.line_covariance(0), ()
    # The strongest ridge is the track, a Kelvin arm, or one edge of a V. The verdict, which has seen the
    # hull's axis and the azimuth offset, weighs these readings; their spread goes into the sigma.
    best, *others = sorted(fit.ridges, key=lambda ridge: -ridge.z)
    readings = [(best.angle, 1.0), (best.angle - _KELVIN_ARM, 0.12), (best.angle + _KELVIN_ARM, 0.12)]
    readings += [((best.angle + other.angle) / 2, 3 * other.z / best.z) for other in others]
    angles, chances = np.transpose(readings)
    variance = sigma**2 + _BRIGHT_SIGMA**2
    chances = chances * np.exp(-np.sqrt(2 / variance) * np.abs(angles))
    angles = np.clip(angles * sigma**2 / variance, -2 * sigma, 2 * sigma)
    angle = float(angles[chances.argmax()])
    spread = np.average((angles - angle) ** 2, weights=chances)
    ambiguity = np.diag([(first.width / 2) ** 2, max(sigma, _BRIGHT_SIGMA) ** 2 + spread])
    flags = ("bright_only",) if first.amplitude > 0 else ()
    return first.start, angle, _SIGMA_FACTOR**2 * fit.line_covariance(0) + ambiguity, flags


def _disagreement(angle: float, direction: float, frame: Frame, is_bright_only: bool) -> float:
    """A further sigma for a line that may be one edge of a V: the verdict or the hull points elsewhere."""
    if not is_bright_only:  # a Kelvin arm has a dark trough beside its crest
        return math.sqrt(max(angle**2 - _AGREEING**2, 0))
    off_hull = math.asin(abs(math.sin(direction - frame.hull_axis)))
    return frame.hull_elongation * min(off_hull, _KELVIN_LIMIT) * 0.7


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
    ridge: Ridge,
    kind: ArmKind,
    apex: np.ndarray,
    bend: float,
    tile: Tile,
    sea: np.ndarray,
    origin: np.ndarray,
    reference: float,
) -> Arm:
    """The ridge as a straight line from abreast of the apex, as far as it shows and stays inside the data."""
    abreast = float((apex - origin) @ unit(reference))
    along = np.arange(abreast, max(min(0.8 * ridge.reach, len(sea)), abreast + 10))
    across = ridge.start + (ridge.slope + bend * along) * along
    points = origin + np.outer(along, unit(reference)) + np.outer(across, unit(reference + np.pi / 2))
    pixels = np.rint(points).astype(int)
    inside = ((pixels >= 0) & (pixels < sea.shape[0])).all(axis=1)
    on_sea = np.flatnonzero(inside)[sea[tuple(pixels[inside].T)]]
    start, end = points[0], points[max(on_sea.max(initial=0), 1)]
    direction = math.atan2(end[1] - start[1], start[0] - end[0])
    mean = float(tile.image[sea].mean())
    on_arm = tile.image[tuple(pixels[on_sea].T)]
    return Arm(
        kind,
        tile.to_image(tuple(start)),
        tile.to_image(tuple(end)),
        math.degrees(direction) % 360,
        float(on_arm.mean()) / mean - 1 if on_arm.size and mean > 0 else math.nan,
        ridge.z,
    )
