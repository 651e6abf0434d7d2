"""Which scenes a catalogue holds, and whether a run skips, redoes or refuses a source.

A source is told by its scene's id first. Only if the catalogue has a scene from that place, or one with that
id, are their files compared: by stamp, and by checksum if the stamp is new.
"""

import json
import logging
import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import pyarrow as pa
import shapely
import xarray as xr

from wakeflow.catalogue.journal.log import by_part
from wakeflow.catalogue.schema import DONE, FAILED
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.errors import InputError, WakeflowError
from wakeflow.io.storage import resolve
from wakeflow.pipeline.recipe import ALGORITHMS, Recipe, is_method
from wakeflow.pipeline.summary import counted
from wakeflow.scenes.identity import SceneFiles, content_id, is_checksum, is_sampled
from wakeflow.scenes.sources.folders import survey_files
from wakeflow.scenes.sources.source import Source
from wakeflow.urls import is_http, public_url

Reprocess = bool | Literal["changed"]

_STAMPS_FILE = "_sources.json"
_COLUMNS = ("status", "source", "settings", "algorithms", "fingerprint", "missing", "notes", "start_time")
_CHANGES_SHOWN = 4
# What is read for a checksum: a few seconds' worth, or a moment's if most of a scene is not searched.
_MOST_BYTES, _FEW_BYTES, _CORNER = 4 << 30, 64 << 20, 0.25
_ONE_ACQUISITION = timedelta(seconds=60)
_WAY_OUT = (
    "use --reprocess-changed (reprocess='changed' in Python) to replace what was made otherwise, "
    "or write to another catalogue"
)

_log = logging.getLogger("wakeflow")


class StoredScene(NamedTuple):
    """What a run needs of a row of the scenes table."""

    scene_id: str
    status: str
    source: str
    settings: str
    algorithms: int
    fingerprint: str | None
    missing: frozenset[str]
    start_time: datetime | None

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Self:
        missing = set(filter(None, (row["missing"] or "").split(",")))
        if row["algorithms"] is None:  # version 1 only made a note
            notes = json.loads(row["notes"] or "{}")
            missing |= {f"{name} raster" for name in notes.get("absent_polarisations", "").split()}
            missing |= {"noise table"} if "no noise file" in notes.get("thermal_noise", "") else set()
        known = row["scene_id"], row["status"], row["source"] or "", row["settings"] or "{}"
        return cls(*known, row["algorithms"] or 1, row["fingerprint"], frozenset(missing), row["start_time"])

    def is_at(self, time: datetime | None, within: timedelta = _ONE_ACQUISITION) -> bool:
        """Whether this could be the acquisition of that time."""
        return time is None or self.start_time is None or abs(time - self.start_time) < within


def read_rows(
    writer: CatalogueWriter, table: str, columns: Sequence[str], scene_ids: Collection[str] | None = None
) -> pa.Table:
    """Some columns of a table, for some scenes or for all."""
    entries = writer.journal.entries()
    parts = by_part(entries, entries if scene_ids is None else entries.keys() & scene_ids)
    return writer.journal.read(parts, {table: ["scene_id", *columns]})[table]


def stored_scenes(writer: CatalogueWriter) -> dict[str, StoredScene]:
    """Every scene of a catalogue, whatever its status, by id."""
    return {row["scene_id"]: StoredScene.of(row) for row in read_rows(writer, "scenes", _COLUMNS).to_pylist()}


class Identity(NamedTuple):
    """Which scene a source is."""

    scene_id: str
    stamp: str
    fingerprint: str | None = None
    """None if it was not needed to tell."""
    is_changed: bool = False
    """Whether the stored scene of this id was made from other bytes."""


@dataclass(frozen=True)
class Comparison:
    """A source beside the stored scenes that it could be. Workers call it, as it may read whole files."""

    source: Source
    recipe: Recipe
    last: Identity | None
    """What the source was when a run last saw it."""
    own: Sequence[StoredScene]
    """The scenes that came from its place."""
    namesake: StoredScene | None
    """The scene from another place that has its id."""
    namesake_source: Source | None

    @property
    def is_new(self) -> bool:
        return not (self.last or self.own or self.namesake)

    def identify(self, scene: xr.Dataset) -> Identity:
        scene_id, files = scene.wakeflow.scene_id, self._files(scene)
        stamp = _listed_stamp(self.source) or f"{scene_id} {files.stamp} {files.touched_s}"
        if self.last is not None and self.last.stamp == stamp:
            return Identity(self.last.scene_id, stamp)
        for stored in self.own:
            if files.matches(stored.fingerprint) if stored.fingerprint else stored.scene_id == scene_id:
                return Identity(stored.scene_id, stamp, stored.fingerprint)
        if self.namesake and files and is_sampled(scene_id) and not self.source.scene_id:
            other = self._checksum_of(self.namesake)
            if files.has_blank_sample if other is None else files.checksum != other:
                scene_id = content_id(scene_id.rpartition("-")[0], f"{scene_id} {files.checksum}".encode())
        is_changed = any(stored.scene_id == scene_id for stored in self.own)
        return Identity(scene_id, stamp, self._fingerprint(scene, files) if self.own else None, is_changed)

    def identify_for_run(self, scene: xr.Dataset) -> Identity:
        """With the fingerprint too if the scene must be new, which saves a trip to the worker."""
        found = self.identify(scene)
        return found._replace(fingerprint=self.fingerprint(scene)) if self.is_new else found

    def fingerprint(self, scene: xr.Dataset) -> str | None:
        return self._fingerprint(scene, self._files(scene))

    def _fingerprint(self, scene: xr.Dataset, files: SceneFiles) -> str | None:
        """A run that needs a corner of a scene must not spend its time on a checksum of the rest."""
        aoi, footprint = self.recipe.aoi, shapely.make_valid(scene.wakeflow.footprint())
        is_corner = aoi and footprint and aoi.intersection(footprint).area < _CORNER * footprint.area
        return files.fingerprint(
            _FEW_BYTES if is_corner or self.recipe.record["known_ships"] else _MOST_BYTES
        )

    def _files(self, scene: xr.Dataset) -> SceneFiles:
        """Other people's readers may not list their files."""
        if scene.wakeflow.files or not self.source.url or self.source.assets:
            return SceneFiles(scene.wakeflow.files)
        return SceneFiles([resolve(self.source.url, self.source.storage_options)])

    def _checksum_of(self, namesake: StoredScene) -> str | None:
        """None if none was stored, and its files are gone or are now another scene."""
        if is_checksum(namesake.fingerprint):
            return namesake.fingerprint
        if self.namesake_source is not None:
            with suppress(InputError):
                other = self.namesake_source.open(self.recipe.scenes)
                if other.scene_id == namesake.scene_id and other.files:
                    return SceneFiles(other.files).checksum
        return None


def _listed_stamp(source: Source) -> str | None:
    """For a product that is known by its name, and whose files can be listed: a stamp without opening it."""
    if source.scene_id is None or source.assets is not None:
        return None
    if "://" in source.url and (source.etag or source.modified_s):  # a zip, which its listing described
        return f"{source.scene_id} {source.size_bytes} {source.etag or source.modified_s}"
    if is_http(source.url):
        return None
    files = survey_files(source.url.removesuffix("/manifest.safe"), source.storage_options)
    return f"{source.scene_id} {files.stamp} {files.changed_s}"


class Resume:
    """What a catalogue held when it was last read. ``writer`` is None if there is no catalogue yet."""

    def __init__(
        self, writer: CatalogueWriter | None, recipe: Recipe, reprocess: Reprocess, sources: Sequence[Source]
    ) -> None:
        self._writer, self.recipe, self._reprocess = writer, recipe, reprocess
        self._sources = {source.name: source for source in sources if source.array is None}
        self._named = {key for source in sources for key in (source.scene_id, *places_of(source))}
        self._changes: dict[str, dict[str, str]] = {}
        self._stamps = self._read_stamps()
        self._new_stamps: dict[str, Identity] = {}
        self._settled: set[str] = set()
        self._made: set[str] = set()
        self._superseded: set[str] = set()
        self.refresh()

    def refresh(self) -> None:
        scenes = stored_scenes(self._writer) if self._writer else {}
        self._failed = [scene for scene in scenes.values() if scene.status == FAILED]
        self.scenes = {key: scene for key, scene in scenes.items() if scene.status != FAILED}
        self._by_source = defaultdict(list)
        for scene in self.scenes.values():
            self._by_source[scene.source].append(scene)

    def refuse_changes(self) -> None:
        """Stop, before any work, a run that would mix methods or skip a scene that it would do otherwise."""
        conflicts = [
            scene
            for scene in self._made_otherwise()
            if self._named & {scene.scene_id, scene.source} or any(map(is_method, self._changes_of(scene)))
        ]
        if conflicts and not self._reprocess:
            raise InputError(f"{self._describe(conflicts)}: {_WAY_OUT}")

    def from_source(self, source: Source) -> list[StoredScene]:
        """The scenes that this source has given, or that another of its files gave before it was whole."""
        return [scene for place in places_of(source) for scene in self._by_source.get(place, ())]

    def is_finished(self, source: Source) -> bool:
        """Whether a product that is known by its name need not even be opened."""
        stored = self.scenes.get(source.scene_id or "")
        if stored is None or self._why_outdated(stored) or self._changes_of(stored):
            return False
        is_own = stored.source == source.name
        # A bucket's "not found" may have been a passing error, which no listing shows.
        if stored.missing and not (is_own and "://" not in source.url):
            return False
        if not is_own or not (stored.fingerprint or stored.missing):
            return True
        try:
            stamp = _listed_stamp(source)
        except (WakeflowError, OSError):
            return False
        last = self._last_seen(source)
        return not stored.missing if stamp is None else last is not None and last.stamp == stamp

    def comparison(self, source: Source, scene_id: str) -> Comparison:
        """``scene_id`` is the one that the source's reader gave."""
        own, namesake, other = self.from_source(source), self.scenes.get(scene_id), None
        if namesake in own:
            namesake = None
        if namesake is not None:
            # A URL that this run was not given must not be sent this run's credentials.
            local = Source(namesake.source) if Path(namesake.source).is_absolute() else None
            other = self._sources.get(namesake.source, local)
        plain = source if source.array is None else Source("")
        return Comparison(plain, self.recipe, self._last_seen(source), own, namesake, other)

    def reason_to_process(self, found: Identity, missing: Iterable[str]) -> str | None:
        """Why an opened scene is to be processed, in a few words; None if it is finished."""
        stored, missing = self.scenes.get(found.scene_id), frozenset(missing)
        if stored is None:
            return "new"
        if reason := self._why_outdated(stored):
            return reason
        if self._changes_of(stored):
            raise InputError(f"{self._describe([stored])}: {_WAY_OUT}")
        if len(missing) < len(stored.missing):
            return "a missing part has come"
        # A product that has only lost a part would give less than the catalogue has.
        has_lost = missing > stored.missing and not is_sampled(found.scene_id)
        return "changed" if found.is_changed and not has_lost else None

    def replaces(self, scene_id: str) -> bool:
        """Whether a commit may overwrite. If not, another run's commit of the scene stands."""
        return bool(self._reprocess) or (scene_id in self.scenes and self.scenes[scene_id].status == DONE)

    def superseded_by(self, source: Source, scene_id: str, time: datetime | None) -> list[str]:
        """The scenes that a file gave before it changed. Another acquisition under its name is no change."""
        last = self._last_seen(source)
        earlier = [*self.from_source(source), *([self.scenes[last.scene_id]] if last else [])]
        ids = {one.scene_id for one in earlier if is_sampled(one.scene_id) and one.is_at(time)}
        return sorted(ids - {scene_id})

    def settle(self, source: Source, found: Identity, time: datetime | None, is_committed: bool) -> None:
        """Note that the catalogue now holds this source."""
        self._settled.add(found.scene_id)
        if is_committed:
            self._made.add(found.scene_id)
        elif stored := self.scenes.get(found.scene_id):
            found = found._replace(fingerprint=stored.fingerprint)
        else:
            return
        if found.fingerprint:
            self._superseded.update(self.superseded_by(source, found.scene_id, time))
        self._new_stamps |= dict.fromkeys(places_of(source), found._replace(is_changed=False))

    def remove_stale(self) -> list[str]:
        """Drop failures that are over, and scenes whose file has changed. Returns the ids of the latter."""
        holders = defaultdict(set)
        for place, last in self._stamps.items():
            holders[last.scene_id].add(place)
        # A file that was moved aside, to make room for the next, is still its scene.
        superseded = [
            scene_id
            for scene_id in sorted((self._superseded - self._settled) & self.scenes.keys())
            if not any(
                place not in self._new_stamps and (place in self._sources or os.path.lexists(place))
                for place in {self.scenes[scene_id].source, *holders[scene_id]}
            )
        ]
        mended = [scene.scene_id for scene in self._failed if scene.source in self._new_stamps]
        if self._writer and (superseded or mended):
            self._writer.remove([*superseded, *mended])
            self.refresh()
        return superseded

    def save_stamps(self) -> None:
        """They only spare later runs some reading, so neither a failure nor a race matters."""
        new = dict(self._new_stamps)
        if self._writer and any(self._stamps.get(place) != last for place, last in new.items()):
            stamps = {place: last[:3] for place, last in (self._read_stamps() | new).items()}
            with suppress(OSError):
                self._writer.store.put(_STAMPS_FILE, json.dumps(stamps).encode())

    def warn_of_mixture(self) -> None:
        """Say so if the catalogue holds scenes that are not made as this run makes them."""
        if others := self._made_otherwise():
            _log.warning("%s; settings_hash in the scenes table tells them apart", self._describe(others))
        if older := sum(scene.algorithms < ALGORITHMS for scene in self.scenes.values()):
            _log.warning(
                "the catalogue holds %s from an earlier version of the algorithms; "
                "--reprocess-changed brings the named ones up to date",
                counted(older, "scene"),
            )

    def _why_outdated(self, stored: StoredScene) -> str | None:
        if stored.status != DONE:
            return "was partial"
        if not self._reprocess or stored.scene_id in self._made:
            return None
        if self._changes_of(stored):
            return "other settings"
        if stored.algorithms < ALGORITHMS:
            return "older algorithms"
        return None if self._reprocess == "changed" else "reprocess"

    def _last_seen(self, source: Source) -> Identity | None:
        """Void once the scene has been removed, or made again from other bytes."""
        last = self._stamps.get(source.name) if places_of(source) else None
        stored = last and self.scenes.get(last.scene_id)
        return last if last and stored and stored.fingerprint == last.fingerprint else None

    def _read_stamps(self) -> dict[str, Identity]:
        with suppress(OSError, ValueError, TypeError, AttributeError):
            saved = json.loads(self._writer.store.read(_STAMPS_FILE)) if self._writer else {}
            return {place: Identity(*fields) for place, fields in saved.items()}
        return {}

    def _changes_of(self, scene: StoredScene) -> dict[str, str]:
        if scene.settings not in self._changes:
            self._changes[scene.settings] = self.recipe.changes_from(json.loads(scene.settings))
        return self._changes[scene.settings]

    def _made_otherwise(self) -> list[StoredScene]:
        return [scene for scene in self.scenes.values() if scene.status == DONE and self._changes_of(scene)]

    def _describe(self, scenes: Sequence[StoredScene]) -> str:
        assert self._writer is not None
        changes = list(self._changes_of(scenes[0]).values())
        words = "; ".join(changes[:_CHANGES_SHOWN] + ["and more"] * (len(changes) > _CHANGES_SHOWN))
        name = self._writer.store.name
        return f"{name} holds {counted(len(scenes), 'scene')} made with other settings ({words})"


def places_of(source: Source) -> list[str]:
    """The names of a source's files. An array has none: its name is only its place among the arguments."""
    return [source.name, *map(public_url, source.companions)] if source.array is None else []
