"""A head start for a command's local workers.

A spawned worker spends seconds on the imports that the client has just finished. So the client makes them
before it has any thread, and forks multiprocessing's fork server, of which each worker is a fork in turn.
This module imports only the standard library, so that it can act first.
"""

import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from multiprocessing import forkserver, util

WORKER_ENVIRONMENT = {
    # Dask's default has glibc hand back every array over 64 kB, so each temporary is paged in afresh.
    "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20),
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    # Each thread's arena would keep that much for itself.
    "MALLOC_ARENA_MAX": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}
"""What must be set before a worker's Python starts."""

_is_prepared = _is_started = False


def prepare() -> None:
    """Before numpy is imported, and only in a process that is the command itself: nothing here is undone."""
    global _is_prepared
    # macOS and Windows cannot fork safely. With Dask already imported, the process is someone else's.
    if sys.platform == "linux" and "distributed" not in sys.modules:
        # Looking for garbage among the imports, then and again at exit, takes most of a second.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
        os.environ.update(WORKER_ENVIRONMENT)
        _is_prepared = True


def start(*modules: str) -> None:
    """Import the pipeline and these modules, and start the server, if ``prepare`` has had its effect."""
    global _is_started
    if not _is_prepared or _is_started:
        return
    gc.disable()
    try:
        for name in ("wakeflow.pipeline.run", *modules):
            import_module(name)
    finally:
        gc.freeze()
        gc.enable()
    forkserver.set_forkserver_preload([f"{__package__}.preload"])
    # Inherited, so that an early Ctrl-C prints no traceback from the server.
    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Nothing public starts the server as a fork. One that dies is started again in the usual way.
    spawn = util.spawnv_passfds
    util.spawnv_passfds = partial(_fork_if_server, spawn)
    try:
        forkserver.ensure_running()
        _is_started = True
    except OSError:  # for one, a temporary folder whose path is too long for a socket
        pass
    finally:
        util.spawnv_passfds = spawn
        signal.signal(signal.SIGINT, on_interrupt)


def start_method() -> str:
    """How a local cluster is to start its workers."""
    return "forkserver" if _is_started else "spawn"


def _fork_if_server(
    spawn: Callable[..., int], python: bytes, words: Sequence[str], passed: Sequence[int]
) -> int:
    """Run the server's ``python -c`` in a fork of this process, and return its id. Spawn anything else."""
    if words[-2] != "-c" or "multiprocessing.forkserver" not in words[-1] or threading.active_count() > 1:
        return spawn(python, words, passed)
    passed_files = [os.fstat(descriptor) for descriptor in passed]
    descriptors = set(map(int, os.listdir("/proc/self/fd"))) - set(passed)  # noqa: PTH208
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    # The one other thread is that of Arrow's allocator, which prepares for forks itself.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        process_id = os.fork()
    if process_id:
        return process_id
    try:
        # The server ends when the other ends of its pipes are closed, so it must not hold them itself.
        for descriptor in descriptors:
            with suppress(OSError):
                if any(os.path.samestat(os.fstat(descriptor), file) for file in passed_files):
                    os.close(descriptor)
        exec(words[-1], {})
    finally:
        os._exit(0)
