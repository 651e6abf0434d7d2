"""One detection per ship: drop the candidates that are parts or sidelobes of a stronger one."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from wakeflow.detection.ship_candidates import Candidate
from wakeflow.detection.ship_plan import SearchPlan

_SIDELOBE_REACH_PX = 400
_LONGEST_HULL_M = 400
_WIDEST_GAP_M = 70
_SPECK_SHARE = 0.05
_WAKE_REACH_PX = 200


def drop_grey(candidates: list[Candidate], nearly_white: float) -> list[Candidate]:
    """A picture that reaches white was stretched so that ships clip. Ghosts and breaking waves stay grey.

    A single white pixel is enough for a thin hull, but not for a speck far smaller than the picture's ships.
    """
    speck_energy = _SPECK_SHARE * max((one.energy for one in candidates), default=0)
    return [
        one
        for one in candidates
        if one.amplitude >= nearly_white or (one.peak_power >= nearly_white**2 and one.energy > speck_energy)
    ]


def merge_candidates(
    candidates: Iterable[Candidate], plan: SearchPlan, azimuth_deg: float
) -> list[Candidate]:
    """The ships among the candidates, whatever their order. ``azimuth_deg`` is the image direction of flight."""
    ranked = sorted(set(candidates), key=lambda one: (-one.energy, one.seed, one.sea_amplitude))
    if not ranked:
        return []
    seeds = np.array([one.seed for one in ranked])
    tree = KDTree(seeds)
    dropped = np.zeros(len(ranked), bool)
    for index, ship in enumerate(ranked):
        if dropped[index]:
            continue
        for other in tree.query_ball_point(seeds[index], _SIDELOBE_REACH_PX):
            if other > index and not dropped[other]:
                weaker = ranked[other]
                dropped[other] = _is_part(weaker, ship, plan) or _is_sidelobe(weaker, ship, azimuth_deg) or _is_wake(weaker, ship)
    return [ship for ship, is_dropped in zip(ranked, dropped, strict=True) if not is_dropped]


def _is_part(weaker: Candidate, ship: Candidate, plan: SearchPlan) -> bool:
    down, right = weaker.seed[0] - ship.seed[0], weaker.seed[1] - ship.seed[1]
    hull = ship.hull
    beyond_end, beyond_side = hull.gaps(down + weaker.hull.row, right + weaker.hull.col)
    if beyond_end <= 2 and beyond_side <= 2:
        return True
    gap = beyond_end - weaker.hull.length_px / 2
    if (
        weaker.energy < ship.energy / 4
        and gap <= 0.4 * hull.length_px
        and beyond_side <= 2 + hull.length_px / 8
    ):
        return True
    if plan.spacing_m is None:
        return False
    # Bow and stern often show as two points, with too little between them to outline.
    is_point = hull.length_px < 1.5 * hull.width_px
    if is_point:
        gap = math.hypot(down, right) - (hull.length_px + weaker.hull.length_px) / 2
    span_m = (hull.length_px + gap + weaker.hull.length_px) * plan.spacing_m
    in_line = is_point or beyond_side <= 2
    return bool(in_line and gap * plan.spacing_m <= _WIDEST_GAP_M and span_m <= _LONGEST_HULL_M)


def _is_wake(weaker: Candidate, ship: Candidate) -> bool:
    """A faint streak near a much brighter ship: a short arm of its wake, moved aside by the ship's speed."""
    return (
        weaker.hull.length_px >= max(3 * weaker.hull.width_px, 8)
        and weaker.amplitude < min(3.5 * weaker.sea_amplitude, ship.amplitude / 2)
        and math.dist(weaker.seed, ship.seed) <= _WAKE_REACH_PX
    )


def _is_sidelobe(weaker: Candidate, ship: Candidate, azimuth_deg: float) -> bool:
    """In line with the ship in azimuth or range, and under a generous envelope of its sinc pattern."""
    sin, cos = math.sin(math.radians(azimuth_deg)), math.cos(math.radians(azimuth_deg))
    down, right = weaker.seed[0] - ship.seed[0], weaker.seed[1] - ship.seed[1]
    off_line, distance = sorted((abs(right * sin - down * cos), abs(right * cos + down * sin)))
    return off_line <= 3 + ship.hull.width_px / 2 and weaker.amplitude * max(distance / 3, 4) < ship.amplitude
