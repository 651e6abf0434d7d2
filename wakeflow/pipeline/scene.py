"""One scene from its source to its commit, as a routine for the dispatcher."""

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import xarray as xr
from dask.delayed import Delayed

from wakeflow.catalogue.attempt import Attempt
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.config.load import Config
from wakeflow.pipeline import stages
from wakeflow.pipeline.bands import Bands
from wakeflow.pipeline.cluster.dispatch import Task
from wakeflow.pipeline.cluster.workers import Timings, stage_of
from wakeflow.pipeline.recipe import Recipe
from wakeflow.pipeline.stages import Found, Measured, SearchPlan, StageSettings, Target
from wakeflow.pipeline.summary import counted
from wakeflow.pipeline.tasks import SceneTasks
from wakeflow.scenes.land.mask import load_land
from wakeflow.scenes.sources.source import Source
from wakeflow.ships.known import KnownShips
from wakeflow.wakes.tile import storage_shapes

Result = TypeVar("Result")
Steps = Generator[list[Task], list[Any], Result]

_ERRORS_KEPT = 5
_KILLED = "its worker died, by a crash or for lack of memory"


@dataclass(frozen=True)
class Setup:
    """What all the scenes of a run share."""

    config: Config
    recipe: Recipe
    writer: CatalogueWriter
    known_ships: KnownShips | None

    def scene_row(self, source: Source) -> dict[str, Any]:
        """What is known of a scene before it is opened."""
        return {"source": source.name, "settings": self.recipe.record, "settings_hash": self.recipe.digest}


class SceneRun:
    """``scene`` is the row of the scenes table, as far as it is known."""

    def __init__(
        self, setup: Setup, source: Source, timings: Timings, report: Callable[[float], None]
    ) -> None:
        config = setup.config
        self._setup = setup
        self._source = source
        self._timings = timings
        self._report = report
        settings = StageSettings(config.ships, config.wakes, setup.recipe.aoi, config.execution.block_px)
        self._tasks = SceneTasks(settings, config.execution)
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
        tasks = self._tasks
        scene = tasks.task("open", partial(stages.open_source, self._source, self._setup.recipe.scenes))
        described = tasks.task("open", stages.describe, scene)
        tasks.scene, row = yield [Task("open", scene, is_kept=True), Task("open", described)]
        self.scene |= row
        return str(self.scene["scene_id"])

    def ask(self, function: Callable[[xr.Dataset], Result]) -> Steps[Result]:
        """``function`` of the opened scene, on a worker."""
        [result] = yield [Task("open", self._tasks.task("open", function, self._tasks.scene))]
        return result

    def process(self, replace: bool, on_ships: Callable[[int], None] | None = None) -> Steps[bool]:
        """Find the ships and their wakes, and commit them. False if another run got there first.

        ``on_ships`` is given the number of ships before their tiles are worked on.
        """
        writer, tasks = self._setup.writer, self._tasks
        plan = yield from self._plan()
        bands = tasks.bands(plan, self.scene["polarisations"])
        found = yield from self._find_ships(plan, bands)
        self.scene |= found.columns
        self.was_read = True
        if on_ships:
            on_ships(len(found.targets))
        yield [Task("commit", partial(self._begin, found))]
        assert self._attempt is not None
        self.measured = yield self._reporting(self._tile_tasks(found.targets, bands), 0.5)
        self.scene |= {"error": _tile_errors(self.measured), "timings": self.stage_seconds}
        ships = [one.ship for one in self.measured]
        arms = [arm for one in self.measured for arm in one.arms]
        if ships:  # on a worker, since the client's time per scene caps a large cluster
            [self._attempt] = yield [Task("store", tasks.task("store", partial(self._attempt.sealed, ships)))]
        [committed] = yield [
            Task("commit", partial(writer.commit, self._attempt, self.scene, ships, arms, replace))
        ]
        self._attempt = None
        return bool(committed)

    def abandon(self) -> None:
        """Remove the tiles of a scene that will not be committed."""
        if self._attempt is not None:
            self._setup.writer.discard(self._attempt)
            self._attempt = None

    def _begin(self, found: Found) -> None:
        ship_ids = [target.ship["ship_id"] for target in found.targets]
        shapes = storage_shapes(self._tasks.settings.wakes)
        self._attempt = self._attempt or self._setup.writer.begin(self.scene["scene_id"], ship_ids, *shapes)
        if found.picture is not None:
            self._attempt.write_quicklook(found.picture)

    def _plan(self) -> Steps[SearchPlan]:
        tasks, options = self._tasks, self._setup.config.storage_options
        land = tasks.task(
            "land", partial(load_land, self._setup.recipe.land, storage_options=options), tasks.scene
        )
        planned = tasks.task("land", partial(stages.plan_search, tasks.settings), tasks.scene, land)
        tasks.land, plan = yield [Task("land", land, is_kept=True), Task("land", planned)]
        return plan

    def _reporting(self, tasks: list[Task], share_done: float) -> list[Task]:
        """The search and the tiles count as half a scene each."""
        shares = iter([share_done + 0.5 * number / len(tasks) for number in range(len(tasks))])
        for task in tasks:
            task.on_done = lambda: self._report(next(shares))
        return tasks

    def _find_ships(self, plan: SearchPlan, bands: dict[str, Bands]) -> Steps[Found]:
        tasks, scene_id = self._tasks, self.scene["scene_id"]
        if self._setup.known_ships is not None:
            listed = partial(stages.known_targets, tasks.settings, scene_id, self._setup.known_ships)
            [found] = yield [Task("ships", tasks.task("ships", listed, tasks.scene))]
            return found
        searched = bands[plan.polarisation]
        searches = tasks.searches(plan, searched)
        # If the tiles come from the same pixels, and those had to be fetched, they stay on the cluster.
        is_shared = plan.polarisation == self.scene["polarisations"][0] and not plan.layout.is_local
        kept = [Task("read", read, is_kept=True) for read in searched.reads if is_shared]
        # The last search's end is told by the ships' coming.
        progress = self._reporting([Task("ships", tasks.task("ships", len, one)) for one in searches[:-1]], 0)
        merged = Task("ships", tasks.found(scene_id, searches), held_px=searched.size_px)
        found, *others = yield [merged, *kept, *progress]
        searched.reads = others[: len(kept)]
        if not is_shared:
            searched.forget()
        return found

    def _tile_tasks(self, targets: Sequence[Target], bands: dict[str, Bands]) -> list[Task]:
        """Empties ``bands``: from here on, only the tasks keep pixels alive."""
        assert self._attempt is not None
        tiles = self._tasks.tiles(targets, bands, self._attempt.for_tiles())
        bands.clear()
        return [
            Task("wakes", tile, if_fatal=partial(self._give_up, target))
            for target, tile in zip(targets, tiles, strict=True)
        ]

    def _give_up(self, target: Target, fatal_key: Any) -> Delayed | None:
        """A ship whose own tile kills workers is recorded without it. Any other killer fails the scene."""
        if stage_of(fatal_key) != "wakes":
            return None
        return self._tasks.task(
            "store", partial(stages.give_up, target, "worker_killed", _KILLED), self._tasks.scene
        )


def _tile_errors(measured: Sequence[Measured]) -> str | None:
    errors = [f"{one.ship['ship_id']}: {one.error}" for one in measured if one.error]
    return f"{counted(len(errors), 'tile')} failed: {'; '.join(errors[:_ERRORS_KEPT])}" if errors else None
