"""The record of what is committed, and its publication to outside readers. No locks are taken.

Scenes are grouped in numbered parts. Only the last part takes new scenes, and a scene never leaves its
part, so no moment exists at which two files hold it. A change to a part creates its next revision with a
create-only write; the loser of a race starts again from the winner's. The highest revision is the truth, and
``ships/``, ``wakes/`` and ``scenes/`` hold copies of its tables.
"""

import random
import re
import secrets
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

import pyarrow as pa

from wakeflow.catalogue.journal import revision as revisions
from wakeflow.catalogue.journal import steps
from wakeflow.catalogue.journal.published import publish, published_parts, published_revision
from wakeflow.catalogue.journal.revision import Entry, Index, Tables
from wakeflow.errors import InputError
from wakeflow.io.store import Store

Result = TypeVar("Result")

FOLDER = "_journal"
# These bound what one commit rewrites, and with it the cost of a commit in a catalogue of any size.
MAX_SCENES_PER_PART = 250
MAX_SHIPS_PER_PART = 20_000

# Scenes come last, so that a scene listed as done has its ships and wakes in place.
_PUBLISHING_ORDER = ("wakes", "ships", "scenes")
_REVISION_NAME = re.compile(r"(\d{6})-(\d{9})\.zip")
_CHANGES_REMEMBERED = 100
_MAX_TRIES = 200


class Journal:
    """Safe to share between threads. It remembers each part's index until the part changes."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._indexes: dict[int, tuple[int, Index]] = {}
        # Threads would be correct without it, but would waste work racing each other.
        self._writing = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Journal, (self.store,)

    def entries(self) -> dict[str, tuple[int, Entry]]:
        """Every scene's part and index entry."""
        return {
            scene_id: (part, entry)
            for part, (_, index) in self._heads().items()
            for scene_id, entry in index.scenes.items()
            if entry
        }

    def read(
        self, scene_ids: Mapping[int, Collection[str]], columns: Mapping[str, Sequence[str] | None]
    ) -> Tables:
        """The rows of some scenes, given by part. A scene's rows in all tables come from one revision."""
        known = self._latest()

        def read_part(part: int) -> Tables:
            def read_revision(revision: int) -> Tables:
                return revisions.read_scenes(self.store, _key(part, revision), columns, scene_ids[part])

            return self._at_head(part, known[part], read_revision)

        parts, empty = self.store.map(read_part, sorted(scene_ids)), revisions.empty_tables()
        return {
            name: pa.concat_tables([part[name] for part in parts])
            if parts
            else empty[name].select(wanted or empty[name].column_names)
            for name, wanted in columns.items()
        }

    def change(self, scene_id: str, edit: Callable[[Tables], Tables | None]) -> bool:
        """Edit the part that holds, or is to hold, a scene. False if ``edit`` declined by returning None.

        ``edit`` is called again, on newer tables, whenever another writer gets in first.
        """
        with self._writing:
            for tries in range(_MAX_TRIES):
                part, revision, index = self._home(scene_id)
                try:
                    files = revisions.read_files(self.store, _key(part, revision)) if revision else None
                except FileNotFoundError:
                    continue
                edited = edit(revisions.decode_tables(files) if files else revisions.empty_tables())
                if edited is None:
                    self._repair(part, revision)
                    return False
                if self._commit(part, revision + 1, index, edited):
                    return True
                time.sleep(random.uniform(0, min(2, 0.02 * 2**tries)))
        raise TimeoutError(f"cannot commit to {self.store.name}: other writers kept getting in first")

    def repair(self) -> None:
        """Publish whatever a writer committed but did not live to publish."""
        self.store.map(lambda head: self._repair(*head), self._latest(thorough=True).items())

    def superseded_keys(self) -> list[str]:
        """Revisions that a later one has replaced."""
        listed = self._listed()
        latest = dict(listed)
        return [_key(part, revision) for part, revision in listed if revision < latest[part]]

    def _commit(self, part: int, revision: int, before: Index, tables: Tables) -> bool:
        name = secrets.token_hex(8)
        scenes: dict[str, Entry | None] = {
            **dict.fromkeys(before.scenes),
            **revisions.describe_scenes(tables),
        }
        full = before.full or len(scenes) >= MAX_SCENES_PER_PART or len(tables["ships"]) >= MAX_SHIPS_PER_PART
        index = Index(scenes, full, [*before.changes, name][-_CHANGES_REMEMBERED:])
        files = revisions.encode_tables(tables, revision)
        created = self.store.create(_key(part, revision), revisions.encode_revision(index, files))
        latest = self._latest()[part]
        # The answer alone proves nothing. A request that was sent twice loses to itself, and a slow writer
        # can create anew a revision that has been superseded and removed.
        if created and latest == revision:
            self._indexes[part] = revision, index
        elif name not in self._index(part, latest)[1].changes:
            return False
        steps.reached("committed")
        self._publish(part, latest, files if created and latest == revision else None)
        # The one before stays for readers who have just listed it.
        if revision > 2:
            self.store.remove(_key(part, revision - 2))
        return True

    def _publish(self, part: int, revision: int, files: Mapping[str, bytes] | None = None) -> None:
        def load(revision: int) -> tuple[int, Mapping[str, bytes]]:
            return revision, revisions.read_files(self.store, _key(part, revision))

        while True:
            if files is None:
                revision, files = self._at_head(part, revision, load)
            for table in _PUBLISHING_ORDER:
                publish(self.store, table, part, revision, files[table])
                steps.reached(f"{table}_published")
            # These copies may have landed on top of a quicker writer's newer ones.
            latest = self._latest()[part]
            if latest == revision:
                return
            revision, files = latest, None

    def _repair(self, part: int, revision: int) -> None:
        if revision and any(
            published_revision(self.store, table, part) != revision for table in _PUBLISHING_ORDER
        ):
            self._publish(part, self._latest()[part])

    def _home(self, scene_id: str) -> tuple[int, int, Index]:
        heads = self._heads()
        for part, (revision, index) in heads.items():
            if scene_id in index.scenes or not index.full:
                return part, revision, index
        return len(heads), 0, Index({})

    def _heads(self) -> dict[int, tuple[int, Index]]:
        latest, heads = self._latest(), dict(self._indexes)
        stale = [part for part, revision in latest.items() if part not in heads or heads[part][0] < revision]
        heads.update(
            zip(stale, self.store.map(lambda part: self._index(part, latest[part]), stale), strict=True)
        )
        return dict(sorted(heads.items()))

    def _index(self, part: int, revision: int) -> tuple[int, Index]:
        def load(revision: int) -> tuple[int, Index]:
            return revision, revisions.read_index(self.store, _key(part, revision))

        head = self._indexes[part] = self._at_head(part, revision, load)
        return head

    def _at_head(self, part: int, revision: int, read: Callable[[int], Result]) -> Result:
        """Read a revision, or the latest one if that has been removed meanwhile."""
        while True:
            try:
                return read(revision)
            except FileNotFoundError:
                missing, revision = revision, self._latest().get(part, revision)
                if revision == missing:
                    raise

    def _latest(self, thorough: bool = False) -> dict[int, int]:
        """Each part's highest revision, in order of parts."""
        # A listing made while files come and go can miss both the old and the new revision.
        for _ in range(3):
            latest = dict(self._listed())
            parts = [*latest, *self._indexes]
            # A careless copy can lose the journal. Its scenes must not then pass for abandoned attempts.
            if thorough or not latest:
                parts += published_parts(self.store)
            missing = set(range(max(parts, default=-1) + 1)) - set(latest)
            if not missing:
                return latest
        raise InputError(f"{self.store.name} is damaged: {FOLDER} has no file for part {min(missing):06d}")

    def _listed(self) -> list[tuple[int, int]]:
        matches = map(_REVISION_NAME.fullmatch, self.store.names(FOLDER))
        return sorted((int(match[1]), int(match[2])) for match in matches if match)


def _key(part: int, revision: int) -> str:
    return f"{FOLDER}/{part:06d}-{revision:09d}.zip"
