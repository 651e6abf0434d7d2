"""Lazy tasks, and what holds for each: the client's version of wakeflow, one thread, timing and retries."""

import itertools
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed
from dask.sizeof import sizeof
from distributed import secede
from threadpoolctl import ThreadpoolController

from wakeflow._version import __version__
from wakeflow.config.cluster import ExecutionSettings
from wakeflow.errors import WakeflowError
from wakeflow.io.storage import StorageTimeoutError

Result = TypeVar("Result")
Timings = dict[tuple[str, int], float]
"""Seconds by task: its name and its number."""

# A silent server has had its two minutes.
_LASTING = (PermissionError, FileNotFoundError, NotADirectoryError, StorageTimeoutError, WakeflowError)
_WAITING = threading.Semaphore(1)


class RunStoppedError(WakeflowError):
    """The cluster or the catalogue's store is gone. What was committed stays."""


class UnfitWorkerError(WakeflowError):
    """Part of the cluster cannot do this run's work."""


def check_version(where: str, version: object, wanted: str = __version__) -> None:
    if version != wanted:
        has = f"has wakeflow {version}" if version else "does not have wakeflow"
        raise UnfitWorkerError(f"{where} {has}, but this run needs {wanted}: install the same version there")


@dataclass(frozen=True)
class Timed:
    """A task's result, with the time that it and the tasks before it took."""

    value: Any
    seconds: Timings

    def __sizeof__(self) -> int:
        return int(sizeof(self.value))


class Graph:
    """Makes the lazy tasks of one scene. Each gives its result as ``Timed``, and takes its inputs so."""

    def __init__(self, settings: ExecutionSettings) -> None:
        self._settings = settings
        self._token = uuid.uuid4().hex
        self._numbers = itertools.count()

    def task(self, stage: str, call: Callable[..., Any], *inputs: Any) -> Delayed:
        """``call`` of the inputs' values. Dask queues and shows the tasks of a stage as a group."""
        number = next(self._numbers)
        # Inside a partial, Dask does not search the arguments for keys and tasks of its own.
        body = partial(_run_task, __version__, self._settings, (stage, number), call)
        return dask.delayed(body, stage)(*inputs, dask_key_name=(f"{stage}-{self._token}", number))


def stage_of(key: Any) -> str:
    """The stage of a task of a ``Graph``."""
    return str(key[0]).partition("-")[0]


def _run_task(
    client_version: str,
    settings: ExecutionSettings,
    label: tuple[str, int],
    call: Callable[..., Any],
    *inputs: Timed,
) -> Timed:
    # A worker that joins late can get work before the client checks it.
    check_version("a worker", __version__, client_version)
    # Dask's own retries would neither wait nor tell a passing error from a lasting one.
    return retried(settings, partial(timed, label, partial(on_one_thread, call), *inputs))


def retried(settings: ExecutionSettings, call: Callable[[], Result]) -> Result:
    """The result of ``call``, which is repeated, with doubling pauses, after an error that may pass."""
    for failures in range(settings.retries):
        try:
            return call()
        except Exception as error:
            if not may_pass(error):
                raise
        time.sleep(settings.retry_wait_s * 2**failures)
    return call()


def may_pass(outcome: object) -> bool:
    """Whether this is an error that is worth another try."""
    return isinstance(outcome, OSError | MemoryError) and not isinstance(outcome, _LASTING)


def timed(label: tuple[str, int], call: Callable[..., Any], *inputs: Timed) -> Timed:
    start_s = time.perf_counter()
    value = call(*(one.value for one in inputs))
    earlier = {key: seconds for one in inputs for key, seconds in one.seconds.items()}
    return Timed(value, earlier | {label: time.perf_counter() - start_s})


def given(value: Result) -> Result:
    """The value itself, for a task that only holds or renames it."""
    return value


@contextmanager
def beside_other_tasks() -> Iterator[None]:
    """Let the worker start its next task while this one waits on a network.

    Only a few tasks at a time may, or a worker would fetch a whole scene before it searched any of it.
    """
    if not _WAITING.acquire(blocking=False):
        yield
        return
    try:
        # Not on a worker, not in Dask's own pool of threads, or already out of it since the last try.
        with suppress(ValueError, AttributeError, KeyError):
            secede()
        yield
    finally:
        _WAITING.release()


def on_one_thread(call: Callable[..., Result], *inputs: Any) -> Result:
    """Call with BLAS and OpenMP held to one thread: Dask already runs a task on each core."""
    with _LIMIT.held():
        return call(*inputs)


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Looking for the pools takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


def _set_threads(pool: Any, threads: int) -> None:
    pool.set_num_threads(threads)
    # Recent threadpoolctl lets only the first thread that set OpenBLAS's limit set it again.
    if hasattr(pool, "clear_controlling_thread"):
        pool.clear_controlling_thread()


class _SharedLimit:
    """The limit is the process's, which may be a user's worker: it is lifted when the last task ends."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._originals: dict[str, tuple[Any, int]] = {}

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self._holders += 1
            for pool in _thread_pools(len(sys.modules)).lib_controllers:
                self._originals.setdefault(pool.filepath, (pool, pool.num_threads))
                _set_threads(pool, 1)
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                while self._originals and not self._holders:
                    _set_threads(*self._originals.popitem()[1])


_LIMIT = _SharedLimit()
