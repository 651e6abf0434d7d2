"""Atoms of the MAP estimate: a candidate wake, and the other things that would look like it."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wakeflow.wakes.auto.frame import Frame
from wakeflow.wakes.auto.lines import half_line_sums, unit
from wakeflow.wakes.auto.search import Candidate
from wakeflow.wakes.auto.tracing import trace_ridge

_BIN_PX = 4.0
_REACH_PX = 240.0
_BENDS = np.radians([0, -2, 2, -5, 5, -9, 9])
_GENTLE_TURN = math.radians(30)
_SMEAR_TURN = math.radians(21)
_SMEAR_HULL_RADII = 2.6
_OTHER_SIDE_Z = 3.0
_TRACEABLE_Z = 4.0
_TRACED_AMPLITUDE = 0.8
_CONTINUES_NATS = 5.0
_CONTINUES_SHARE = 0.2
_NATS_PER_JOINT = 1.0

# How well a rival must fit, over the fit of the wake that it would replace.
_FAVOURED, _EQUAL, _UNLIKELY = 0.9, 1.02, 1.12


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
    handicap: float = 1.0
    """The prior against this atom, as a factor on its threshold."""


class Profile:
    """Running sums, in the candidate's sigmas and sign, from a point outwards in several directions."""

    def __init__(self, candidate: Candidate, sea: np.ndarray, apex: np.ndarray, *directions: float) -> None:
        self.ends = np.arange(0, _REACH_PX + 1, _BIN_PX)
        sums, wet = half_line_sums(
            candidate.scale.band, sea, apex[None], np.array(directions), self.ends, 1.0
        )
        self.sums = sums[:, 0] * math.copysign(1 / candidate.sigma, candidate.z)
        self.wet = wet[:, 0]

    def index(self, distance: float) -> int:
        return min(round(distance / _BIN_PX), len(self.ends) - 1)


def atoms_for(candidate: Candidate, sea: np.ndarray, frame: Frame) -> list[Atom]:
    """The candidate as this ship's wake, followed by its rivals."""
    own = Segment(candidate.apex, candidate.direction, 0, candidate.length)
    ahead = Profile(candidate, sea, candidate.apex, candidate.direction)
    return [
        Atom("wake", candidate, (own,)),
        *_passing(candidate, own, ahead, sea, frame),
        *_meander(candidate, own, ahead, sea, frame),
        *_detached(candidate, own, ahead),
        *_smear(candidate, own, frame),
        *_neighbours_halo(candidate, own, frame),
        *_neighbours_wakes(candidate, own, frame),
    ]


def _z(sums: np.ndarray, wet: np.ndarray) -> np.ndarray:
    return sums / np.sqrt(np.maximum(wet, 1))


def _passing(candidate: Candidate, own: Segment, ahead: Profile, sea: np.ndarray, frame: Frame) -> list[Atom]:
    """A slick, front or old wake does not stop at the ship, though it may bend."""
    # A line near azimuth may be picked up some way down a real wake: only what lies past the ship counts.
    along, beside = _ship_from(own, frame)
    through_ship = beside < frame.hull_across + 2 * candidate.scale.width
    start = min(along, 0) if through_ship else 0
    pivot = own.apex + start * unit(own.direction)
    directions = own.direction + np.pi + _BENDS
    behind = Profile(candidate, sea, pivot, *directions)
    end = ahead.index(own.end)
    z = _z(ahead.sums[end] + behind.sums, ahead.wet[end] + behind.wet) - np.abs(_BENDS)
    clear = behind.index(2 * frame.hull_radius) if through_ship else 0
    other_side = _z(behind.sums - behind.sums[clear], behind.wet - behind.wet[clear])
    z[(behind.wet < max(0.4 * ahead.wet[end, 0], 12)) | (other_side < _OTHER_SIDE_Z)] = 0
    z[: clear + 1] = 0
    length, bend = np.unravel_index(z.argmax(), z.shape)
    if z[length, bend] < _z(ahead.sums[end], ahead.wet[end]).item():
        return []
    back = Segment(pivot, float(directions[bend]), 0, float(behind.ends[length]))
    return [Atom("passing", candidate, (own._replace(start=start), back), _EQUAL)]


def _meander(candidate: Candidate, own: Segment, ahead: Profile, sea: np.ndarray, frame: Frame) -> list[Atom]:
    """A natural slick winds, or runs on past the apex. A ship's track is straight or one smooth curve."""
    if abs(candidate.z) < _TRACEABLE_Z:
        return []
    end = ahead.index(own.end)
    sums, width = ahead.sums[: end + 1, 0], candidate.scale.width
    middle = own.apex + ahead.ends[np.argmax(sums >= sums[-1] / 2)] * unit(own.direction)
    amplitude = _TRACED_AMPLITUDE * candidate.z * candidate.sigma / math.sqrt(max(ahead.wet[end, 0], 1))
    step_px = round(6 + 2 * width)
    back, onward = (
        trace_ridge(
            candidate.scale.band, sea, middle, way, amplitude, candidate.sigma, step_px, 160 // step_px
        )
        for way in (own.direction + np.pi, own.direction)
    )
    path = np.vstack([back[:0:-1, :2], onward[:, :2]])
    # A ship's smear and spray lead a bright path on from a real wake in any direction.
    if candidate.z > 0 and np.hypot(*(path - frame.ship).T).min() < 2 * frame.hull_radius:
        return []
    along, beside = _ship_from(own, frame)
    start = min(along, 0) if beside < frame.hull_across + 2 * width else 0
    at_ship = np.hypot(*(back[:, :2] - frame.ship).T) < frame.hull_radius
    could_be_wake = at_ship | ((back[:, :2] - own.apex) @ unit(own.direction) > start - step_px / 2)
    last = np.flatnonzero(could_be_wake).max(initial=0)
    behind_nats, ahead_nats = back[-1, 3] - back[last, 3], back[last, 3] + onward[-1, 3]
    runs_on = len(back) - last > 2 and behind_nats > max(_CONTINUES_NATS, _CONTINUES_SHARE * ahead_nats)
    abreast = path[(path - own.apex) @ unit(own.direction) < own.end + step_px]
    if not (runs_on or (candidate.z < 0 and _winding_px(abreast) > 1 + 0.4 * width)):
        return []
    segments = tuple(
        Segment(before[:2], after[2], 0, step_px)
        for half in (back, onward)
        for before, after in pairwise(half)
    )
    # Each joint is a free choice, which makes even noise fit better.
    handicap = math.sqrt(1 + _NATS_PER_JOINT * len(segments) / max(behind_nats + ahead_nats, 1))
    return [Atom("meander", candidate, segments, handicap)]


def _winding_px(path: np.ndarray) -> float:
    """The root mean square distance of a path from the nearest gentle curve."""
    if len(path) < 5:
        return 0.0
    chord = (path[-1] - path[0]) / max(math.dist(path[-1], path[0]), 1)
    along, across = (path - path.mean(axis=0)) @ chord, (path - path.mean(axis=0)) @ (chord[1], -chord[0])
    most_bend = _GENTLE_TURN / (2 * max(np.ptp(along), 1))
    across -= np.clip(np.polyfit(along, across, 2)[0], -most_bend, most_bend) * along**2
    return float(np.std(across - np.polyval(np.polyfit(along, across, 1), along)))


def _detached(candidate: Candidate, own: Segment, ahead: Profile) -> list[Atom]:
    """A streak that starts far down the line, or a mere spot anywhere on it."""
    sums, wet = ahead.sums[:, 0], ahead.wet[:, 0]
    end = ahead.index(own.end)
    wet_between = wet[None] - wet[:, None]
    late = (wet >= 0.35 * wet[end])[:, None]
    short = wet_between <= 4 + 4 * candidate.scale.width
    allowed = (late | short) & (wet < wet[end])[:, None] & (wet_between > 0)
    z = _z(sums[None] - sums[:, None], wet_between) * allowed
    first, last = np.unravel_index(z.argmax(), z.shape)
    if z[first, last] < _z(sums[end], wet[end]):
        return []
    segment = own._replace(start=float(ahead.ends[first]), end=float(ahead.ends[last]))
    return [Atom("detached", candidate, (segment,), _UNLIKELY)]


def _smear(candidate: Candidate, own: Segment, frame: Frame) -> list[Atom]:
    """A rolling hull and its spray are defocused along azimuth into a short bright tail."""
    along, beside = _ship_from(own, frame)
    near_azimuth = abs(math.sin(own.direction - frame.azimuth)) < math.sin(_SMEAR_TURN)
    if candidate.z < 0 or not near_azimuth or beside > frame.hull_across:
        return []
    reach = _SMEAR_HULL_RADII * frame.hull_radius
    if not -reach < along < own.end:
        return []
    tail = own._replace(start=max(along - reach, 0), end=min(along + reach, own.end))
    return [Atom("smear", candidate, (tail,), _FAVOURED)]


def _neighbours_halo(candidate: Candidate, own: Segment, frame: Frame) -> list[Atom]:
    """A line that runs into another ship, or its ghost, picks up the light around it."""
    if candidate.z < 0:
        return []
    distances = np.arange(own.end + 4 * candidate.scale.width)
    pixels = np.rint(own.apex + np.outer(distances, unit(own.direction))).astype(int)
    on_other = distances[frame.others[tuple(np.clip(pixels, 0, len(frame.others) - 1).T)]]
    if not on_other.size:
        return []
    margin = 8 + 0.8 * len(on_other)
    halo = own._replace(start=max(on_other[0] - margin, 0), end=min(on_other[-1] + margin, own.end))
    return [Atom("halo", candidate, (halo,), _FAVOURED)]


def _ship_from(line: Segment, frame: Frame) -> tuple[float, float]:
    """How far along a line the ship lies, and how far beside it."""
    to_ship = frame.ship - line.apex
    return float(to_ship @ unit(line.direction)), abs(float(to_ship @ unit(line.direction + np.pi / 2)))


def _neighbours_wakes(candidate: Candidate, own: Segment, frame: Frame) -> list[Atom]:
    """The same line, starting on another ship's azimuth line."""
    own_weight = float(frame.weight(candidate.offset, candidate.direction))
    atoms = []
    for neighbour in frame.neighbours:
        start, offset = frame.crossing(own.apex, own.direction, neighbour)
        if abs(offset) > frame.reach(own.direction) or not -_REACH_PX < start < 0.7 * own.end:
            continue
        odds = float(frame.weight(offset, own.direction)) / own_weight
        likelier = odds > 1.5 or (odds >= 1 and abs(offset) < abs(candidate.offset) - frame.hull_along)
        handicap = _FAVOURED if likelier else _EQUAL if odds > 0.5 and start < 0 else _UNLIKELY
        atoms.append((-odds, Atom("neighbour", candidate, (own._replace(start=start),), handicap)))
    return [atom for _, atom in sorted(atoms, key=lambda pair: pair[0])[:2]]
