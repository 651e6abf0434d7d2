"""Run many routines on one cluster, with bounds on what is in flight, retries, and blame for dead workers.

A routine is a generator that yields lists of tasks and is sent their results, in any order. The first task
that fails for good cancels the others, and its error is raised inside the routine.

Only a few tasks per thread are submitted at a time, those of the oldest routine first. Later routines fill
the gaps, so workers stay busy while little more than one scene's pixels are held.

Dask blames a worker's death on every task that was queued there. So each blamed task is run again with the
cluster to itself, and only one that kills a worker then is taken to be the cause.
"""

import asyncio
import itertools
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from concurrent.futures import Future as Pending
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakSet

from distributed import Client, Future, KilledWorker

from wakeflow._version import __version__
from wakeflow.config.cluster import ExecutionSettings
from wakeflow.errors import WakeflowError
from wakeflow.pipeline.cluster.pool import Roster
from wakeflow.pipeline.cluster.workers import RunStoppedError, Timings, UnfitWorkerError, run_task, timed
from wakeflow.pipeline.retries import pause_s


@dataclass(eq=False)
class Task:
    """``call`` of the results of ``inputs``.

    An input is submitted when first needed. Its result stays on the cluster while its Task is referred to.
    """

    name: str
    call: Callable[..., Any]
    inputs: Sequence["Task"] = ()
    on_client: bool = False
    split: Callable[[], list["Task"]] | None = None
    """Smaller tasks that do the same work, to narrow down what kills a worker."""
    if_fatal: "Task | None" = None
    """What to do instead if this task is what kills workers."""
    on_done: Callable[[], None] | None = None
    future: Future | None = field(default=None, repr=False)


Routine = Generator[list[Task], list[Any], None]


_TASKS_PER_THREAD = 3
_CLIENT_THREADS = 4
_TICK_S = 0.1


class WorkerKilledError(WakeflowError):
    """A task killed its worker with nothing else running."""


@dataclass(eq=False)
class _Step:
    """The tasks of one yield."""

    routine: Routine
    rank: int
    timings: Timings
    submitted: WeakSet[Task] = field(default_factory=WeakSet)
    """Of this yield and the earlier ones."""
    waiting: deque["_Try"] = field(default_factory=deque)
    results: list[Any] = field(default_factory=list)
    unfinished: int = 0


@dataclass(eq=False)
class _Try:
    task: Task
    step: _Step
    failures: int = 0
    not_before_s: float = 0
    alone: bool = False


class Dispatcher:
    def __init__(self, client: Client, roster: Roster, settings: ExecutionSettings) -> None:
        self._client = client
        self._roster = roster
        self._settings = settings
        self._token = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._steps: dict[int, _Step] = {}
        self._running: dict[Pending[Any], _Try] = {}
        self._delayed: list[_Try] = []
        self._suspects: deque[_Try] = deque()
        self._finished: queue.SimpleQueue[Pending[Any]] = queue.SimpleQueue()
        self._client_threads = ThreadPoolExecutor(_CLIENT_THREADS, "wakeflow-commit")

    def run(self, routines: Iterator[Callable[[Timings], Routine]]) -> None:
        """Run routines until none is left. Each is given a record that fills with its tasks' times.

        However this ends, no task is left running.
        """
        try:
            while True:
                threads = self._roster.threads()
                room = self._settings.scenes_in_flight or 2 * threads + 2
                while len(self._steps) < room and (start := next(routines, None)):
                    timings: Timings = {}
                    routine = start(timings)
                    self._resume(_Step(routine, next(self._numbers), timings), partial(next, routine))
                if not self._steps:
                    return
                self._start_tasks(_TASKS_PER_THREAD * threads)
                self._take_one_result()
        finally:
            self._stop()

    def _resume(self, last: _Step, advance: Callable[[], list[Task]]) -> None:
        try:
            tasks = advance()
            while not tasks:
                tasks = last.routine.send([])
        except StopIteration:
            self._steps.pop(last.rank, None)
            return
        step = self._steps[last.rank] = replace(last, waiting=deque(), results=[], unfinished=len(tasks))
        for task in tasks:
            self._enqueue(_Try(task, step))

    def _enqueue(self, attempt: _Try) -> None:
        if attempt.task.on_client:
            call = partial(timed, (attempt.task.name, next(self._numbers)), attempt.task.call)
            self._watch(self._client_threads.submit(_outcome, call), attempt)
        else:
            (self._suspects if attempt.alone else attempt.step.waiting).append(attempt)

    def _start_tasks(self, slots: int) -> None:
        now_s = time.monotonic()
        for attempt in [attempt for attempt in self._delayed if attempt.not_before_s <= now_s]:
            self._delayed.remove(attempt)
            self._enqueue(attempt)
        on_cluster = [attempt for attempt in self._running.values() if not attempt.task.on_client]
        if self._suspects or any(attempt.alone for attempt in on_cluster):
            if slots and not on_cluster:
                self._start(self._suspects.popleft())
            return
        slots -= len(on_cluster)
        for step in self._steps.values():
            while step.waiting and slots > 0:
                self._start(step.waiting.popleft())
                slots -= 1

    def _start(self, attempt: _Try) -> None:
        try:
            future = self._submitted(attempt.task, attempt.step)
        except Exception as error:  # for one, a source that cannot be pickled
            pending: Pending[Any] = Pending()
            pending.set_result((None, error))
        else:
            loop = self._client.loop.asyncio_loop  # type: ignore[union-attr]
            pending = asyncio.run_coroutine_threadsafe(_fetched(future), loop)
        self._watch(pending, attempt)

    def _watch(self, pending: Pending[Any], attempt: _Try) -> None:
        self._running[pending] = attempt
        pending.add_done_callback(self._finished.put)

    def _submitted(self, task: Task, step: _Step) -> Future:
        if task.future is None or task.future.status in ("error", "cancelled"):
            inputs = [self._submitted(one, step) for one in task.inputs]
            # Inside a partial, Dask does not search the arguments for keys and tasks of its own.
            number = next(self._numbers)
            body = partial(run_task, __version__, (task.name, number), task.call)
            key = (f"{task.name}-{self._token}", number)
            task.future = self._client.submit(body, *inputs, key=key, priority=-step.rank)
            step.submitted.add(task)
        return task.future

    def _take_one_result(self) -> None:
        try:
            pending = self._finished.get(timeout=_TICK_S)
        except queue.Empty:
            return
        if (attempt := self._running.pop(pending, None)) is None:
            return
        key = attempt.task.future and attempt.task.future.key
        attempt.task.future = None
        result, error = pending.result()
        step = attempt.step
        if error is None:
            step.results.append(result.value)
            step.timings.update(result.seconds)
            step.unfinished -= 1
            if attempt.task.on_done:
                attempt.task.on_done()
            if not step.unfinished:
                self._resume(step, partial(step.routine.send, step.results))
        elif isinstance(error, UnfitWorkerError):
            raise error
        elif self._client.status != "running":
            raise self._roster.scheduler_lost()
        elif isinstance(error, CancelledError):
            raise RunStoppedError("the Dask scheduler cancelled the run's tasks")
        elif isinstance(error, KilledWorker):
            self._after_death(attempt, is_own=error.task == key)
        elif (wait_s := pause_s(error, attempt.failures, self._settings)) is not None:
            attempt.not_before_s = time.monotonic() + wait_s
            attempt.failures += 1
            self._delayed.append(attempt)
        else:
            self._fail(step, error)

    def _after_death(self, attempt: _Try, is_own: bool) -> None:
        task, step = attempt.task, attempt.step
        if not attempt.alone:
            parts = task.split() if task.split else [task]
            step.unfinished += len(parts) - 1
            self._suspects.extend(_Try(part, step, alone=True) for part in parts)
        elif task.if_fatal and is_own:
            self._enqueue(_Try(task.if_fatal, step))
        else:
            cause = "the work on it killed a worker, by a crash or for lack of memory"
            self._fail(step, WorkerKilledError(cause))

    def _fail(self, step: _Step, error: BaseException) -> None:
        self._drop(step)
        self._resume(step, partial(step.routine.throw, error))

    def _drop(self, step: _Step) -> None:
        """Fetches are left to end by themselves: cancelling one would cancel those batched with it."""
        self._running = {key: attempt for key, attempt in self._running.items() if attempt.step is not step}
        self._delayed = [attempt for attempt in self._delayed if attempt.step is not step]
        self._suspects = deque(attempt for attempt in self._suspects if attempt.step is not step)
        step.waiting.clear()
        # Tracebacks keep tasks alive, and with them pixels on the cluster.
        for task in list(step.submitted):
            if task.future is not None:
                task.future.release()
            task.future = None

    def _stop(self) -> None:
        for step in self._steps.values():
            self._drop(step)
        self._client_threads.shutdown()
        for step in self._steps.values():
            step.routine.close()


def _outcome(call: Callable[[], Any]) -> tuple[Any, Exception | None]:
    try:
        return call(), None
    except Exception as error:
        return None, error


async def _fetched(future: Future) -> tuple[Any, Exception | None]:
    try:
        return await future, None
    except Exception as error:
        return None, error.with_traceback(None)
