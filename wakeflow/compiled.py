"""How numba kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# All of fast-math except the flags that assume away NaN, which marks no data.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use: single-threaded, without the GIL, and cached on disk where possible."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package folder nor the user's cache is writable
        return numba.njit(**options)(function)
