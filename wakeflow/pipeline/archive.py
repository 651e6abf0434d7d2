"""Many scenes through one catalogue: each is skipped, committed, or recorded as failed with its cause."""

import logging
import posixpath
from collections.abc import Sequence
from functools import partial

from distributed import Client

from wakeflow.errors import InputError
from wakeflow.pipeline.cluster.connect import connect
from wakeflow.pipeline.cluster.dispatch import Dispatcher, Routine, Task
from wakeflow.pipeline.cluster.pool import WorkerPool
from wakeflow.pipeline.cluster.workers import RunStoppedError, Timings
from wakeflow.pipeline.resume import Ledger
from wakeflow.pipeline.retries import retried
from wakeflow.pipeline.scene import SceneRun, Setup
from wakeflow.pipeline.summary import Progress, Summary, counted, describe_error
from wakeflow.scenes.identity import content_id
from wakeflow.scenes.sources.expand import Source

# A store that takes not even a note of failure is down or full, and further work would be thrown away.
_MAX_UNRECORDED_IN_A_ROW = 3

_log = logging.getLogger("wakeflow")


class Archive:
    """Gives the dispatcher one routine per source, and keeps the summary."""

    def __init__(self, setup: Setup, ledger: Ledger, sources: Sequence[Source], shows_progress: bool) -> None:
        self._setup = setup
        self._ledger = ledger
        skipped = [str(source.scene_id) for source in sources if ledger.is_finished(source.scene_id)]
        waiting = [source for source in sources if not ledger.is_finished(source.scene_id)]
        self.summary = Summary(setup.writer.store.name, skipped=skipped)
        self._unlisted = [(source, source.problem) for source in waiting if source.problem is not None]
        self._listed = [source for source in waiting if source.problem is None]
        self._progress = Progress(len(self._listed), shows_progress)
        self._unrecorded_in_a_row = 0

    def run(self, client: Client | None) -> None:
        """No cluster is started unless there is a scene to open."""
        config, writer = self._setup.config, self._setup.writer
        for source, problem in self._unlisted:
            self.summary.unreadable += 1
            failure = self._note_failure(source, self._setup.scene_row(source), describe_error(problem))
            retried(config.execution, partial(writer.record_failure, failure))
        if self._listed:
            folder = None if "://" in writer.store.url else writer.store.url
            routines = (partial(self._routine, number, source) for number, source in enumerate(self._listed))
            with (
                connect(config.cluster, client) as client,
                self._progress.shown(),
                WorkerPool(client, folder, config.execution.worker_wait_s) as pool,
            ):
                Dispatcher(client, pool, config.execution).run(routines)
        self.summary.done.sort()
        self.summary.skipped.sort()

    def _routine(self, number: int, source: Source, timings: Timings) -> Routine:
        work = SceneRun(self._setup, source, timings, partial(self._progress.advance, number))
        try:
            scene_id = yield from work.open()
            is_new = self._ledger.claim(scene_id) and (yield from work.process(self._ledger.replaces))
        except GeneratorExit:
            work.abandon()
            raise
        except Exception as error:
            cause = describe_error(error)
            self.summary.unreadable += isinstance(error, InputError) or not work.was_read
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
        summary, scene_id = self.summary, work.scene["scene_id"]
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
        stand_in = self._ledger.done_from(source) or content_id(stem, ascii(source.name).encode())
        scene_id = scene.get("scene_id") or source.scene_id or stand_in
        line = cause if source.name in cause else f"{source.name}: {cause}"
        self.summary.failed[str(scene_id)] = line
        _log.error("failed: %s", line)
        return scene | {"scene_id": scene_id, "error": cause}
