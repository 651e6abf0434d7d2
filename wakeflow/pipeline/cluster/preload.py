"""Imported only by the fork server: what every worker would otherwise do before its first task."""

import ctypes
import gc
from contextlib import suppress

from wakeflow.pipeline.cluster.fork_server import WORKER_ENVIRONMENT

# glibc read its variables when the client started, before they were set. These are their numbers in malloc.h.
_MALLOC_OPTIONS = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_MMAP_THRESHOLD_": -3, "MALLOC_ARENA_MAX": -8}

with suppress(AttributeError):  # another C library
    for name, number in _MALLOC_OPTIONS.items():
        ctypes.CDLL(None).mallopt(number, int(WORKER_ENVIRONMENT[name]))

# Imports make no garbage worth looking for, now or in a worker.
gc.disable()
try:
    import numpy as np

    import wakeflow.pipeline.run
    import wakeflow.wakes.filters

    # The first kernel that is loaded starts numba's compiler, which takes longer than loading all the others.
    wakeflow.wakes.filters.blur(np.zeros((2, 2), np.float32), 1.0)
finally:
    gc.freeze()
    # Python's own, in place of the client's: garbage on a worker can hold pixels.
    gc.set_threshold(700)
    gc.enable()
