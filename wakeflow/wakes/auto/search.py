"""The half-line Radon transform, from every apex that the ship's wake could have, and its peaks.

The tile is turned so that the ship's azimuth line runs along memory. The sums from all apexes in one
direction are then sums of whole shifted rows, which the processor adds many at a time.
"""

import math
from dataclasses import dataclass

import numpy as np

from wakeflow.backscatter import multilook
from wakeflow.compiled import kernel
from wakeflow.wakes.auto.contrast import Contrast
from wakeflow.wakes.auto.frame import Frame, unit
from wakeflow.wakes.filters import blur, median

# A ridge is a Gaussian across the line, minus one this many times wider.
_SURROUND = 2.5
# The integral of its square, at a width of one.
_RIDGE_ENERGY = (1 + 1 / _SURROUND - 2 * math.sqrt(2 / (1 + _SURROUND**2))) / (2 * math.sqrt(math.pi))
# Ridge width, number of directions, and lengths. Each width is searched on a grid of that step.
_SCALES = ((1, 360, (24, 40, 64, 100, 160)), (2, 240, (24, 40, 64, 100, 160)), (4, 120, (40, 64, 100, 160)))
_LEAST_Z = 2.5
_CANDIDATES = 16
_PEAKS_PER_SCALE = 48
# One strong line has many peaks, which must not crowd out a faint wake.
_MOST_ALIKE, _ALIKE_TURN, _ALIKE_PX = 3, math.radians(8), 14.0
_NEAR_AZIMUTH = math.radians(30)
_AXES = np.linspace(0, np.pi, 37)
_CONTROL_PX = 56
_CLIP_SIGMAS, _CLIPPED_VARIANCE = 2.5, 0.9775


@dataclass(frozen=True)
class Candidate:
    """A half-line that stands out among its neighbours in the search."""

    apex: np.ndarray
    offset: float
    """Of the apex from the ship, along azimuth."""
    direction: float
    length: float
    width: float
    z: float
    """The line's sum in sigmas of clutter; negative if it is dark."""
    evidence: float
    """z² / 2, less the log of how many such lines were tried."""


@dataclass(frozen=True)
class Scale:
    """The search at one ridge width."""

    width: int
    offsets: np.ndarray
    z: np.ndarray
    """(direction, offset), at each half-line's best length. Directions fill the circle from azimuth."""
    clutter: np.ndarray
    """The spread of a line's sum per root length, for axes that fill half a circle from up."""
    peaks: np.ndarray
    """A row of ``Candidate``'s fields for each."""

    def clutter_at(self, direction: np.ndarray | float) -> np.ndarray:
        return _by_axis(self.clutter, direction)

    def white_noise(self, direction: np.ndarray) -> np.ndarray:
        """The noise per tile pixel that, were it white, would give lines this much clutter."""
        return self.clutter_at(direction) * self.width / math.sqrt(_RIDGE_ENERGY)


def search(images: Contrast, frame: Frame) -> list[Scale]:
    """Sum bright and dark ridges of three widths along every half-line."""
    scales = []
    even, wet, step = images.even, images.sea.astype(np.float32), 1
    for width, count, lengths in _SCALES:
        even, wet, step = multilook(even, width // step), multilook(wet, width // step), width
        band = (blur(even, 1.0) - blur(even, _SURROUND)) * wet
        scales.append(_search_scale(band, wet, frame, width, count, np.array(lengths) // width))
    return scales


def candidates(scales: list[Scale]) -> list[Candidate]:
    """The best peaks of all widths, best first."""
    peaks = np.vstack([scale.peaks for scale in scales])
    peaks = peaks[np.argsort(-peaks[:, -1], kind="stable")]
    chosen = peaks[_varied(peaks[:, 0], peaks[:, 1], peaks[:, 3])]
    return [Candidate(peak[:2], *peak[2:].tolist()) for peak in chosen]


@kernel
def _varied(rows: np.ndarray, cols: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The first lines, leaving out each that enough earlier ones are like."""
    down, right = -np.cos(directions), np.sin(directions)
    rows, cols = rows + 40 * down, cols + 40 * right
    chosen, count = np.empty(_CANDIDATES, np.int64), 0
    for n in range(len(rows)):
        crowd = 0
        for m in chosen[:count]:
            beside = (rows[m] - rows[n]) * right[n] - (cols[m] - cols[n]) * down[n]
            crowd += (
                down[m] * down[n] + right[m] * right[n] > math.cos(_ALIKE_TURN) and abs(beside) < _ALIKE_PX
            )
        if crowd < _MOST_ALIKE and count < _CANDIDATES:
            chosen[count] = n
            count += 1
    return chosen[:count]


def _search_scale(
    band: np.ndarray, wet: np.ndarray, frame: Frame, width: int, count: int, lengths: np.ndarray
) -> Scale:
    clutter = _clutter(band, wet, max(_CONTROL_PX // width, 20))
    centre = (frame.ship - (width - 1) / 2) / width
    # A streak no longer than the hull is the hull's own smear.
    shortest = max(10 + 4 * width, 0.7 * frame.hull_radius) / width
    trials = np.log(lengths / width, dtype=np.float32)

    def along_line(axis: float, reach: float, turns: np.ndarray) -> tuple[np.ndarray, ...]:
        half = int(reach / width)
        steps = np.arange(-half, half + 1) * float(width)
        offsets = steps if axis == frame.azimuth else np.zeros_like(steps)
        directions = frame.azimuth + turns
        grid = _turned(band, wet, centre, axis, lengths[-1] + 1, half)
        sigma = _by_axis(clutter, directions)
        z, evidence, best = _best_lengths(grid, directions - axis, sigma, lengths, trials, shortest)
        evidence += frame.log_prior(offsets, directions[:, None])
        found = _peaks(evidence, z)
        found = found[np.argsort(-evidence.ravel()[found], kind="stable")[:_PEAKS_PER_SCALE]]
        ways, starts = np.divmod(found, len(steps))
        apexes = frame.ship + np.outer(steps[starts], unit(axis))
        columns = (offsets[starts], directions[ways] % (2 * np.pi), lengths[best[ways, starts]] * width)
        rows = np.column_stack(
            [apexes, *columns, np.full(len(found), width), z[ways, starts], evidence[ways, starts]]
        )
        return offsets, z, rows

    turns = np.arange(count) * (2 * np.pi / count)
    offsets, z, peaks = along_line(frame.azimuth, frame.max_offset, turns)
    # A wake along azimuth never crosses the azimuth line, so the ship's own width must be searched too.
    near_azimuth = turns[np.abs(np.sin(turns)) < math.sin(_NEAR_AZIMUTH)]
    _, _, beside = along_line(frame.azimuth + np.pi / 2, min(0.5 * frame.hull_across + 2, 10), near_azimuth)
    return Scale(
        width, offsets, z, clutter, np.vstack([peaks, beside[(beside[:, :2] != frame.ship).any(axis=1)]])
    )


@kernel
def _turned(
    band: np.ndarray, wet: np.ndarray, centre: np.ndarray, axis: float, reach: int, half: int
) -> np.ndarray:
    """Both images at centre + u (clockwise of the axis) + v (along it), as [image, u, v]."""
    grid = np.zeros((2, 2 * reach + 1, 2 * (reach + half) + 1), np.float32)
    down, right, size = -math.cos(axis), math.sin(axis), len(band)
    for u in range(grid.shape[1]):
        # The extra hundredth keeps a centre halfway between pixels from rounding either way by turns.
        row = centre[0] + 0.51 + (u - reach) * right - (reach + half) * down
        col = centre[1] + 0.51 - (u - reach) * down - (reach + half) * right
        for v in range(grid.shape[2]):
            i, j = row + v * down, col + v * right
            if 0 <= i < size and 0 <= j < size:
                grid[0, u, v], grid[1, u, v] = band[int(i), int(j)], wet[int(i), int(j)]
    return grid


@kernel
def _best_lengths(
    grid: np.ndarray,
    turns: np.ndarray,
    sigma: np.ndarray,
    lengths: np.ndarray,
    trials: np.ndarray,
    shortest: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over (turn, apex): z = sum / (sigma √sea), z² / 2 - trials, and the length at which that is largest."""
    reach = grid.shape[1] // 2
    count = grid.shape[2] - 2 * reach
    z, best = np.zeros((len(turns), count), np.float32), np.zeros((len(turns), count), np.int32)
    evidence = np.full((len(turns), count), -1e9, np.float32)
    total, sea = np.zeros(count, np.float32), np.zeros(count, np.float32)
    values, wet, stride = grid[0].ravel(), grid[1].ravel(), grid.shape[2]
    for d in range(len(turns)):
        across, along, gain = math.sin(turns[d]), math.cos(turns[d]), np.float32(1 / sigma[d])
        total[:], sea[:] = 0, 0
        for n in range(len(lengths)):
            for t in range(lengths[n - 1] if n else 0, lengths[n]):
                u, v = int(reach + 0.5 + (t + 0.5) * across), int(reach + 0.5 + (t + 0.5) * along)
                first = np.uint64(u * stride + v)
                for a in range(np.uint64(count)):
                    total[a] += values[first + a]
                    sea[a] += wet[first + a]
            z_row, evidence_row, best_row, cost = z[d], evidence[d], best[d], trials[n]
            # Choices in place of branches let this loop run on vectors too.
            for a in range(np.uint64(count)):
                value = gain * total[a] / np.sqrt(sea[a] + np.float32(1e-3))
                gained = np.float32(0.5) * value * value - cost
                is_better = (sea[a] >= np.float32(shortest)) & (gained > evidence_row[a])
                z_row[a] = value if is_better else z_row[a]
                best_row[a] = np.int32(n) if is_better else best_row[a]
                evidence_row[a] = gained if is_better else evidence_row[a]
    return z, evidence, best


@kernel
def _peaks(evidence: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The flat indices of what no line of the same sign beats within two directions and one apex."""
    ways, starts = evidence.shape
    is_peak = np.abs(z) >= _LEAST_Z
    for d in range(ways):
        for a in np.flatnonzero(is_peak[d]):
            for turn in range(-2, 3):
                e = (d + turn) % ways
                for b in range(max(int(a) - 1, 0), min(int(a) + 2, starts)):
                    if evidence[e, b] > evidence[d, a] and z[e, b] * z[d, a] > 0:
                        is_peak[d, a] = False
    return np.flatnonzero(is_peak)


def _by_axis(values: np.ndarray, direction: np.ndarray | float) -> np.ndarray:
    return np.interp(direction % np.pi, _AXES, np.concatenate([values, values[:1]]))


def _clutter(band: np.ndarray, wet: np.ndarray, length: int) -> np.ndarray:
    """Swell and wind streaks raise the clutter along their own axis. Clipping keeps a wake from doing so."""
    axes = _AXES[:-1]
    steep = np.abs(np.cos(axes)) >= np.abs(np.sin(axes))
    down = _control_squares(band, wet, -np.tan(axes[steep]), length)
    squares = np.empty((len(axes), down.shape[1]), np.float32)
    squares[steep] = down
    squares[~steep] = _control_squares(band.T.copy(), wet.T.copy(), -1 / np.tan(axes[~steep]), length)
    usable = squares > 0
    if usable.sum() < 20 * len(axes):
        return np.full(len(axes), max(2 * math.sqrt(float((band**2).sum()) / max(wet.sum(), 1)), 1e-6))

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.convolve(np.concatenate([values[-1:], values, values[:1]]), (1, 2, 1), "valid")

    counts = usable.sum(axis=1)
    variance = np.full(len(axes), 2.2 * median(squares[usable]))
    for _ in range(2):
        limit = (_CLIP_SIGMAS**2 * variance).astype(np.float32)
        energy = np.minimum(squares, limit[:, None]).sum(axis=1) / _CLIPPED_VARIANCE
        variance = np.maximum(pooled(energy) / np.maximum(pooled(counts), 1), energy.sum() / counts.sum())
    return np.sqrt(np.maximum(variance, 1e-12))


@kernel
def _control_squares(band: np.ndarray, wet: np.ndarray, slopes: np.ndarray, length: int) -> np.ndarray:
    """sum² / sea for lines that run down ``length`` rows at each slope; 0 where most of a line is not sea."""
    size = len(band)
    blocks = max(round(size / length), 1)
    squares = np.zeros((len(slopes), blocks, size), np.float32)
    total, sea = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for d in range(len(slopes)):
        stretch = math.hypot(1, slopes[d])
        for block in range(blocks):
            first, last = block * size // blocks, (block + 1) * size // blocks
            total[:], sea[:] = 0, 0
            for i in range(first, last):
                shift = round((i - (first + last) / 2) * slopes[d])
                start, source = np.uint64(max(-shift, 0)), np.uint64(max(shift, 0))
                for j in range(np.uint64(max(size - abs(shift), 0))):
                    total[start + j] += band[i, source + j]
                    sea[start + j] += wet[i, source + j]
            for k in range(size):
                if sea[k] > 0.6 * (last - first):
                    squares[d, block, k] = stretch * total[k] ** 2 / sea[k]
    return squares.reshape(len(slopes), -1)
