"""How numba kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# All of fast-math except the flags that assume away NaN, which marks no data.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use: single-threaded, without the GIL, and cached on disk where possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package folder nor the user's cache is writable
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For part of a kernel's inner loop, which could not run on vectors around a call."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
