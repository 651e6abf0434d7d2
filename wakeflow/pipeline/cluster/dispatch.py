"""Compute many scenes' lazy tasks on one cluster, with a bound on the scenes in flight and blame for deaths.

A routine is a generator that yields lists of tasks and is sent their results. The first task that fails
cancels the others, and its error is raised inside the routine.

Dask orders, queues and places the tasks. Those of the oldest routine come first and later ones fill the gaps,
so workers stay busy while little more than one scene's pixels are held.

Dask blames a worker's death on every task that was queued there. So each blamed task is computed again with
the cluster to itself, and only one that kills a worker then is taken to be the cause.

A commit costs much the same for one scene as for many, so commits wait a moment for each other.
"""

import asyncio
import itertools
import queue
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from concurrent.futures import Future as Pending
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakSet

import dask
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker

from wakeflow.config.cluster import ExecutionSettings
from wakeflow.errors import WakeflowError
from wakeflow.pipeline.cluster.pool import WorkerPool
from wakeflow.pipeline.cluster.workers import (
    RunStoppedError,
    Timed,
    Timings,
    UnfitWorkerError,
    given,
    may_pass,
    retried,
    timed,
)

_CLIENT_THREADS = 8
_GATHER_S, _MOST_GATHERED = 1.0, 100
_TICK_S = 0.1
# Enough to keep a thread searching. Dask would otherwise read every open scene at once.
_HELD_PX_PER_THREAD = 24_000_000


@dataclass(eq=False)
class Task:
    """A lazy task of a ``Graph``, or a plain function to call in one of the client's threads."""

    name: str
    work: Any
    is_kept: bool = False
    """The result stays on the cluster, and the routine is sent its future at once."""
    if_fatal: Callable[[Any], Delayed | None] | None = None
    """What to compute instead, if anything, given the key of a task that kills workers."""
    on_done: Callable[[], None] | None = None
    held_px: int = 0
    """The pixels that its inputs bring into the workers' memory."""
    has_parts: bool = False
    """If it is blamed for a worker's death, the routine is sent None, and is to try the parts one by one."""
    gathered_by: Callable[[list[Any]], list[Any]] | None = None
    """Gets ``work`` in a list with that of other such tasks, and gives the result or the error of each.

    A routine that only waits for this is not counted as in flight.
    """


Routine = Generator[list[Task], list[Any], None]


class WorkerKilledError(WakeflowError):
    """A task killed its worker with nothing else running."""


@dataclass(eq=False)
class _Step:
    """The tasks of one yield."""

    routine: Routine
    rank: int
    timings: Timings
    kept: WeakSet[Future] = field(default_factory=WeakSet)
    """Of this yield and the earlier ones."""
    results: list[Any] = field(default_factory=list)
    unfinished: int = 0


@dataclass(eq=False)
class _Try:
    task: Task
    step: _Step
    index: int
    is_alone: bool = False
    future: Future | None = None
    made_s: float = field(default_factory=time.monotonic)


class Dispatcher:
    def __init__(self, client: Client, pool: WorkerPool, settings: ExecutionSettings) -> None:
        self._client = client
        self._pool = pool
        self._settings = settings
        self._numbers = itertools.count()
        self._steps: dict[int, _Step] = {}
        self._unsent: deque[list[_Try]] = deque()
        self._suspects: deque[_Try] = deque()
        self._gathering: list[_Try] = []
        self._gathered: list[_Try] = []
        self._running: dict[Pending[Any], _Try] = {}
        self._finished: queue.SimpleQueue[Pending[Any]] = queue.SimpleQueue()
        self._is_on_trial = False
        self._client_threads = ThreadPoolExecutor(_CLIENT_THREADS, "wakeflow-commit")

    def run(self, routines: Iterator[Callable[[Timings], Routine]]) -> None:
        """Run routines until none is left. Each is given a record that fills with its tasks' times.

        However this ends, no task is left running.
        """
        try:
            while True:
                threads = self._pool.threads()
                room = self._settings.scenes_in_flight or 2 * threads + 2
                room += min(len(self._gathering) + len(self._gathered), _MOST_GATHERED)
                while len(self._steps) < room and (start := next(routines, None)):
                    timings: Timings = {}
                    routine = start(timings)
                    self._resume(_Step(routine, next(self._numbers), timings), partial(next, routine))
                if not self._steps:
                    return
                if threads:
                    self._send(threads)
                self._call_gathered()
                self._take_one_result()
        finally:
            self._stop()

    def _resume(self, last: _Step, advance: Callable[[], list[Task]]) -> None:
        try:
            tasks = advance()
            while not tasks:
                tasks = last.routine.send([])
        except StopIteration:
            self._drop(last)
            self._steps.pop(last.rank, None)
            return
        unfinished = sum(not task.is_kept for task in tasks)
        step = self._steps[last.rank] = replace(last, results=[None] * len(tasks), unfinished=unfinished)
        tries = [_Try(task, step, index) for index, task in enumerate(tasks)]
        for one in tries:
            if one.task.gathered_by:
                self._gathering.append(one)
            elif not isinstance(one.task.work, Delayed):
                call = partial(timed, (one.task.name, -2 - next(self._numbers)), one.task.work)
                self._watch(self._client_threads.submit(_outcome, self._settings, call), one)
        if lazy := [one for one in tries if isinstance(one.task.work, Delayed)]:
            self._unsent.append(lazy)

    def _call_gathered(self) -> None:
        if self._gathered or not (tries := self._gathering):
            return
        # No others can come if no routine is at work.
        is_due = len(tries) >= min(len(self._steps), _MOST_GATHERED)
        if is_due or time.monotonic() > tries[0].made_s + _GATHER_S:
            self._gathering, self._gathered = [], list(tries)
            outcomes: list[Pending[Any]] = [Pending() for _ in tries]
            for pending, one in zip(outcomes, tries, strict=True):
                self._watch(pending, one)
            self._client_threads.submit(_call_together, self._settings, [one.task for one in tries], outcomes)

    def _send(self, threads: int) -> None:
        if self._is_on_trial or self._suspects:
            if any(one.future is not None for one in self._running.values()):
                return
            self._is_on_trial = bool(self._suspects)
            if self._suspects:
                self._try_alone(self._suspects.popleft())
                return
        waiting, self._unsent = sorted(self._unsent, key=lambda tries: tries[0].step.rank), deque()
        for tries in waiting:
            if _held_px(tries) and _held_px(self._running.values()) >= threads * _HELD_PX_PER_THREAD:
                self._unsent.append(tries)
            else:
                self._compute(tries)

    def _try_alone(self, suspect: _Try) -> None:
        # A round trip, after which Dask has been told to forget the blamed tasks and will take them afresh.
        self._client.nthreads()
        for future in list(suspect.step.kept):
            if future.status == "error":
                future.retry()
        work = dask.delayed(given, pure=False)(suspect.task.work)
        self._compute([replace(suspect, task=replace(suspect.task, work=work), is_alone=True)])

    def _compute(self, tries: list[_Try]) -> None:
        step = tries[0].step
        try:
            futures = self._client.compute(
                [one.task.work for one in tries], optimize_graph=False, priority=-step.rank
            )
        except Exception as error:  # for one, a source that cannot be pickled
            self._raise_if_stopped(error)
            self._fail(step, error)
            return
        loop = self._client.loop.asyncio_loop  # type: ignore[union-attr]
        for one, future in zip(tries, futures, strict=True):
            if one.task.is_kept:
                step.kept.add(future)
                step.results[one.index] = future
            else:
                one.future = future
                self._watch(asyncio.run_coroutine_threadsafe(_fetched(future), loop), one)

    def _watch(self, pending: Pending[Any], one: _Try) -> None:
        self._running[pending] = one
        pending.add_done_callback(self._finished.put)

    def _take_one_result(self) -> None:
        try:
            pending = self._finished.get(timeout=_TICK_S)
        except queue.Empty:
            return
        if (one := self._running.pop(pending, None)) is None:
            return
        if one.future is not None:
            one.future.release()
        if one.task.gathered_by:
            self._gathered.remove(one)
        result, error = pending.result()
        if isinstance(error, KilledWorker) and one.task.has_parts:
            result, error = Timed(None, {}), None
        step = one.step
        if error is None:
            step.results[one.index] = result.value
            step.timings.update(result.seconds)
            step.unfinished -= 1
            # A kept input goes with the last task that refers to it.
            one.task.work = None
            if one.task.on_done:
                one.task.on_done()
            if not step.unfinished:
                self._resume(step, partial(step.routine.send, step.results))
            return
        self._raise_if_stopped(error)
        if not isinstance(error, KilledWorker):
            self._fail(step, error)
        elif not one.is_alone:
            self._suspects.append(replace(one, future=None))
        elif one.task.if_fatal and (instead := one.task.if_fatal(error.task)) is not None:
            self._suspects.append(_Try(replace(one.task, work=instead, if_fatal=None), step, one.index))
        else:
            cause = "the work on it killed a worker, by a crash or for lack of memory"
            self._fail(step, WorkerKilledError(cause))

    def _raise_if_stopped(self, error: BaseException) -> None:
        if isinstance(error, UnfitWorkerError):
            raise error
        if self._client.status != "running":
            raise self._pool.scheduler_lost()
        if isinstance(error, CancelledError):
            raise RunStoppedError("the Dask scheduler cancelled the run's tasks")

    def _fail(self, step: _Step, error: BaseException) -> None:
        self._drop(step)
        self._resume(step, partial(step.routine.throw, error))

    def _drop(self, step: _Step) -> None:
        """Fetches are left to end by themselves: cancelling one would cancel those batched with it."""
        dropped = [pending for pending, one in self._running.items() if one.step is step]
        # Tracebacks keep futures alive, and with them pixels on the cluster.
        for future in [*step.kept, *(self._running.pop(pending).future for pending in dropped)]:
            if future is not None:
                future.release()
        self._unsent = deque(tries for tries in self._unsent if tries[0].step is not step)
        self._suspects = deque(one for one in self._suspects if one.step is not step)

    def _stop(self) -> None:
        for step in self._steps.values():
            self._drop(step)
        self._client_threads.shutdown()
        for step in self._steps.values():
            step.routine.close()


def _held_px(tries: Iterable[_Try]) -> int:
    return sum(one.task.held_px for one in tries)


def _outcome(settings: ExecutionSettings, call: Callable[[], Any]) -> tuple[Any, Exception | None]:
    try:
        return retried(settings, call), None
    except Exception as error:
        return None, error


def _call_together(settings: ExecutionSettings, tasks: list[Task], outcomes: list[Pending[Any]]) -> None:
    """Those that fail are tried again together, like any other task."""
    gather, start_s = tasks[0].gathered_by, time.perf_counter()
    assert gather is not None
    results: dict[int, Any] = {}
    waiting = list(range(len(tasks)))

    def call() -> None:
        results.update(zip(waiting, gather([tasks[number].work for number in waiting]), strict=True))
        waiting[:] = [number for number in waiting if may_pass(results[number])]
        if waiting:
            raise results[waiting[0]]

    _, error = _outcome(settings, call)
    share_s = (time.perf_counter() - start_s) / len(tasks)
    for number, (task, outcome) in enumerate(zip(tasks, outcomes, strict=True)):
        result = results.get(number, error)
        is_error = isinstance(result, Exception)
        outcome.set_result((None, result) if is_error else (Timed(result, {(task.name, -1): share_s}), None))


async def _fetched(future: Future) -> tuple[Any, Exception | None]:
    try:
        return await future, None
    except Exception as error:
        return None, error.with_traceback(None)
