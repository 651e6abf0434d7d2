"""Grow the half-line that was detected into a whole wake, one arm at a time."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from wakeflow.wakes.auto.clutter import Clutter
from wakeflow.wakes.auto.contrast import Blur, Contrast
from wakeflow.wakes.auto.fan import Fan, Patch, Ridge, fit_fan
from wakeflow.wakes.auto.frame import Frame
from wakeflow.wakes.auto.lines import SURROUND, half_line_sums, ridge_energy, unit
from wakeflow.wakes.auto.search import Candidate

NARROW_V_LIMIT = math.radians(8)
_NARROW_V = (math.radians(1.2), NARROW_V_LIMIT)
_KELVIN = (NARROW_V_LIMIT, math.radians(23))
_ANGLE_STEP = math.radians(0.5)
_LENGTHS_PX = np.array([24.0, 36, 54, 80, 120, 180])
_REACH_PER_LENGTH = 1.45
_LONG_ENOUGH_PX = 50.0
_BROAD_PX = 2.0
_CLIP_SIGMAS = 6.0
_WORTH_FITTING_Z = 2.3
# The wake is already established, and its other arms have some ten or fifty places to be, not thousands.
_NARROW_V_Z = 3.8
_KELVIN_Z = 4.4
_BEYOND_DOUBT_Z = 9.0
_BEND_Z = 4.5
_GENTLE_BEND = 1.2e-3


class ArmFinder:
    """Fits ridges around the lead. Angles are clockwise from the lead's direction."""

    def __init__(self, images: Contrast, frame: Frame, lead: Candidate) -> None:
        self._lead, self._sea = lead, images.sea
        self._width = lead.scale.width
        linear = np.clip(images.linear, -_CLIP_SIGMAS, _CLIP_SIGMAS)
        blur = Blur(linear)
        self._directions = np.radians(np.arange(0, 360, 4.0))
        band = blur(self._width, SURROUND * self._width) * images.sea
        clutter = Clutter(band, images.sea, self._directions, _LENGTHS_PX[2:3], self._width)
        by_direction = clutter.sigma((lead.apex, lead.direction))[0]
        self._clutter = by_direction / math.sqrt(ridge_energy(self._width))
        self._noise = self._clutter_at(0)

        along, across = line_coordinates(images.sea.shape, lead.apex, lead.direction)
        high_pass = 2.5 + 1.5 * self._width
        self._inside = images.sea & (along > 0) & (np.abs(across) < along + 3 * high_pass)
        values = (linear - blur(high_pass))[self._inside] / self._noise
        # Near azimuth the apex slides along the track unnoticed.
        slide = min(2 / max(abs(math.sin(lead.direction - frame.azimuth)), 0.1), 12)
        spread = math.hypot(0.5 * frame.hull_radius, slide)
        self._patch = Patch(along[self._inside], across[self._inside], values, high_pass, spread)

        sums, wet = half_line_sums(
            band, images.sea, lead.apex[None], np.array([lead.direction]), _LENGTHS_PX, 1.0
        )
        length = max(_LENGTHS_PX[np.argmax(np.sign(lead.z) * sums / np.sqrt(wet + 1))], lead.length)
        first = Ridge(0, 0, self._width, _REACH_PER_LENGTH * length, z=abs(lead.z))
        self.fan: Fan = fit_fan(self._patch, (replace(first, amplitude=0.5 * np.sign(lead.z)),))

    def grow(self) -> Fan:
        """The lead with every other arm that the data support."""
        if self._lead.z > 0:
            self._find_axis()
        if (dark := dark_index(self.fan)) is not None:
            for zone, least_z in ((_NARROW_V, _NARROW_V_Z), (_KELVIN, _KELVIN_Z)):
                while self._add(1, dark, zone, least_z):
                    pass
        self._try_bending()
        return self.fan

    def _try_bending(self) -> None:
        """A wake that seems short may only have curved away from its line, to either side."""
        ridges = self.fan.ridges
        trials = [fit_fan(self._patch, ridges, bend=0.0)]
        if ridges[0].reach < _LENGTHS_PX[-2]:
            for bend in (-_GENTLE_BEND, _GENTLE_BEND):
                longer = (replace(r, slope=r.slope - bend * r.reach / 2, reach=2 * r.reach) for r in ridges)
                trials.append(fit_fan(self._patch, tuple(longer), bend))
        bent = min(trials, key=lambda fan: fan.cost)
        signs = zip(ridges, bent.ridges, strict=True)
        if self.fan.cost - bent.cost > _BEND_Z**2 and all(a.amplitude * b.amplitude > 0 for a, b in signs):
            self.fan = bent

    def _find_axis(self) -> None:
        """Look beside a bright lead for the dark wake, or else for the other side of a V."""
        lead = self.fan.ridges[0]
        # An arm that would turn the heading must rival the lead, in strength and in length.
        lead_z = math.sqrt(max(float(self._patch.values @ self._patch.values) - self.fan.cost, 0))
        rival_z = float(np.clip(0.4 * lead_z, _KELVIN_Z, _BEYOND_DOUBT_Z))
        length = min(0.6 * lead.reach / _REACH_PER_LENGTH, _LONG_ENOUGH_PX)
        if self._add(-1, 0, _NARROW_V, _NARROW_V_Z, length / 2):
            return
        # Kelvin arms are thin: a broad bright band is the track itself, unless the dark one is strong.
        dark_z = rival_z if self._width <= _BROAD_PX else max(rival_z, 0.7 * lead_z)
        if self._add(-1, 0, _KELVIN, dark_z, max(length, 12 * lead.width)):
            return
        alone = self.fan
        if not self._add(1, 0, (_NARROW_V[0], 2 * _KELVIN[1]), max(rival_z, 0.55 * lead_z), length):
            return
        opening = self.fan.ridges[1].angle - self.fan.ridges[0].angle
        if abs(opening) > NARROW_V_LIMIT:
            between = (0.15 * abs(opening), 0.85 * abs(opening))
            dark_between = self._add(-1, 0, between, _KELVIN_Z, length, towards=(1 if opening > 0 else -1,))
            if self._width > _BROAD_PX and not dark_between and self.fan.ridges[1].z < 0.8 * lead_z:
                self.fan = alone

    def _clutter_at(self, angle: float) -> float:
        direction = self._lead.direction + angle
        return float(np.interp(direction, self._directions, self._clutter, period=2 * np.pi))

    def _add(
        self,
        sign: int,
        axis: int,
        zone: tuple[float, float],
        least_z: float,
        shortest: float = 0,
        towards: tuple[int, ...] = (-1, 1),
    ) -> bool:
        """Try the best ridge of this sign in a zone of angles from ridge ``axis``, on a free side."""
        taken = _sides_taken(self.fan, sign, axis, zone)
        sides = [side for side in towards if side not in taken]
        if not sides:
            return False
        angles = self.fan.ridges[axis].angle + np.outer(sides, np.arange(*zone, _ANGLE_STEP)).ravel()
        guess = self._best_in_residual(sign, angles, max(shortest, 16))
        if guess.z < _WORTH_FITTING_Z:
            return False
        trial = fit_fan(self._patch, (*self.fan.ridges, guess))
        added = trial.ridges[-1]
        quietness = min(self._noise / self._clutter_at(added.angle), 1.2)
        z = math.sqrt(max(self.fan.cost - trial.cost, 0)) * quietness
        signs = zip((*self.fan.ridges, guess), trial.ridges, strict=True)
        flipped = any(before.amplitude * after.amplitude <= 0 for before, after in signs)
        # A ridge that drifts out of its zone is patching the shape of another one.
        drifted = len(_sides_taken(trial, sign, axis, zone)) <= len(taken)
        if z < least_z or added.reach < _REACH_PER_LENGTH * shortest or flipped or drifted or _cancel(trial):
            return False
        self.fan = replace(trial, ridges=(*trial.ridges[:-1], replace(added, z=z)))
        return True

    def _best_in_residual(self, sign: int, angles: np.ndarray, shortest: float) -> Ridge:
        residual = np.zeros(self._sea.shape, np.float32)
        residual[self._inside] = sign * self.fan.residual
        blur, first = Blur(residual), self.fan.ridges[0]
        slides = np.array([-1.0, 0, 1]) * self._patch.apex_spread
        starts = first.start + first.slope * slides
        apexes = self._lead.apex + np.outer(slides, unit(self._lead.direction))
        apexes += np.outer(starts, unit(self._lead.direction + np.pi / 2))
        best = Ridge(0, 0, 1, 1)
        for width in (max(self._width / 2, 0.8), max(self._width, 1.8)):
            band = blur(width, SURROUND * width) * self._inside
            sums, wet = half_line_sums(
                band, self._inside, apexes, self._lead.direction + angles, _LENGTHS_PX, 1.0
            )
            z = np.where(wet >= shortest, sums, 0) / np.sqrt(np.maximum(wet, 1) * ridge_energy(width))
            n, a, d = np.unravel_index(z.argmax(), z.shape)
            if z[n, a, d] > best.z:
                slope = math.tan(angles[d])
                amplitude = sign * z[n, a, d] / math.sqrt(wet[n, a, d] * width)
                reach = _REACH_PER_LENGTH * _LENGTHS_PX[n]
                best = Ridge(starts[a] - slope * slides[a], slope, width, reach, amplitude, float(z[n, a, d]))
        return best


def _cancel(fan: Fan) -> bool:
    """Whether a bright and a dark ridge lie on one line, where they only shape each other's fading."""
    for one, other in combinations(fan.ridges, 2):
        along = 0.6 * min(one.reach, other.reach)
        apart = abs(one.start - other.start + (one.slope - other.slope) * along)
        if one.amplitude * other.amplitude < 0 and apart < 0.6 * min(one.width, other.width):
            return True
    return False


def _sides_taken(fan: Fan, sign: int, axis: int, zone: tuple[float, float]) -> set[int]:
    others = (ridge for n, ridge in enumerate(fan.ridges) if n != axis and ridge.amplitude * sign > 0)
    turns = ((ridge.angle - fan.ridges[axis].angle, ridge.start - fan.ridges[axis].start) for ridge in others)
    # An arm that runs parallel to the axis lies on the side where it starts.
    return {
        1 if turn + start / _LENGTHS_PX[3] > 0 else -1
        for turn, start in turns
        if zone[0] <= max(abs(turn), _NARROW_V[0]) < zone[1]
    }


def dark_index(fan: Fan) -> int | None:
    """Which ridge is the turbulent wake."""
    return next((n for n, ridge in enumerate(fan.ridges) if ridge.amplitude < 0), None)


def line_coordinates(
    shape: tuple[int, ...], apex: np.ndarray, direction: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's distance along a line, and clockwise of it."""
    rows = np.arange(shape[0], dtype=np.float32)[:, None] - np.float32(apex[0])
    cols = np.arange(shape[1], dtype=np.float32) - np.float32(apex[1])
    down, right = unit(direction).tolist()
    return rows * down + cols * right, rows * right - cols * down
