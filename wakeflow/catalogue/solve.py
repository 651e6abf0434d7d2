"""Search a stored tile again, without its scene."""

import json
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from wakeflow.catalogue.tiles import SceneTiles
from wakeflow.detection.records import Surroundings, Wake
from wakeflow.detection.wake_settings import WakeSettings
from wakeflow.detection.wakes import find_wake_on_tile
from wakeflow.errors import InputError
from wakeflow.options.template import explain


def solve_stored_tile(
    tiles: SceneTiles, ship: Mapping[str, Any], scene_settings: str | None, changes: Mapping[str, Any]
) -> Wake:
    tile = tiles.tile(ship["ship_id"])
    if tile is None:
        raise InputError(f"ship {ship['ship_id']} has no stored tile; its flags are: {ship['flags']}")
    stored = json.loads(scene_settings).get("wakes", {}) if isinstance(scene_settings, str) else {}
    # Another version may have had settings that this one lacks.
    stored = {name: value for name, value in stored.items() if name in WakeSettings.model_fields}
    try:
        settings = WakeSettings(**stored | dict(changes))
    except ValidationError as error:
        raise InputError(explain(error, WakeSettings)) from None
    known = tiles.details(ship["ship_id"]).get("surroundings", {})
    surroundings = Surroundings(**{name: _tuples(value) for name, value in known.items()})
    return find_wake_on_tile(tile, settings, surroundings, (float(ship["row"]), float(ship["col"])))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
