"""Discounts on a half-line for looking more like the sea's own structure than like a wake.

Slicks, fronts and crests are far stronger than speckle, but they lie anywhere, taper towards their ends, and
are broad or winding. A wake starts near its ship, is at its strongest there, and is slender.
"""

import math
from dataclasses import replace

import numpy as np

from wakeflow.wakes.auto.frame import Frame
from wakeflow.wakes.auto.lines import unit
from wakeflow.wakes.auto.rivals import Profile
from wakeflow.wakes.auto.search import Candidate

_SLENDER = 50.0
_STUBBY_POWER = 0.2
_BROAD_PX, _BROAD_FACTOR = 4.0, 0.85
# An even ridge has 0.63 of its z in the first 40% of its length.
_ONSET_SHARE, _LEAST_ONSET_Z = 0.4, 0.52
# Structure thins out exponentially with strength, so each e-fold of room for it costs a fixed amount.
_SIGMAS_PER_NAT = 0.3
_RANGE_SIDELOBE_SIGMAS, _AZIMUTH_SIDELOBE_SIGMAS = 0.9, 0.3
_SIDELOBE_SINE = math.sin(math.radians(15))


def doubted(candidate: Candidate, sea: np.ndarray, frame: Frame) -> Candidate:
    """The candidate with its discount."""
    z, width = abs(candidate.z), candidate.scale.width
    ahead = Profile(candidate, sea, candidate.apex, candidate.direction)
    sums, wet = ahead.sums[:, 0], ahead.wet[:, 0]
    onset = np.argmax(wet >= _ONSET_SHARE * wet[ahead.index(candidate.length)])
    z = min(z, float(sums[onset]) / math.sqrt(max(wet[onset], 1)) / _LEAST_ONSET_Z)
    if candidate.z < 0:
        z *= min(candidate.length / width / _SLENDER, 1) ** _STUBBY_POWER
        z *= _BROAD_FACTOR if width >= _BROAD_PX else 1
    else:
        z -= _sidelobe_discount(candidate, frame)
    z -= _SIGMAS_PER_NAT * math.log(frame.room(candidate.offset, candidate.direction))
    return replace(candidate, discount=abs(candidate.z) - z)


def _sidelobe_discount(candidate: Candidate, frame: Frame) -> float:
    """A faint sidelobe may show on one side only. Along range, no wake can pass through its own ship."""
    beside = abs((frame.ship - candidate.apex) @ unit(candidate.direction + np.pi / 2))
    turn = candidate.direction - frame.azimuth
    if abs(math.cos(turn)) < _SIDELOBE_SINE and beside < frame.hull_along:
        return _RANGE_SIDELOBE_SIGMAS
    return (
        _AZIMUTH_SIDELOBE_SIGMAS if abs(math.sin(turn)) < _SIDELOBE_SINE and beside < frame.hull_across else 0
    )
