"""The flags that a ship can carry, and which ships count. A ship's ``flags`` are joined by commas."""

from collections.abc import Collection

import numpy as np
import pandas as pd

MEANINGS = {
    "ghost": "Probably a radar echo (azimuth ambiguity) of a brighter ship.",
    "doubtful": "A weak detection: it may be a wave, a sidelobe or a very small boat.",
    "interference": "It looks like radio interference, not like an echo.",
    "not_a_ship": "Too wide or too round for a ship: perhaps ice or an islet.",
    "duplicate": "The same ship at the same time is counted in another scene.",
    "no_hull": "No hull was found at the given position, so there is no speed.",
    "review_ship": "A review says that this is a ship.",
    "review_no_ship": "A review says that this is no ship.",
    "fixed": "Seen at this place on several dates: a platform, a turbine or a long-moored ship.",
    "hull_cut": "The hull reaches the scene's edge, so its length is a lower bound.",
    "unresolved": "The hull is no larger than the radar's blur, so it has no length, width or axis.",
    "several_hulls": "More than one hull lies along azimuth from the given place; the likeliest was taken.",
    "no_co_pol": "The scene has only cross-pol, which hides most wakes, so finding none is no answer.",
    "no_wake": "The tile was searched and holds no wake.",
    "no_sea": "There is too little sea around the ship to search for a wake.",
    "tile_error": "The search for a wake failed; the scene's error has the cause.",
    "worker_killed": "The worker died while it searched for this wake.",
    "not_converged": "The solver reached its iteration limit.",
    "bright_only": "No dark wake marks the track, so the heading comes from bright arms.",
    "turning": "The wake is curved.",
    "one_kelvin_arm": "No heading: one arm does not tell on which side the track lies.",
    "not_georeferenced": "The image has no place on the map, so results are in pixels only.",
    "no_radar_geometry": "No speed: the product does not give the radar's view.",
    "along_track": "No speed: the course is too near the flight direction.",
    "impossible_offset": "No speed: the ship lies on the wrong side of its wake for that heading.",
    "no_uncertainty": "The method gives no standard deviations.",
    "ais_course_conflict": "Its wake points another way than the course it reports over AIS.",
    "ais_speed_conflict": "Its wake gives another speed than it reports over AIS.",
    "ais_file_unread": "No AIS match, but an AIS file could not be read, and may hold its reports.",
}

SUSPECT = frozenset({"ghost", "doubtful", "interference", "not_a_ship", "no_hull"})
"""The detector's reasons to disbelieve a detection. A review can overrule them."""
SET_ASIDE = SUSPECT | {"duplicate", "review_no_ship"}
"""Kept in the catalogue, but left out of counts and alerts by default."""
AIS_COVERED = ("matched", "unmatched")
"""The values of ``ais_status`` that tell whether a ship is dark."""


def has_flag(flags: pd.Series, names: str | Collection[str]) -> np.ndarray:
    """True for each ship that has this flag, or any of these."""
    wanted = {names} if isinstance(names, str) else set(names)
    # A million ships have few combinations. A null's code is -1.
    codes, combinations = pd.factorize(flags)
    return np.array([*(not wanted.isdisjoint(text.split(",")) for text in combinations), False])[codes]


def with_flag(flags: pd.Series, name: str, wanted: np.ndarray | pd.Series) -> pd.Series:
    """``flags`` with one flag set where ``wanted`` is true, and cleared elsewhere."""

    def revised(text: str, present: bool, is_wanted: bool) -> str:
        if present == is_wanted:
            return text
        others = [flag for flag in text.split(",") if flag and flag != name]
        return ",".join([*others, name] if is_wanted else others)

    texts = map(revised, flags.fillna(""), has_flag(flags, name), np.asarray(wanted, bool))
    return pd.Series(list(texts), flags.index)


def is_set_aside(flags: pd.Series) -> np.ndarray:
    """True for each ship that is left out of counts and alerts by default."""
    suspect = has_flag(flags, SUSPECT) & ~has_flag(flags, "review_ship")
    return suspect | has_flag(flags, SET_ASIDE - SUSPECT)


def is_dark(ships: pd.DataFrame) -> np.ndarray:
    """True for each ship that AIS covers but does not explain, unless it is set aside or ``fixed``."""
    unmatched = ships["ais_status"].isin(["unmatched"]).to_numpy(bool)
    return unmatched & ~is_set_aside(ships["flags"]) & ~has_flag(ships["flags"], "fixed")
