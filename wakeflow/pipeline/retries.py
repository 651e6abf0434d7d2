"""Which errors are worth another try, and after how long."""

import time
from collections.abc import Callable
from typing import TypeVar

from wakeflow.config.cluster import ExecutionSettings
from wakeflow.errors import WakeflowError

Result = TypeVar("Result")

_LASTING = (PermissionError, FileNotFoundError, NotADirectoryError, WakeflowError)


def pause_s(error: BaseException, earlier_failures: int, settings: ExecutionSettings) -> float | None:
    """The wait before the next try; None if there is to be none."""
    is_transient = isinstance(error, OSError | MemoryError) and not isinstance(error, _LASTING)
    if is_transient and earlier_failures < settings.retries:
        return float(settings.retry_wait_s * 2**earlier_failures)
    return None


def retried(settings: ExecutionSettings, call: Callable[[], Result]) -> Result:
    """For the steps before and after the scenes, when nothing else is waiting."""
    failures = 0
    while True:
        try:
            return call()
        except OSError as error:
            if (wait_s := pause_s(error, failures, settings)) is None:
                raise
        time.sleep(wait_s)
        failures += 1
