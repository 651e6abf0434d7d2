"""The embedded cluster: worker processes on this machine, listening on loopback only."""

import atexit
import gc
import logging
import multiprocessing.spawn
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import LocalCluster, Worker
from distributed.system import MEMORY_LIMIT

from wakeflow.config.cluster import ClusterSettings
from wakeflow.errors import WakeflowError
from wakeflow.pipeline.cluster import fork_server

_log = logging.getLogger(__name__)

# Dask already runs a task on each core.
THREAD_LIMITS = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "GDAL_NUM_THREADS"),
    "1",
)
_BYTES_PER_WORKER = 2e9


@contextmanager
def local_cluster(settings: ClusterSettings) -> Iterator[LocalCluster]:
    if settings.dashboard and find_spec("bokeh") is None:
        raise WakeflowError("cluster.dashboard needs: pip install 'wakeflow[notebooks]'")
    workers = settings.workers or (1 if settings.max_workers else _workers_that_fit(settings))
    share_bytes = MEMORY_LIMIT // (settings.max_workers or workers)
    config = {
        # Dask sets these in this process too. Numba's limit is not among them: Numba raises if it changes.
        "distributed.nanny.pre-spawn-environ": fork_server.WORKER_ENVIRONMENT,
        "distributed.worker.multiprocessing-method": fork_server.start_method(),
        # The pipeline finds the task that kills workers itself, and should hear of it soon.
        "distributed.scheduler.allowed-failures": 1,
        "distributed.scheduler.work-stealing-interval": "100ms",
        # Sampling stacks costs CPU, and only the dashboard shows the result.
        "distributed.worker.profile.enabled": settings.dashboard,
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    if not settings.dashboard:
        config["distributed.scheduler.http.routes"] = config["distributed.worker.http.routes"] = []
        config["distributed.admin.system-monitor.interval"] = "5s"
        config["distributed.admin.tick.interval"] = "500ms"
    with _environment_restored(), _main_script_not_rerun(), _dask_quiet(), dask.config.set(config):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port 8787 is already in use")
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=settings.threads_per_worker,
                memory_limit=int(settings.memory_gb * 1e9) if settings.memory_gb else share_bytes,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:8787" if settings.dashboard else "127.0.0.1:0",
                scheduler_kwargs={"dashboard": settings.dashboard},
                silence_logs=logging.CRITICAL,
                env=THREAD_LIMITS,
                preload=[__name__],
            )
        with cluster:
            if settings.dashboard:
                _log.warning("Dask dashboard: %s", cluster.dashboard_link)
            yield cluster


def dask_setup(worker: Worker) -> None:
    """Run by each worker as it starts. Ctrl-C reaches the whole process group, but is for the client."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The client waits for its workers to exit, and collecting their garbage first would only delay that.
    atexit.register(gc.freeze)


def _workers_that_fit(settings: ClusterSettings) -> int:
    bytes_each = settings.memory_gb * 1e9 if settings.memory_gb else _BYTES_PER_WORKER
    return max(1, min(CPU_COUNT // settings.threads_per_worker, int(MEMORY_LIMIT // bytes_each)))


@contextmanager
def _dask_quiet() -> Iterator[None]:
    """Failures reach the user in the run's summary. Dask's own switch misses the root logger's handlers."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask passes variables to workers by setting them in the caller's process, and leaves them there."""
    before = {name: os.environ.get(name) for name in (*fork_server.WORKER_ENVIRONMENT, "PYTHONHASHSEED")}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _main_script_not_rerun() -> Iterator[None]:
    """A spawned process imports its parent's script, which would start a second run if it has no guard.

    Workers do not need the script: Dask sends what it defines by value. Nothing public serves, since
    multiprocessing has no switch for this, and forking is unsafe beside threads. The change lasts as long as
    the cluster, because workers that die are spawned again. A test runs a script without a guard.
    """
    original = multiprocessing.spawn.get_preparation_data

    def without_main(name: str) -> dict[str, Any]:
        data = original(name)
        if name.startswith("Dask Worker"):
            return {key: value for key, value in data.items() if not key.startswith("init_main_from")}
        return data

    multiprocessing.spawn.get_preparation_data = without_main
    try:
        yield
    finally:
        multiprocessing.spawn.get_preparation_data = original
