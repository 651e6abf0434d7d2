"""Decide whether a ship has a wake, then measure it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from wakeflow.compiled import kernel
from wakeflow.config.wakes import WakeSettings
from wakeflow.learning import Weights
from wakeflow.wakes.auto import verdict
from wakeflow.wakes.auto.contrast import Contrast, contrast
from wakeflow.wakes.auto.fan import Fan, solve_fan
from wakeflow.wakes.auto.frame import Frame, ship_frame
from wakeflow.wakes.auto.measure import measure_wake
from wakeflow.wakes.auto.search import Scale, candidates, search
from wakeflow.wakes.auto.views import views
from wakeflow.wakes.records import Estimate, Point, Surroundings, Tile, Wake

LARGEST_TILE_PX = 320
_OFFSET_STEP_PX = 2.0
ESTIMATE_SHAPE = (2 * math.ceil(0.45 * LARGEST_TILE_PX / _OFFSET_STEP_PX) + 1, 180)
# Below this logit an estimate would hardly make the tile a wake, so none is solved unless to measure it.
_HOPELESS_LOGIT = -2.5


@dataclass(frozen=True)
class Findings:
    """All that the score rests on."""

    frame: Frame
    images: Contrast
    scales: list[Scale]
    opinion: verdict.Opinion | None
    """None if no half-line stands out at all."""
    fan: Fan | None

    @property
    def logit(self) -> float:
        """How much the tile looks like a wake, from the networks' opinion and the MAP estimate."""
        if self.opinion is None:
            return -math.inf
        return verdict.evidence(self.opinion, self.fan.strengths if self.fan else np.zeros(2))


def examine(
    tile: Tile, ship: Point, settings: WakeSettings, surroundings: Surroundings, weights: Weights
) -> Findings:
    """Search the tile, judge the candidates, and solve for the arms of the likeliest."""
    frame, images = ship_frame(tile, ship, surroundings, settings.max_speed_ms), contrast(tile)
    scales = search(images, frame)
    opinion = fan = None
    if lines := candidates(scales):
        opinion = verdict.judge(*views(tile, images, frame, scales, lines), weights)
        if opinion.logit > _HOPELESS_LOGIT:
            fan = solve_fan(images, frame, scales, opinion, settings)
    return Findings(frame, images, scales, opinion, fan)


def detect(tile: Tile, ship: Point, settings: WakeSettings, surroundings: Surroundings) -> Wake:
    """The score is minus log10 of the chance that a ship without a wake would score as much."""
    weights = verdict.shipped_weights()
    findings = examine(tile, ship, settings, surroundings, weights)
    frame, images, opinion, fan = findings.frame, findings.images, findings.opinion, findings.fan
    if not any(scale.z.any() for scale in findings.scales):
        return Wake(False, None, flags=("no_sea",), tile=tile)
    wake = Wake(False, None)
    score = verdict.score(findings.logit, weights)
    if opinion and score >= -math.log10(settings.false_alarm_rate):
        fan = fan or solve_fan(images, frame, findings.scales, opinion, settings)
        wake = measure_wake(tile, images, frame, opinion, fan)
    estimate = _estimate(replace(findings, fan=fan))
    return replace(wake, score=score, tile=tile, estimate=estimate, solution=fan.solution if fan else None)


def _estimate(findings: Findings) -> Estimate:
    """The plain responses and the MAP estimate's ridges on one grid of apex offset and direction."""
    half = math.ceil(findings.frame.max_offset / _OFFSET_STEP_PX)
    offsets = np.arange(-half, half + 1) * _OFFSET_STEP_PX
    angles = np.arange(ESTIMATE_SHAPE[1]) * (360 / ESTIMATE_SHAPE[1])
    turns = angles / 360 - findings.frame.azimuth / (2 * np.pi)
    plain = np.zeros((len(offsets), len(angles)), np.float32)
    for scale in findings.scales:
        starts = np.ceil((offsets - scale.offsets[0]) / scale.width - 0.5).astype(int)
        ways = np.rint(turns * len(scale.z)).astype(int)
        _keep_stronger(plain, scale.z, starts.clip(0, len(scale.offsets) - 1), ways % len(scale.z))
    values = np.zeros_like(plain)
    if findings.fan and findings.opinion:
        row = half + round(findings.opinion.lead.offset / _OFFSET_STEP_PX)
        for ridge in reversed(findings.fan.ridges):
            col = round((findings.opinion.direction + ridge.angle) / (2 * np.pi) * len(angles))
            values[row, col % len(angles)] = math.copysign(ridge.z, ridge.amplitude)
    return Estimate(values, plain, offsets, angles)


@kernel
def _keep_stronger(plain: np.ndarray, z: np.ndarray, starts: np.ndarray, ways: np.ndarray) -> None:
    for j in range(len(ways)):
        for i in range(len(starts)):
            value = z[np.uint64(ways[j]), np.uint64(starts[i])]
            plain[i, j] = value if abs(value) > abs(plain[i, j]) else plain[i, j]
