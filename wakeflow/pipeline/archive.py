"""Many scenes through one catalogue: each is skipped, committed, or recorded as failed with its cause.

Sources are taken in passes. A copy of a scene that is in hand waits for the next pass, which skips it if the
scene came out whole, and tries it if not.
"""

import logging
import posixpath
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import pandas as pd
import shapely
from distributed import Client

from wakeflow.errors import InputError
from wakeflow.io.aoi import missed_area
from wakeflow.pipeline.cluster.connect import connect
from wakeflow.pipeline.cluster.dispatch import Dispatcher, Routine, Task
from wakeflow.pipeline.cluster.pool import WorkerPool
from wakeflow.pipeline.cluster.workers import RunStoppedError, Timings
from wakeflow.pipeline.recipe import ALGORITHMS
from wakeflow.pipeline.resume import Resume
from wakeflow.pipeline.scene import SceneRun, Setup, Steps
from wakeflow.pipeline.summary import Progress, Summary, count_ships, counted, describe_error
from wakeflow.scenes.identity import content_id, is_sampled
from wakeflow.scenes.sources.source import Source

# A store that takes not even a note of failure is down or full, and further work would be thrown away.
_MAX_UNRECORDED_IN_A_ROW = 3
_REPEATS_SHOWN = 3
_LISTINGS_AT_ONCE = 8
# A run that is killed loses no more stamps than this, each of which costs a checksum.
_SAVE_STAMPS_EVERY_S = 120
# At 10 m, 50 in a million pixels is a ship in every 2 km² of sea. A crop of an anchorage can have that.
_PLAUSIBLE_SHIPS, _IMPLAUSIBLE_SHIPS, _PLAUSIBLE_PER_MILLION_PX = 200, 5000, 50
_OUTSIDE_AREA = "it lies outside the area"
_NOT_SEARCHED = {"land": "it is all land", "no data": "it is all no data", "area": _OUTSIDE_AREA}

_log = logging.getLogger("wakeflow")


class Archive:
    """Gives the dispatcher one routine per source, and keeps the summary."""

    def __init__(self, setup: Setup, resume: Resume, shows_progress: bool) -> None:
        self._setup, self._resume = setup, resume
        self.summary = Summary(setup.writer.store.name)
        self._progress = Progress(shows_progress)
        self._in_hand: set[str] = set()
        self._postponed: list[Source] = []
        self._committed: set[str] = set()
        self._failed_tiles: dict[str, int] = {}
        self._whole: set[str] = set()
        self._unreadable: set[str] = set()
        self._warnings: Counter[str] = Counter()
        self._outside: list[shapely.Geometry] = []
        self._unrecorded_in_a_row = 0
        self._saved_s = time.monotonic()

    def run(self, sources: Sequence[Source], client: Client | None) -> None:
        """No cluster is started unless there is a scene to open."""
        config, store = self._setup.config, self._setup.writer.store
        # What was never listed is no scene, and no later commit would clear its row.
        for source in sources:
            if source.problem is not None:
                self._note_failure(source, {}, source.problem, was_read=False)
        listed = [source for source in sources if source.problem is None]
        # Of several copies, the one that the stored scene came from can show that it has changed.
        waiting = sorted(
            listed, key=lambda source: not (source.scene_id and self._resume.from_source(source))
        )
        with ExitStack() as stack:
            stack.callback(self._resume.save_stamps)
            pool = None
            while taken := self._next_pass(waiting):
                if pool is None:
                    client = stack.enter_context(connect(config.cluster, client))
                    stack.enter_context(self._progress.shown())
                    folder = None if "://" in store.url else store.url
                    pool = stack.enter_context(WorkerPool(client, folder, config.execution.worker_wait_s))
                assert client is not None
                numbers = self._progress.add(len(taken))
                routines = (partial(self._routine, *pair) for pair in zip(numbers, taken, strict=True))
                Dispatcher(client, pool, config.execution).run(routines)
                self._resume.refresh()
                waiting = self._postponed
        self._conclude()

    def _next_pass(self, sources: Sequence[Source]) -> list[Source]:
        """Skips what can be skipped unopened, and takes one copy of each product known by its name."""
        self._in_hand, self._postponed = set(), []
        taken, named = [], set()
        with ThreadPoolExecutor(_LISTINGS_AT_ONCE) as threads:
            finished = list(threads.map(self._resume.is_finished, sources))
        for source, is_finished in zip(sources, finished, strict=True):
            if source.scene_id in named:
                self._postponed.append(source)
            elif is_finished:
                self._note_whole(source, str(source.scene_id))
            else:
                taken.append(source)
                named |= {source.scene_id} - {None}
        return taken

    def _routine(self, number: int, source: Source, timings: Timings) -> Routine:
        report = partial(self._progress.advance, number) if self._progress.has_bar else None
        work = SceneRun(self._setup, source, timings, report)
        try:
            line = yield from self._take(source, work)
            yield from work.drop()
        except GeneratorExit:
            work.abandon()
            raise
        except Exception as error:
            cause = self._note_failure(source, work.scene, error, work.was_read)
            is_recorded = "scene_id" in work.scene or not _never_existed(source, error)
        else:
            for stage, seconds in work.stage_seconds.items():
                self.summary.timings[stage] = self.summary.timings.get(stage, 0) + seconds
            self._progress.finish(number, line)
            if time.monotonic() > self._saved_s + _SAVE_STAMPS_EVERY_S:
                self._saved_s = time.monotonic()
                yield [Task("commit", self._resume.save_stamps)]
            return
        self._progress.finish(number, None)
        failure = work.scene | {"scene_id": self.summary.sources[source.name], "error": cause}
        record = Task("commit", partial(self._setup.writer.record_failure, failure))
        try:
            yield [Task("commit", work.abandon), *([record] if is_recorded else [])]
            self._unrecorded_in_a_row = 0
        except OSError as error:
            self._unrecorded_in_a_row += 1
            if self._unrecorded_in_a_row >= _MAX_UNRECORDED_IN_A_ROW:
                raise RunStoppedError(f"the catalogue takes no writes: {describe_error(error)}") from None

    def _take(self, source: Source, work: SceneRun) -> Steps[str | None]:
        """Skip, postpone or process one source. Returns its line of progress, if it was committed."""
        resume = self._resume
        expected = resume.comparison(source, source.scene_id or "")
        found = yield from work.open(expected.identify_for_run, expected.is_new)
        scene = work.scene
        comparison = resume.comparison(source, scene["scene_id"])
        if found is None or comparison.namesake != expected.namesake:
            found = yield from work.ask(comparison.identify_for_run)
        scene_id = scene["scene_id"] = found.scene_id
        if scene_id in self._in_hand:
            self._postponed.append(source)
            return None
        is_committed = False
        if resume.reason_to_process(found, scene["missing"]):
            self._in_hand.add(scene_id)
            if found.fingerprint is None:
                found = found._replace(fingerprint=(yield from work.ask(comparison.fingerprint)))
            scene |= {"fingerprint": found.fingerprint, "algorithms": ALGORITHMS}
            scene["supersedes"] = resume.superseded_by(source, scene_id, scene["start_time"])
            self._warn_of_guesses(source, scene)
            on_ships = partial(self._check_search, source, work)
            is_committed = yield from work.process(resume.replaces(scene_id), on_ships)
        resume.settle(source, found, scene["start_time"], is_committed)
        if is_committed:
            return self._note_commit(source, work)
        self._note_whole(source, scene_id)
        return None

    def _warn_of_guesses(self, source: Source, scene: dict[str, Any]) -> None:
        if scene["warnings"]:
            scene["notes"] = {**scene["notes"], "warnings": "; ".join(scene["warnings"])}
        for text in scene["warnings"]:
            self._warn(source, text)
        if absent := ", ".join(scene["missing"]):
            self._warn(source, f"absent: {absent}; the scene is done without, and redone when that comes")

    def _warn(self, source: Source, text: str) -> None:
        """An archive's files are alike, and ten thousand equal lines would hide the one that differs."""
        self._warnings[text] += 1
        if self._warnings[text] <= _REPEATS_SHOWN:
            _log.warning("%s: %s", source.name, text)

    def _check_search(self, source: Source, work: SceneRun, ship_count: int) -> None:
        scene = work.scene
        if (sea_px := scene.get("sea_px")) is None:  # the ships were given
            return
        plausible = max(_PLAUSIBLE_SHIPS, _PLAUSIBLE_PER_MILLION_PX * sea_px / 1e6)
        if sea_px == 0:
            reason = _NOT_SEARCHED.get(scene.get("unsearched", ""), "it is all land or no data")
            scene["notes"] = {**scene["notes"], "not_searched": reason}
        elif ship_count > min(plausible, _IMPLAUSIBLE_SHIPS):
            _log.warning(
                "%s: %s in %.1f million pixels of sea is implausibly many, and each takes a wake search. "
                "If they are land, ice or noise, stop and check land.mask and scenes.scale",
                *(source.name, counted(ship_count, "detection"), sea_px / 1e6),
            )

    def _note_whole(self, source: Source, scene_id: str) -> None:
        """The catalogue already holds this source's scene. Copies of a named product count once."""
        self.summary.sources[source.name] = scene_id
        if source.scene_id is None or scene_id not in self._whole:
            self.summary.skipped.append(scene_id)
        self._whole.add(scene_id)
        stored = self._resume.scenes.get(scene_id)
        if stored and stored.missing and scene_id not in self._committed:
            self.summary.missing[scene_id] = tuple(sorted(stored.missing))

    def _note_commit(self, source: Source, work: SceneRun) -> str:
        summary, scene = self.summary, work.scene
        scene_id = summary.sources[source.name] = scene["scene_id"]
        self._unrecorded_in_a_row = 0
        self._committed.add(scene_id)
        self._failed_tiles[scene_id] = sum(one.error is not None for one in work.measured)
        summary.missing.pop(scene_id, None)
        summary.not_searched.pop(scene_id, None)
        if scene["missing"]:
            summary.missing[scene_id] = tuple(scene["missing"])
        if scene["error"]:
            summary.failed[scene_id] = f"{source.name}: {scene['error']}"
            summary.partial += [scene_id] * (scene_id not in summary.partial)
            self._unreadable.discard(scene_id)
            _log.error("partial, to be tried again: %s", summary.failed[scene_id])
        else:
            summary.done += [scene_id] * (scene_id not in summary.done)
            self._whole.add(scene_id)
        if reason := scene["notes"].get("not_searched"):
            summary.not_searched[scene_id] = reason
            self._outside += [scene["geometry"]] * (reason == _OUTSIDE_AREA)
            return f"{scene_id}: nothing was searched: {reason}"
        flags, found = ([one.ship.get(name) for one in work.measured] for name in ("flags", "wake_found"))
        ships, wakes, set_aside = count_ships(pd.Series(flags, dtype=object), found)
        line = f"{scene_id}: {counted(ships, 'ship')}, {wakes} with a wake"
        return f"{line}, {set_aside} set aside" if set_aside else line

    def _note_failure(self, source: Source, scene: dict[str, Any], error: Exception, was_read: bool) -> str:
        """Returns the cause."""
        cause = describe_error(error)
        stem = posixpath.splitext(posixpath.basename(source.name.rstrip("/")))[0]
        # A file that does not open has no id of its own yet.
        earlier = [stored.scene_id for stored in self._resume.from_source(source)]
        stand_in = earlier[-1] if earlier else content_id(stem, ascii(source.name).encode())
        scene_id = self.summary.sources[source.name] = scene.get("scene_id") or source.scene_id or stand_in
        line = self.summary.failed[scene_id] = cause if source.name in cause else f"{source.name}: {cause}"
        if (isinstance(error, InputError) or not was_read) and scene_id not in self._committed:
            self._unreadable.add(scene_id)
        _log.error("failed: %s", line)
        return cause

    def _conclude(self) -> None:
        summary = self.summary
        for scene_id in sorted(self._whole & summary.failed.keys()):
            # A file that failed uncompared may only have shared its id. The next run will tell.
            if scene_id in summary.partial or not is_sampled(scene_id):
                del summary.failed[scene_id]
                _log.warning("%s: one copy failed, and another was good", scene_id)
        summary.done.sort()
        summary.skipped.sort()
        summary.partial = sorted(set(summary.partial) - self._whole)
        summary.unreadable = len(self._unreadable & summary.failed.keys())
        summary.failed_tiles = sum(self._failed_tiles.values())
        for text, count in self._warnings.items():
            if count > _REPEATS_SHOWN:
                _log.warning("and %s more: %s", counted(count - _REPEATS_SHOWN, "scene"), text)
        aoi = self._resume.recipe.aoi
        if aoi is not None and len(self._outside) == len(self._committed) > 0:
            _log.warning("nothing was searched: %s", missed_area(aoi, self._outside))


def _never_existed(source: Source, error: Exception) -> bool:
    """A URL on a web server is listed unseen. A misspelt one is no scene to remember."""
    return source.assets is None and isinstance(error, InputError) and f"{source.name}: no such" in str(error)
