"""Search a stored tile again, without its scene."""

import json
from collections.abc import Mapping
from typing import Any

from wakeflow.catalogue.tiles import SceneTiles
from wakeflow.config.template import from_keywords
from wakeflow.config.wakes import WakeSettings
from wakeflow.errors import InputError
from wakeflow.wakes.records import Surroundings, Wake
from wakeflow.wakes.tile import find_wake_on_tile


def solve_stored_tile(
    tiles: SceneTiles, ship: Mapping[str, Any], scene_settings: str | None, changes: Mapping[str, Any]
) -> Wake:
    tile = tiles.tile(ship["ship_id"])
    if tile is None:
        raise InputError(f"ship {ship['ship_id']} has no stored tile; its flags are: {ship['flags']}")
    stored = json.loads(scene_settings).get("wakes", {}) if isinstance(scene_settings, str) else {}
    # Another version may have had settings that this one lacks.
    stored = {name: value for name, value in stored.items() if name in WakeSettings.model_fields}
    settings = from_keywords(WakeSettings, stored | dict(changes))
    known = tiles.details(ship["ship_id"]).get("surroundings", {})
    surroundings = Surroundings(**{name: _tuples(value) for name, value in known.items()})
    return find_wake_on_tile(tile, settings, surroundings, (float(ship["row"]), float(ship["col"])))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
