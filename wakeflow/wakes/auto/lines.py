"""Sums along half-lines, and ridge-shaped atoms: the half-line Radon transform and its synthesis.

Everything is in tile pixels. Directions are radians clockwise from up.
"""

import math

import numpy as np

from wakeflow.compiled import kernel

SURROUND = 2.5
"""A ridge is a Gaussian across the line, minus one this many times wider."""
_FIXED_BITS = 16
_FIXED_ONE = 1 << _FIXED_BITS


def unit(direction: float) -> np.ndarray:
    """The (row, col) step of length one."""
    return np.array([-math.cos(direction), math.sin(direction)])


def wrap(angle: np.ndarray | float) -> np.ndarray:
    """An angle brought into [-pi, pi)."""
    return (np.asarray(angle) + np.pi) % (2 * np.pi) - np.pi


@kernel
def half_line_sums(
    image: np.ndarray,
    sea: np.ndarray,
    apexes: np.ndarray,
    directions: np.ndarray,
    ends: np.ndarray,
    step: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The image's integral, and the length of sea, from each apex to each end: (end, apex, direction)."""
    size = image.shape[0]
    values, wet = image.ravel(), sea.ravel()
    sums = np.zeros((len(ends), len(apexes), len(directions)), np.float32)
    lengths = np.zeros_like(sums)
    for d in range(len(directions)):
        # Fixed-point positions, and a count of the steps that stay inside, leave the inner loop no branch.
        down = round(-math.cos(directions[d]) * step * _FIXED_ONE)
        right = round(math.sin(directions[d]) * step * _FIXED_ONE)
        for a in range(len(apexes)):
            row = round((apexes[a, 0] + 0.5) * _FIXED_ONE) + down // 2
            col = round((apexes[a, 1] + 0.5) * _FIXED_ONE) + right // 2
            inside = min(_steps_inside(row, down, size), _steps_inside(col, right, size))
            total, count, taken = np.float32(0), 0, 0
            for e in range(len(ends)):
                stop = min(math.ceil(ends[e] / step), inside)
                for _ in range(taken, stop):
                    pixel = np.uint64((row >> _FIXED_BITS) * size + (col >> _FIXED_BITS))
                    total += values[pixel]
                    count += wet[pixel]
                    row += down
                    col += right
                taken = stop
                sums[e, a, d] = total * step
                lengths[e, a, d] = count * step
    return sums, lengths


@kernel
def _steps_inside(position: int, step: int, size: int) -> int:
    last = size * _FIXED_ONE - 1
    if not 0 <= position <= last:
        return 0
    room = last - position if step > 0 else position
    return int(room / (abs(step) + 1e-3)) + 1


def ridge_energy(width: float) -> float:
    """The integral of a ridge's squared profile."""
    cross = 2 * math.sqrt(2 / (1 + SURROUND**2))
    return (1 + 1 / SURROUND - cross) / (2 * math.sqrt(math.pi) * width)


def draw_ridge(
    canvas: np.ndarray, apex: np.ndarray, direction: float, start: float, end: float, width: float
) -> None:
    """Add the ridge that runs from ``start`` to ``end`` along a line."""
    reach = 3 * SURROUND * width
    across = np.linspace(0, reach / width, 128)
    profile = np.exp(-(across**2) / 2) - np.exp(-((across / SURROUND) ** 2) / 2) / SURROUND
    _draw_profile(canvas, apex[0], apex[1], direction, float(start), float(end), profile / width, reach)


@kernel
def _draw_profile(
    canvas: np.ndarray,
    row: float,
    col: float,
    direction: float,
    start: float,
    end: float,
    profile: np.ndarray,
    reach: float,
) -> None:
    down, right = -math.cos(direction), math.sin(direction)
    top = row + min(start * down, end * down) - reach * abs(right)
    bottom = row + max(start * down, end * down) + reach * abs(right)
    left = col + min(start * right, end * right) - reach * abs(down)
    far = col + max(start * right, end * right) + reach * abs(down)
    scale = (len(profile) - 1) / reach
    for i in range(max(int(top), 0), min(int(bottom) + 2, canvas.shape[0])):
        for j in range(max(int(left), 0), min(int(far) + 2, canvas.shape[1])):
            across = abs((i - row) * right - (j - col) * down)
            if across < reach and start <= (i - row) * down + (j - col) * right < end:
                canvas[i, j] += profile[int(across * scale + 0.5)]


def strip(
    shape: tuple[int, ...], apex: np.ndarray, direction: float, start: float, end: float, half_width: float
) -> np.ndarray:
    """True within ``half_width`` of a stretch of a line."""
    canvas = np.zeros(shape, np.float32)
    end = min(end, 2.0 * shape[0])
    _draw_profile(canvas, apex[0], apex[1], direction, float(start), float(end), np.ones(2), half_width)
    return canvas > 0
