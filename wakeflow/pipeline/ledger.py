"""Which scenes a catalogue already holds, and whether a run may skip, replace or join them."""

import json
import logging
from collections.abc import Sequence
from typing import Literal

from wakeflow.catalogue.read import open_catalogue
from wakeflow.catalogue.schema import DONE
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.errors import InputError
from wakeflow.pipeline.science import Science
from wakeflow.pipeline.summary import counted
from wakeflow.scenes.sources import Source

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
