"""A head start for a command's local workers.

A spawned worker spends seconds on the imports that the client has just finished. A fork server makes them
once, while the client makes its own; each worker is then a fork of it, ready at once. This module imports
only the standard library, so that it can act first.
"""

import atexit
import gc
import os
import signal
import sys
from multiprocessing import forkserver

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

_is_started = False


def start() -> None:
    """Only for a process that is the command itself: the server and the environment stay for its lifetime."""
    global _is_started
    # macOS and Windows cannot fork safely. With Dask already imported, the process is someone else's.
    if sys.platform != "linux" or "distributed" in sys.modules:
        return
    # Looking for garbage among the imports, while they are made and again at exit, takes most of a second.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    os.environ.update(WORKER_ENVIRONMENT)
    forkserver.set_forkserver_preload([f"{__package__}.preload"])
    # Inherited, so that an early Ctrl-C prints no traceback from the server.
    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        forkserver.ensure_running()
        _is_started = True
    except OSError:  # for one, a temporary folder whose path is too long for a socket
        pass
    finally:
        signal.signal(signal.SIGINT, on_interrupt)


def start_method() -> str:
    """How a local cluster is to start its workers."""
    return "forkserver" if _is_started else "spawn"
