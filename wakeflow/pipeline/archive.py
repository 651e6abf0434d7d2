"""Many scenes through one catalogue: each is skipped, committed, or recorded as failed with its cause."""

import logging
import posixpath
from collections.abc import Iterator, Sequence
from functools import partial

from wakeflow.errors import InputError
from wakeflow.pipeline.ledger import Ledger
from wakeflow.pipeline.progress import Progress
from wakeflow.pipeline.scene import SceneRun, Setup
from wakeflow.pipeline.summary import Summary, counted, describe_error
from wakeflow.pipeline.task import Routine, Task
from wakeflow.pipeline.workers import RunStoppedError, Timings
from wakeflow.scenes.naming import content_id
from wakeflow.scenes.sources import Source

# A store that takes not even a note of failure is down or full, and further work would be thrown away.
_MAX_UNRECORDED_IN_A_ROW = 3

_log = logging.getLogger("wakeflow")


class Archive:
    """Hands the dispatcher one routine per source, and keeps the summary."""

    def __init__(
        self, setup: Setup, ledger: Ledger, summary: Summary, progress: Progress, replace: bool
    ) -> None:
        self._sources: Iterator[tuple[int, Source]] = iter(())
        self._setup = setup
        self._ledger = ledger
        self._summary = summary
        self._progress = progress
        self._replace = replace
        self._unrecorded_in_a_row = 0

    def take(self, sources: Sequence[Source]) -> bool:
        """Record those that could not even be listed, and say whether any is left for a cluster."""
        for source in sources:
            if source.problem is not None:
                self._summary.unreadable += 1
                scene = self._setup.scene_row(source)
                self._setup.writer.record_failure(
                    self._note_failure(source, scene, describe_error(source.problem))
                )
        readable = [source for source in sources if source.problem is None]
        self._sources = enumerate(readable)
        return bool(readable)

    def next_routine(self, timings: Timings) -> Routine | None:
        return next((self._routine(number, source, timings) for number, source in self._sources), None)

    def _routine(self, number: int, source: Source, timings: Timings) -> Routine:
        work = SceneRun(self._setup, source, timings, partial(self._progress.advance, number))
        try:
            scene_id = yield from work.open()
            is_new = self._ledger.claim(scene_id) and (yield from work.process(self._replace))
        except GeneratorExit:
            work.abandon()
            raise
        except Exception as error:
            cause = describe_error(error)
            self._summary.unreadable += isinstance(error, InputError) or not work.was_read
        else:
            self._note_success(number, work, is_new)
            return
        failure = self._note_failure(source, work.scene, cause)
        self._progress.finish(number, None)
        try:
            yield [
                Task("commit", work.abandon, on_client=True),
                Task("commit", partial(self._setup.writer.record_failure, failure), on_client=True),
            ]
            self._unrecorded_in_a_row = 0
        except OSError as error:
            self._unrecorded_in_a_row += 1
            if self._unrecorded_in_a_row >= _MAX_UNRECORDED_IN_A_ROW:
                raise RunStoppedError(f"the catalogue takes no writes: {describe_error(error)}") from None

    def _note_success(self, number: int, work: SceneRun, is_new: bool) -> None:
        summary, scene_id = self._summary, work.scene["scene_id"]
        for stage, seconds in work.stage_seconds.items():
            summary.timings[stage] = summary.timings.get(stage, 0) + seconds
        if not is_new:
            summary.skipped.append(scene_id)
            self._progress.finish(number, None)
            return
        self._unrecorded_in_a_row = 0
        wakes = sum(bool(one.ship.get("wake_found")) for one in work.measured)
        summary.done.append(scene_id)
        summary.ships += len(work.measured)
        summary.wakes += wakes
        summary.failed_tiles += sum(one.error is not None for one in work.measured)
        self._progress.finish(
            number, f"{scene_id}: {counted(len(work.measured), 'ship')}, {wakes} with a wake"
        )
        if work.scene["error"]:
            _log.warning("%s: %s", scene_id, work.scene["error"])

    def _note_failure(self, source: Source, scene: dict[str, object], cause: str) -> dict[str, object]:
        """Returns the row for the scenes table."""
        stem = posixpath.splitext(posixpath.basename(source.name.rstrip("/")))[0]
        # A file that does not open has no id of its own yet.
        scene_id = scene.get("scene_id") or source.scene_id or content_id(stem, ascii(source.name).encode())
        line = cause if source.name in cause else f"{source.name}: {cause}"
        self._summary.failed[str(scene_id)] = line
        _log.error("failed: %s", line)
        return scene | {"scene_id": scene_id, "error": cause}
