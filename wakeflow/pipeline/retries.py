"""Which errors are worth another try, and after how long."""

import time
from collections.abc import Callable
from typing import TypeVar

from wakeflow.config.cluster import ExecutionSettings
from wakeflow.errors import WakeflowError
from wakeflow.io.storage import StorageTimeoutError

Result = TypeVar("Result")

# A silent server has had its two minutes.
_LASTING = (PermissionError, FileNotFoundError, NotADirectoryError, StorageTimeoutError, WakeflowError)


def retried(settings: ExecutionSettings, call: Callable[[], Result]) -> Result:
    """The result of ``call``, which is repeated, with doubling pauses, after an error that may pass."""
    for failures in range(settings.retries):
        try:
            return call()
        except (OSError, MemoryError) as error:
            if isinstance(error, _LASTING):
                raise
        time.sleep(settings.retry_wait_s * 2**failures)
    return call()
