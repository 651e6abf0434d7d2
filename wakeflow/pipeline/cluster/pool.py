"""Keep track of a cluster's workers, and check each one before it is counted on."""

import logging
import os
import threading
import time
from pkgutil import resolve_name
from types import TracebackType
from typing import Self

from distributed import Client

from wakeflow.errors import redact
from wakeflow.pipeline.cluster.workers import RunStoppedError, UnfitWorkerError, check_version

# Probes are functions of the standard library, which unpickle where wakeflow is missing.
_VERSION = "wakeflow:__version__"
_STAGES = "wakeflow.pipeline.stages:__name__"
_POLL_S = 1
_NOTICE_AFTER_S = 15

_log = logging.getLogger("wakeflow")


class WorkerPool:
    """Polls in the background, because a dead scheduler or worker takes long to not answer."""

    def __init__(self, client: Client, shared_folder: str | None, worker_wait_s: float) -> None:
        self._client = client
        self._shared_folder = shared_folder
        self._worker_wait_s = worker_wait_s
        self._fit: set[str] = set()
        self._threads = 0
        self._error: Exception | None = None
        self._last_worked_s = time.monotonic()
        self._noticed = False
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        try:
            version = self._client.run_on_scheduler(resolve_name, _VERSION)
        except ImportError:
            version = None
        check_version("the Dask scheduler", version)
        self._poll()
        # An adaptive cluster starts its first worker only for a waiting task.
        self._wake_up = None if self._threads else self._client.submit(os.getpid, pure=False)
        threading.Thread(target=self._keep_polling, name="wakeflow-workers", daemon=True).start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._closed.set()
        self._wake_up = None

    def threads(self) -> int:
        """The threads of the workers that are fit for work. Raises if the run cannot go on."""
        if self._error is not None:
            raise self._error
        if self._client.status != "running":
            raise self.scheduler_lost()
        if self._threads:
            self._last_worked_s = time.monotonic()
        waited_s = time.monotonic() - self._last_worked_s
        if waited_s > self._worker_wait_s:
            raise RunStoppedError(f"the cluster had no worker for {waited_s:.0f} s (execution.worker_wait_s)")
        if waited_s > _NOTICE_AFTER_S and not self._noticed:
            _log.warning("waiting for a Dask worker")
        self._noticed = waited_s > _NOTICE_AFTER_S
        return self._threads

    @staticmethod
    def scheduler_lost() -> RunStoppedError:
        return RunStoppedError("lost the connection to the Dask scheduler")

    def _keep_polling(self) -> None:
        while not self._closed.wait(_POLL_S):
            try:
                self._poll()
            except UnfitWorkerError as error:
                self._error = error
            except Exception as error:  # a lost scheduler shows in the client's status
                _log.debug("cannot list the workers: %s", redact(error))

    def _poll(self) -> None:
        threads = self._client.nthreads()
        self._fit &= set(threads)
        if new := sorted(set(threads) - self._fit):
            self._fit |= self._checked(new)
        self._threads = sum(threads[address] for address in self._fit)

    def _checked(self, addresses: list[str]) -> set[str]:
        """Those that answered. Importing the stages here also lets all workers do so at the same time."""
        for address, version in self._ask(addresses, resolve_name, _VERSION).items():
            check_version(f"the worker at {address}", None if isinstance(version, Exception) else version)
        if self._shared_folder:
            for address, is_there in self._ask(addresses, os.path.isdir, self._shared_folder).items():
                if not is_there:
                    raise UnfitWorkerError(
                        f"the worker at {address} does not see {self._shared_folder}: "
                        "put the catalogue on a shared disk, or give it as a URL"
                    )
        answers = self._ask(addresses, resolve_name, _STAGES)
        for address, answer in answers.items():
            if isinstance(answer, Exception):
                raise UnfitWorkerError(f"the worker at {address} cannot import wakeflow: {answer}")
        return set(answers)

    def _ask(self, addresses: list[str], function: object, argument: str) -> dict[str, object]:
        answers = self._client.run(function, argument, workers=addresses, on_error="return")
        return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}
