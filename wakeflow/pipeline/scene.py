"""One scene from its source to its commit, as a routine for the dispatcher."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from wakeflow.catalogue.attempt import Attempt
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.config.load import Config
from wakeflow.geometry.grid import Window
from wakeflow.pipeline import stages
from wakeflow.pipeline.bands import Bands
from wakeflow.pipeline.cluster.dispatch import Task
from wakeflow.pipeline.cluster.workers import Timings
from wakeflow.pipeline.resume import Science
from wakeflow.pipeline.stages import Measured, SearchPlan, Survey, Target
from wakeflow.pipeline.summary import counted
from wakeflow.scenes.land.mask import load_land
from wakeflow.scenes.sources.expand import Source
from wakeflow.wakes.tile import storage_shapes

Result = TypeVar("Result")
Steps = Generator[list[Task], list[Any], Result]

_SEARCH_TASK_PX = 16_000_000
# A scene with few ships is still shared out among several workers.
_MIN_TILE_TASKS = 4
_ERRORS_KEPT = 5
_KILLED = "its worker died, by a crash or for lack of memory"


@dataclass(frozen=True)
class Setup:
    """What all the scenes of a run share."""

    config: Config
    science: Science
    writer: CatalogueWriter
    known_ships: Task | None

    def scene_row(self, source: Source) -> dict[str, Any]:
        """What is known of a scene before it is opened."""
        return {"source": source.name, "settings": self.science.record, "settings_hash": self.science.digest}


class SceneRun:
    """``scene`` is the row of the scenes table, as far as it is known."""

    def __init__(
        self, setup: Setup, source: Source, timings: Timings, report: Callable[[float], None]
    ) -> None:
        config, science = setup.config, setup.science
        self._setup = setup
        self._timings = timings
        self._report = report
        self._survey = Survey(config.ships, config.wakes, science.aoi, config.execution.block_px)
        self._product = Task("open", partial(source.open, science.scenes))
        land = partial(load_land, science.land, storage_options=config.storage_options)
        self._land = Task("land", land, [self._product])
        self._attempt: Attempt | None = None
        self.scene = setup.scene_row(source)
        self.was_read = False
        self.measured: list[Measured] = []

    @property
    def stage_seconds(self) -> dict[str, float]:
        seconds: dict[str, float] = defaultdict(float)
        for (stage, _), task_s in self._timings.items():
            seconds[stage] += task_s
        return {stage: round(total_s, 4) for stage, total_s in seconds.items()}

    def open(self) -> Steps[str]:
        """Read the metadata, and return the scene's id."""
        self.scene |= yield from _one(Task("open", stages.describe, [self._product]))
        return str(self.scene["scene_id"])

    def process(self, replace: bool) -> Steps[bool]:
        """Find the ships and their wakes, and commit them. False if another run got there first."""
        writer = self._setup.writer
        plan = yield from _one(Task("land", partial(stages.plan_search, self._survey), self._inputs))
        held: dict[str, Bands] = {}
        targets, self.scene["sea_area_km2"] = yield from self._find_ships(plan, held)
        self.was_read = True
        ship_ids = [target.ship["ship_id"] for target in targets]
        begin = partial(writer.begin, self.scene["scene_id"], ship_ids, *storage_shapes(self._survey.wakes))
        self._attempt = yield from _one(Task("commit", begin, on_client=True))
        batches = yield self._reporting(self._tile_tasks(plan, targets, held), 0.5)
        self.measured = sorted(itertools.chain(*batches), key=lambda one: one.index)
        self.scene |= {"error": _tile_errors(self.measured), "timings": self.stage_seconds}
        ships = [one.ship for one in self.measured]
        arms = [arm for one in self.measured for arm in one.arms]
        commit = partial(writer.commit, self._attempt, self.scene, ships, arms, replace)
        committed = yield from _one(Task("commit", commit, on_client=True))
        self._attempt = None
        return bool(committed)

    def abandon(self) -> None:
        """Remove the tiles of a scene that will not be committed."""
        if self._attempt is not None:
            self._setup.writer.discard(self._attempt)
            self._attempt = None

    @property
    def _inputs(self) -> list[Task]:
        return [self._product, self._land]

    def _reporting(self, tasks: list[Task], share_done: float) -> list[Task]:
        """The search and the tiles count as half a scene each."""
        shares = iter([share_done + 0.5 * number / len(tasks) for number in range(len(tasks))])
        for task in tasks:
            task.on_done = lambda: self._report(next(shares))
        return tasks

    def _find_ships(self, plan: SearchPlan, held: dict[str, Bands]) -> Steps[Any]:
        if self._setup.known_ships is not None:
            inputs = [self._product, self._setup.known_ships]
            return (yield from _one(Task("ships", partial(stages.known_targets, self._survey), inputs)))
        groups = yield self._reporting(self._search_tasks(plan, held), 0)
        results = [result for _, result in sorted(itertools.chain(*groups), key=lambda pair: pair[0])]
        merge = partial(stages.found_targets, self._survey, results)
        return (yield from _one(Task("ships", merge, [self._product])))

    def _search_tasks(self, plan: SearchPlan, held: dict[str, Bands]) -> list[Task]:
        bands = self._bands(plan, plan.polarisation)
        bands.cover(plan.sea_cells)
        if plan.polarisation == self.scene["polarisations"][0]:
            # The tiles come from the same pixels.
            held[plan.polarisation] = bands
        return [
            Task(
                "search",
                partial(stages.search, self._survey, group),
                [*self._inputs, *bands.cut([plan.windows[block] for block in group])],
            )
            for group in _groups(list(plan.windows))
        ]

    def _tile_tasks(self, plan: SearchPlan, targets: Sequence[Target], held: dict[str, Bands]) -> list[Task]:
        """Empties ``held``: from here on, only the tasks keep bands alive."""
        bands = {name: held.get(name) or self._bands(plan, name) for name in self.scene["polarisations"]}
        for name, windows in _reads(targets).items():
            bands[name].cover(plan.layout.cells(windows))
        held.clear()
        size = (
            min(self._setup.config.execution.ships_per_task, math.ceil(len(targets) / _MIN_TILE_TASKS)) or 1
        )
        tasks = []
        for first in range(0, len(targets), size):
            batch = targets[first : first + size]
            cut_outs = [task for name, windows in _reads(batch).items() for task in bands[name].cut(windows)]
            tasks.append(self._tile_task(batch, [*self._inputs, *cut_outs]))
        return tasks

    def _tile_task(self, batch: Sequence[Target], inputs: list[Task]) -> Task:
        assert self._attempt is not None
        task = Task("wakes", partial(stages.measure, self._survey, self._attempt.for_tiles(), batch), inputs)
        if len(batch) > 1:
            task.split = lambda: [self._tile_task([target], inputs) for target in batch]
        else:
            give_up = partial(stages.give_up, batch[0], "worker_killed", _KILLED)
            task.if_fatal = Task("wakes", give_up, [self._product])
        return task

    def _bands(self, plan: SearchPlan, polarisation: str) -> Bands:
        return Bands(self._product, polarisation, plan.layout, plan.sea_cells, self._survey.block_px)


def _one(task: Task) -> Steps[Any]:
    [result] = yield [task]
    return result


def _groups(blocks: Sequence[Window]) -> Iterator[list[Window]]:
    """Runs of blocks that are worth a task."""
    group: list[Window] = []
    for block in blocks:
        group.append(block)
        if sum(math.prod(one.shape) for one in group) >= _SEARCH_TASK_PX:
            yield group
            group = []
    if group:
        yield group


def _reads(targets: Sequence[Target]) -> dict[str, list[Window]]:
    windows = defaultdict(list)
    for polarisation, window in itertools.chain(*(target.reads for target in targets)):
        windows[polarisation].append(window)
    return windows


def _tile_errors(measured: Sequence[Measured]) -> str | None:
    errors = [f"{one.ship['ship_id']}: {one.error}" for one in measured if one.error]
    return f"{counted(len(errors), 'tile')} failed: {'; '.join(errors[:_ERRORS_KEPT])}" if errors else None
