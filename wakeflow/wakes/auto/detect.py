"""Decide whether a ship has a wake, then measure it."""

import math
from dataclasses import replace

import numpy as np

from wakeflow.config.wakes import WakeSettings
from wakeflow.wakes.auto.contrast import contrast, live_sea
from wakeflow.wakes.auto.doubt import doubted
from wakeflow.wakes.auto.explain import Explanation, explain
from wakeflow.wakes.auto.frame import Frame, ship_frame
from wakeflow.wakes.auto.glow import remove_glow
from wakeflow.wakes.auto.lines import strip
from wakeflow.wakes.auto.measure import measure_wake
from wakeflow.wakes.auto.search import Scale, candidates, search
from wakeflow.wakes.auto.sidelobes import sidelobes
from wakeflow.wakes.records import Estimate, Point, Surroundings, Tile, Wake

LARGEST_TILE_PX = 320
_OFFSET_STEP_PX = 2.0
ESTIMATE_SHAPE = (2 * math.ceil(0.45 * LARGEST_TILE_PX / _OFFSET_STEP_PX) + 1, 180)

_WORKING_SET = 14
_LEAST_Z = 2.0
_MOST_ROUNDS = 3
_STRONG_RIVAL_SIGMAS = 4.0


def detect(tile: Tile, ship: Point, settings: WakeSettings, surroundings: Surroundings) -> Wake:
    """The score is minus log10 of the chance that this tile's clutter would give as good a wake."""
    frame = ship_frame(tile, ship, surroundings, settings.max_speed_ms)
    sea = live_sea(tile)
    images = contrast(tile.image, sea)
    power, remaining = remove_glow(tile.image, sea, frame)
    remaining = remaining & ~sidelobes(images.even, sea, frame)
    first_search: list[Scale] = []
    explanation: Explanation | None = None
    for _ in range(_MOST_ROUNDS):
        if remaining.sum() > 400 and (power is not tile.image or remaining.sum() < sea.sum()):
            sea, images = remaining, contrast(power, remaining)
        scales = search(images.even, sea, frame)
        first_search = first_search or scales
        working_set = candidates(scales, _WORKING_SET, _LEAST_Z)
        working_set = [doubted(candidate, sea, frame) for candidate in working_set]
        best = max(working_set, key=lambda candidate: candidate.score, default=None)
        if best is None or not settings.use_map:
            break
        slick_sigmas = explanation.slick_sigmas if explanation else 0.0
        explanation = explain(working_set, images.even, sea, frame, settings, slick_sigmas)
        leader, best = best, explanation.wakes[0]
        # A strong sidelobe or slick fills the working set and hides a faint wake: blank it and look again.
        remaining = sea & ~_corridors(explanation, sea.shape)
        if leader.score < 1.35 or best.net_z > 0.78 * leader.net_z or not 400 < remaining.sum() < sea.sum():
            break
    if not any(scale.z.any() for scale in first_search):
        return Wake(False, None, flags=("no_sea",), tile=tile)

    score = best.score if best else 0.0
    wake = Wake(False, score)
    if best and score >= -math.log10(settings.false_alarm_rate):
        wake = measure_wake(tile, images, frame, best)
    return replace(
        wake,
        tile=tile,
        estimate=_estimate(first_search, explanation, frame),
        solution=explanation.solution if explanation else None,
    )


def _corridors(explanation: Explanation, shape: tuple[int, ...]) -> np.ndarray:
    """The pixels under the strong rivals."""
    covered = np.zeros(shape, bool)
    for atom, strength in explanation.strengths:
        if atom.kind != "wake" and strength > _STRONG_RIVAL_SIGMAS:
            for apex, direction, start, end in atom.segments:
                covered |= strip(
                    shape, apex, direction, start - 2, end + 2, 1.5 + 2 * atom.candidate.scale.width
                )
    return covered


def _estimate(scales: list[Scale], explanation: Explanation | None, frame: Frame) -> Estimate:
    """The plain responses and the MAP coefficients on one grid of apex offset and direction."""
    half = math.ceil(frame.max_offset / _OFFSET_STEP_PX)
    offsets = np.arange(-half, half + 1) * _OFFSET_STEP_PX
    angles = np.arange(ESTIMATE_SHAPE[1]) * (360 / ESTIMATE_SHAPE[1])
    plain = np.zeros((len(offsets), len(angles)), np.float32)
    for scale in scales:
        rows = np.abs(scale.offsets - offsets[:, None]).argmin(axis=1)
        cols = np.rint(angles / 360 * len(scale.directions)).astype(int) % len(scale.directions)
        for z in scale.z[:, rows][:, :, cols]:
            plain = np.where(np.abs(z) > np.abs(plain), z, plain)
    values = np.zeros_like(plain)
    for atom, strength in explanation.strengths if explanation else ():
        if atom.kind == "wake":
            row = half + round(atom.candidate.offset / _OFFSET_STEP_PX)
            col = round(atom.candidate.direction / (2 * np.pi) * len(angles)) % len(angles)
            values[row, col] += math.copysign(strength, atom.candidate.z)
    return Estimate(values if explanation else plain, plain, offsets, angles)
