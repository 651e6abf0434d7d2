"""One detection per ship: drop the candidates that are parts or sidelobes of a stronger one."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from wakeflow.ships.candidates import Candidate
from wakeflow.ships.cfar import SearchPlan
from wakeflow.ships.hull import Hull

_SIDELOBE_REACH_PX = 400
_LONGEST_HULL_M = 400
_WIDEST_GAP_M = 70
_SPECK_SHARE = 0.05
_SPECK_REACH_PX = 300
_WAKE_REACH_PX = 200


def drop_grey(candidates: list[Candidate], nearly_white: float) -> list[Candidate]:
    """A picture that reaches white was stretched so that ships clip. Ghosts and breaking waves stay grey.

    A single white pixel is enough for a thin hull, but not for a speck far smaller than a ship nearby.
    """
    bright = [one for one in candidates if one.peak_power >= nearly_white**2]
    seeds = np.array([one.seed for one in bright]).reshape(-1, 2)
    energies = np.array([one.energy for one in bright])
    return [
        one
        for one, near in zip(bright, KDTree(seeds).query_ball_point(seeds, _SPECK_REACH_PX), strict=True)
        if one.amplitude >= nearly_white or one.energy > _SPECK_SHARE * energies[near].max()
    ]


def merge_candidates(
    candidates: Iterable[Candidate], plan: SearchPlan, azimuth_deg: float
) -> list[Candidate]:
    """The ships among the candidates, in any order. ``azimuth_deg`` is the image direction of flight."""
    ranked = sorted(set(candidates), key=lambda one: (-one.energy, one.seed, one.sea.level))
    tree = KDTree(np.array([one.seed for one in ranked]).reshape(-1, 2))
    ships = []
    absorbed: set[int] = set()
    for index, ship in enumerate(ranked):
        if index in absorbed:
            continue
        near = {other for other in tree.query_ball_point(ship.seed, _SIDELOBE_REACH_PX) if other > index}
        for other in sorted(
            near - absorbed, key=lambda other: (math.dist(ranked[other].seed, ship.seed), other)
        ):
            weaker = ranked[other]
            if _is_sidelobe(weaker, ship, azimuth_deg) or _is_wake(weaker, ship):
                absorbed.add(other)
            elif _continues(weaker, ship, plan.spacing_m):
                absorbed.add(other)
                if 4 * weaker.amplitude > ship.amplitude:
                    ship = replace(ship, hull=ship.hull.reaching(_hull_about(weaker, ship)))
            elif _is_fragment(weaker, ship):
                absorbed.add(other)
        ships.append(ship)
    return ships


def _hull_about(weaker: Candidate, ship: Candidate) -> Hull:
    hull = weaker.hull
    return replace(
        hull, row=hull.row + (weaker.seed[0] - ship.seed[0]), col=hull.col + (weaker.seed[1] - ship.seed[1])
    )


def _is_fragment(weaker: Candidate, ship: Candidate) -> bool:
    """Inside the ship's hull, or small and just beside it."""
    part, length_px = _hull_about(weaker, ship), ship.hull.length_px
    beyond_end, beyond_side = ship.hull.gaps(part.row, part.col)
    return bool(
        max(beyond_end, beyond_side) <= 2
        or (
            weaker.energy < ship.energy / 4
            and beyond_end - part.length_px / 2 <= 0.4 * length_px
            and beyond_side <= 2 + length_px / 8
        )
    )


def _continues(weaker: Candidate, ship: Candidate, spacing_m: float | None) -> bool:
    """Just beyond the hull's end. A hull often shows as points, with too little between them to outline."""
    if spacing_m is None:
        return False
    hull, part = ship.hull, _hull_about(weaker, ship)
    gap_px = math.hypot(part.row - hull.row, part.col - hull.col) - (hull.length_px + part.length_px) / 2
    if gap_px * spacing_m > _WIDEST_GAP_M or gap_px < -part.length_px / 2:
        return False
    is_point = hull.length_px < 1.5 * hull.width_px
    in_line = is_point or hull.gaps(part.row, part.col)[1] <= 2
    return bool(in_line and (hull.length_px + gap_px + part.length_px) * spacing_m <= _LONGEST_HULL_M)


def _is_wake(weaker: Candidate, ship: Candidate) -> bool:
    """A faint streak near a much brighter ship: a short arm of its wake, moved aside by the ship's speed."""
    return (
        weaker.hull.length_px >= max(3 * weaker.hull.width_px, 8)
        and weaker.amplitude < min(3.5 * weaker.sea.level, ship.amplitude / 2)
        and math.dist(weaker.seed, ship.seed) <= _WAKE_REACH_PX
    )


def _is_sidelobe(weaker: Candidate, ship: Candidate, azimuth_deg: float) -> bool:
    """In line with the ship in azimuth or range, and under a generous envelope of its sinc pattern."""
    sin, cos = math.sin(math.radians(azimuth_deg)), math.cos(math.radians(azimuth_deg))
    down, right = weaker.seed[0] - ship.seed[0], weaker.seed[1] - ship.seed[1]
    off_line, distance = sorted((abs(right * sin - down * cos), abs(right * cos + down * sin)))
    return off_line <= 3 + ship.hull.width_px / 2 and weaker.amplitude * max(distance / 3, 4) < ship.amplitude
