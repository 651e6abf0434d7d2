"""Atoms of the MAP estimate: a candidate wake, and the other things that would look like it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wakeflow.detection.auto.frame import Frame
from wakeflow.detection.auto.lines import half_line_sums, unit
from wakeflow.detection.auto.search import Candidate

_BIN_PX = 4.0
_REACH_PX = 240.0
_BENDS = np.radians([0, -2, 2, -5, 5, -9, 9, -14, 14, -20, 20])
# Map projection and squint turn sidelobes away from the image axes.
_SIDELOBE_TURN = math.radians(16)
_SIDELOBE_Z = 3.0

# Thresholds in sigmas of clutter. Where two atoms fit alike, the cheaper one takes the feature.
WAKE_SIGMAS = 3.0
_RIVAL_SIGMAS = 3.2
_FAVOURED_SIGMAS = 2.4


class Segment(NamedTuple):
    apex: np.ndarray
    direction: float
    start: float
    end: float


@dataclass(frozen=True)
class Atom:
    """A ridge of the candidate's width and sign. ``kind`` is "wake", or what else it would be."""

    kind: str
    candidate: Candidate
    segments: tuple[Segment, ...]
    threshold_sigmas: float


class _Profile:
    """Running sums, in the candidate's sigmas and sign, from a point outwards in several directions."""

    def __init__(
        self, candidate: Candidate, sea: np.ndarray, apex: np.ndarray, directions: np.ndarray
    ) -> None:
        self.ends = np.arange(0, _REACH_PX + 1, _BIN_PX)
        sums, wet = half_line_sums(candidate.scale.band, sea, apex[None], directions, self.ends, 1.0)
        self.sums = sums[:, 0] * math.copysign(1 / candidate.sigma, candidate.z)
        self.wet = wet[:, 0]

    def index(self, distance: float) -> int:
        return min(round(distance / _BIN_PX), len(self.ends) - 1)


def atoms_for(candidate: Candidate, sea: np.ndarray, frame: Frame) -> list[Atom]:
    """The candidate as this ship's wake, followed by its rivals."""
    own = Segment(candidate.apex, candidate.direction, 0, candidate.length)
    ahead = _Profile(candidate, sea, candidate.apex, np.array([candidate.direction]))
    return [
        Atom("wake", candidate, (own,), WAKE_SIGMAS),
        *_passing(candidate, own, ahead, sea),
        *_detached(candidate, own, ahead),
        *_sidelobes(candidate, own, sea, frame),
        *_neighbours_wakes(candidate, own, frame),
    ]


def _z(sums: np.ndarray, wet: np.ndarray) -> np.ndarray:
    return sums / np.sqrt(np.maximum(wet, 1))


def _passing(candidate: Candidate, own: Segment, ahead: _Profile, sea: np.ndarray) -> list[Atom]:
    """A slick, front or old wake does not stop at the azimuth line, though it may bend."""
    directions = candidate.direction + np.pi + _BENDS
    behind = _Profile(candidate, sea, candidate.apex, directions)
    end = ahead.index(candidate.length)
    z = _z(ahead.sums[end] + behind.sums, ahead.wet[end] + behind.wet) - np.abs(_BENDS)
    z[behind.wet < max(0.4 * ahead.wet[end, 0], 10)] = -np.inf
    length, bend = np.unravel_index(z.argmax(), z.shape)
    if z[length, bend] < 0.75 * abs(candidate.z):
        return []
    back = Segment(candidate.apex, directions[bend], 0, behind.ends[length])
    return [Atom("passing", candidate, (own, back), _RIVAL_SIGMAS)]


def _detached(candidate: Candidate, own: Segment, ahead: _Profile) -> list[Atom]:
    """A streak that starts far down the line, or a mere spot anywhere on it."""
    sums, wet = ahead.sums[:, 0], ahead.wet[:, 0]
    wet_between = wet[None] - wet[:, None]
    z = _z(sums[None] - sums[:, None], wet_between)
    own_wet = wet[ahead.index(candidate.length)]
    late = (wet >= 0.4 * own_wet)[:, None] & (wet < own_wet)[:, None]
    short = (wet_between <= 4 + 4 * candidate.scale.width) & (wet < own_wet)[:, None]
    atoms = []
    for allowed in (late, short):
        scores = np.where(allowed & (wet_between > 0), z, -np.inf)
        start, end = np.unravel_index(scores.argmax(), z.shape)
        if scores[start, end] > 0.8 * abs(candidate.z):
            segment = own._replace(start=ahead.ends[start], end=ahead.ends[end])
            atoms.append(Atom("detached", candidate, (segment,), _RIVAL_SIGMAS))
    return atoms


def _sidelobes(candidate: Candidate, own: Segment, sea: np.ndarray, frame: Frame) -> list[Atom]:
    """A bright line near either radar axis that runs both ways out of a ship."""
    off_azimuth = math.asin(abs(math.sin(candidate.direction - frame.azimuth)))
    along_range = off_azimuth > np.pi / 2 - _SIDELOBE_TURN
    if candidate.z < 0 or not (along_range or off_azimuth < _SIDELOBE_TURN):
        return []
    atoms = []
    for distance in _ships_on_line(own, frame):
        centre = own.apex + distance * unit(own.direction)
        both = _Profile(candidate, sea, centre, np.array([own.direction, own.direction + np.pi]))
        weaker_side = np.where(both.wet >= 8, _z(both.sums, both.wet), -np.inf).min(axis=1)
        reach = float(both.ends[weaker_side.argmax()])
        if weaker_side.max() < _SIDELOBE_Z:
            continue
        # A ship that runs along range is displaced from its wake, so none of this line can be a wake.
        # Along azimuth a wake and a sidelobe may overlap, and only the mirrored part is the sidelobe.
        if along_range:
            segment = own._replace(start=min(distance - reach, 0), end=max(distance + reach, own.end))
            atoms += [Atom("sidelobe", candidate, (own,), _FAVOURED_SIGMAS)]
        else:
            segment = own._replace(start=distance - reach, end=distance + reach)
        atoms.append(Atom("sidelobe", candidate, (segment,), _FAVOURED_SIGMAS))
    return atoms[:4]


def _ships_on_line(line: Segment, frame: Frame) -> list[float]:
    """The distance along the line to the middle of each ship that it crosses."""
    distances = np.arange(-_REACH_PX / 2, line.end)
    points = np.rint(line.apex + np.outer(distances, unit(line.direction))).astype(int)
    inside = ((points >= 0) & (points < frame.ships.shape[0])).all(axis=1)
    on_ship = np.zeros(len(distances) + 2, bool)
    on_ship[1:-1][inside] = frame.ships[tuple(points[inside].T)]
    edges = np.flatnonzero(np.diff(on_ship)).reshape(-1, 2)
    return sorted((distances[0] + edges.mean(axis=1)).tolist(), key=abs)


def _neighbours_wakes(candidate: Candidate, own: Segment, frame: Frame) -> list[Atom]:
    """The same line, starting on another ship's azimuth line."""
    own_weight = float(frame.weight(candidate.offset, candidate.direction))
    atoms = []
    for neighbour in frame.neighbours:
        start, offset = frame.crossing(own.apex, own.direction, neighbour)
        if abs(offset) > frame.max_offset or not -_REACH_PX < start < 0.7 * own.end:
            continue
        odds = float(frame.weight(offset, own.direction)) / own_weight
        likelier = odds > 1 or (odds == 1 and abs(offset) < abs(candidate.offset))
        threshold = _FAVOURED_SIGMAS if likelier else _RIVAL_SIGMAS
        atoms.append((abs(offset), Atom("neighbour", candidate, (own._replace(start=start),), threshold)))
    return [atom for _, atom in sorted(atoms, key=lambda pair: pair[0])[:2]]
