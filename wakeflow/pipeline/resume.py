"""Which scenes a catalogue holds, how they were made, and whether a run skips, replaces or joins them.

The method (``ships`` and ``wakes``) must be one for a whole catalogue, or its figures cannot be compared. The
inputs (``scenes``, the land mask, the known ships and the area) may differ from one scene to the next.
"""

import hashlib
import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
import shapely

from wakeflow.catalogue.read import open_catalogue
from wakeflow.catalogue.schema import DONE
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.config.land import LandSettings
from wakeflow.config.load import Config
from wakeflow.config.scenes import SceneSettings
from wakeflow.errors import InputError, redact
from wakeflow.io.storage import Location, resolve
from wakeflow.pipeline.summary import counted
from wakeflow.scenes.identity import file_sample
from wakeflow.scenes.sources.expand import Source
from wakeflow.ships.known import KnownShips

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


Reprocess = bool | Literal["changed"]

_WAY_OUT = (
    "use --reprocess-changed (reprocess='changed' in Python) to replace what was made otherwise, "
    "or write to another catalogue"
)

_log = logging.getLogger("wakeflow")


class Ledger:
    def __init__(self, writer: CatalogueWriter, science: Science, reprocess: Reprocess) -> None:
        self._writer = writer
        self._science = science
        self._digest = science.digest
        self._redoes_all = bool(reprocess) and reprocess != "changed"
        self.replaces = bool(reprocess)
        self._claimed: set[str] = set()
        self._refresh()

    def refuse_changes(self, sources: Sequence[Source]) -> None:
        """Stop, before any work, a run that would mix methods or skip a scene that it would do otherwise."""
        if self.replaces:
            return
        named = {key for source in sources for key in (source.scene_id, source.name)}
        conflicts = [
            scene_id
            for scene_id in self._made_otherwise()
            if named & {scene_id, self._done[scene_id].source or ""}
            or not self._science.has_method_of(self._done[scene_id].settings_hash)
        ]
        if conflicts:
            raise InputError(f"{self._describe(conflicts)}: {_WAY_OUT}")

    def is_finished(self, scene_id: str | None) -> bool:
        """Whether there is nothing to do for this scene."""
        state = self._done.get(scene_id or "")
        return state is not None and not self._redoes_all and state.settings_hash == self._digest

    def claim(self, scene_id: str) -> bool:
        """Take on a scene whose id is now known, unless it is finished or a copy of it has been taken on."""
        if self.is_finished(scene_id) or scene_id in self._claimed:
            return False
        if scene_id in self._done and not self.replaces:
            raise InputError(f"{self._describe([scene_id])}: {_WAY_OUT}")
        self._claimed.add(scene_id)
        return True

    def done_from(self, source: Source) -> str | None:
        """The id of the scene that this source gave when it was last done."""
        return self._by_source.get(source.name)

    def warn_of_mixture(self) -> None:
        """Looks again, because another run may have been writing too."""
        self._refresh()
        if others := self._made_otherwise():
            _log.warning("%s; settings_hash in the scenes table tells them apart", self._describe(others))

    def _refresh(self) -> None:
        self._done = {key: state for key, state in self._writer.finished().items() if state.status == DONE}
        self._by_source = {state.source: key for key, state in self._done.items()}

    def _made_otherwise(self) -> list[str]:
        return [scene_id for scene_id, state in self._done.items() if state.settings_hash != self._digest]

    def _describe(self, scene_ids: Sequence[str]) -> str:
        store = self._writer.store
        scenes = open_catalogue(store.url, store.storage_options, scene_ids=scene_ids[:1]).scenes
        changes = self._science.changes_from(json.loads(scenes["settings"].iloc[0]))
        return f"{store.name} holds {counted(len(scene_ids), 'scene')} made with other settings ({changes})"
