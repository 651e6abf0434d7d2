"""Everything that can change a scene's results, and the rules for a catalogue that was made otherwise.

The method (``ships`` and ``wakes``) must be one for a whole catalogue, or its figures cannot be compared. The
inputs (``scenes``, the land mask, the known ships and the area) may differ from one scene to the next.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import shapely

from wakeflow.config import Config
from wakeflow.errors import InputError, redact
from wakeflow.scenes.land import LandSettings
from wakeflow.scenes.naming import file_sample
from wakeflow.scenes.scene_settings import SceneSettings
from wakeflow.scenes.storage import Location, resolve
from wakeflow.survey.known_ships import KnownShips

_METHOD = ("ships", "wakes")
_BUILT_IN_MASKS = ("coastline", "none")
_WHOLE_MASK_BYTES = 2**30
_CHUNK_BYTES = 2**24
_CHANGES_SHOWN = 4


@dataclass(frozen=True)
class Science:
    """``record`` is stored with each scene. It names files by their content, and holds no secret."""

    record: dict[str, Any]
    scenes: SceneSettings
    land: LandSettings
    aoi: shapely.Geometry | None

    @classmethod
    def of(cls, config: Config, known_ships: KnownShips | None, aoi: shapely.Geometry | None) -> "Science":
        record = config.model_dump(mode="json", include={"scenes", "land", *_METHOD})
        scenes, land = config.scenes, config.land
        if grd := scenes.matching_grd:
            # A renewed signature is no change of settings.
            record["scenes"]["matching_grd"] = redact(grd)
            scenes = scenes.model_copy(update={"matching_grd": _for_workers(grd)})
        record["land"]["mask"] = land.mask.lower()
        if land.mask.lower() not in _BUILT_IN_MASKS:
            mask = resolve(land.mask, config.storage_options)
            record["land"]["mask"] = f"file {_file_digest(mask)}"
            land = land.model_copy(update={"mask": _for_workers(land.mask)})
        record["known_ships"] = known_ships and f"table {_table_digest(known_ships.table)}"
        record["aoi"] = None if aoi is None else f"area {_digest(shapely.normalize(aoi).wkb)}"
        return cls(record, scenes, land, aoi)

    @property
    def digest(self) -> str:
        """That of the method, a dash, and that of everything."""
        parts = {name: self.record[name] for name in _METHOD}, self.record
        return "-".join(_digest(json.dumps(part, sort_keys=True).encode()) for part in parts)

    def has_method_of(self, digest: str | None) -> bool:
        return (digest or "").partition("-")[0] == self.digest.partition("-")[0]

    def changes_from(self, stored: Mapping[str, Any]) -> str:
        """What differs from a scene's stored record, in words."""
        old, new = dict(_flattened(stored)), dict(_flattened(self.record))
        changes = [
            f"{key} was {_spelt(old.get(key))}, now {_spelt(new.get(key))}"
            for key in sorted(old.keys() | new.keys())
            if old.get(key) != new.get(key)
        ]
        more = ["and more"] if len(changes) > _CHANGES_SHOWN else []
        return "; ".join(changes[:_CHANGES_SHOWN] + more) or "made by another version"


def _for_workers(url: str) -> str:
    """They have another working directory."""
    path = url.removeprefix("file://")
    return url if "://" in path else resolve(path).path


def _flattened(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        yield from (
            _flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]
        )


def _spelt(value: Any) -> str:
    return "unset" if value is None else str(value)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _table_digest(table: pd.DataFrame) -> str:
    """The same for the same ships, however their file was saved or sorted."""
    return _digest("\n".join(sorted(table.to_csv(index=False, float_format="%.8f").splitlines())).encode())


def _file_digest(mask: Location) -> str:
    if mask.info() is None:
        raise InputError(f"land.mask: no such file: {mask}; give a file, 'coastline' or 'none'")
    files = [mask] if mask.is_file() else [mask / name for name in mask.names()]
    files += [mask.parent / f"{mask.stem}.prj"] if mask.suffix == ".shp" else []
    digest = hashlib.sha256()
    for file in filter(Location.is_file, files):
        size = file.size()
        if size > _WHOLE_MASK_BYTES:
            digest.update(file_sample(file))
            continue
        for start in range(0, size, _CHUNK_BYTES):
            digest.update(file.read_range(start, min(_CHUNK_BYTES, size - start)))
    return _digest(digest.digest())
