"""Temporary files that all of a machine's workers share: each is made once, and removed when done with."""

import hashlib
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.util import Finalize
from pathlib import Path
from typing import IO

import locket
import numpy as np

from wakeflow.io.ranges import read_local_ranges

# Beyond this the least recently used files go, unless they are still being read.
KEPT_BYTES = 4 << 30
_IN_USE_S = 60
_ABANDONED_S = 3600


def read_spooled(
    key: str, write: Callable[[IO[bytes]], None], starts: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Byte ranges of the file for ``key``, which ``write`` fills unless some process here already has."""
    try:
        return read_local_ranges(str(_spooled(key, write)), starts, lengths)
    except FileNotFoundError:  # the process that made it has just ended
        return read_local_ranges(str(_spooled(key, write)), starts, lengths)


def _spooled(key: str, write: Callable[[IO[bytes]], None]) -> Path:
    folder = _folder()
    name = hashlib.sha256(key.encode()).hexdigest()[:32]
    path, partial = folder / f"{name}.data", folder / f"{name}.partial"
    with suppress(FileNotFoundError):
        os.utime(path)
        return path
    # The locks are few and stay for ever, because removing one that is waited on would let two writers in.
    with locket.lock_file(str(folder / f"{name[:2]}.lock")):
        if not path.exists():
            _sweep(folder)
            try:
                with partial.open("wb") as file:
                    write(file)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
            # Unlike atexit, this also runs in worker processes.
            Finalize(None, _remove, args=(path,), exitpriority=0)
    return path


def _folder() -> Path:
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir()) / f"wakeflow-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != user:
        raise PermissionError(f"{folder} belongs to another user; set TMPDIR to a folder of your own")
    return folder


def _sweep(folder: Path) -> None:
    files = []
    for path in (*folder.glob("*.data"), *folder.glob("*.partial")):
        with suppress(FileNotFoundError):
            status = path.stat()
            files.append((time.time() - status.st_mtime, status.st_size, path))
    total = 0
    for idle_s, size, path in sorted(files):
        total += size
        if idle_s > _ABANDONED_S or (total > KEPT_BYTES and idle_s > _IN_USE_S and path.suffix == ".data"):
            _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
