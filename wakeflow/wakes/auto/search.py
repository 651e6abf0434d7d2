"""The half-line Radon transform, from every apex that the ship's wake could have, and its peaks.

The tile is turned so that the ship's azimuth line runs along memory. The sums from all apexes in one
direction are then sums of whole shifted rows, which the processor adds many at a time. A pixel's contrast and
its share of sea are packed into one integer, so that one addition sums both.
"""

import math
from dataclasses import dataclass

import numpy as np

from wakeflow import simd
from wakeflow.compiled import inlined, kernel
from wakeflow.wakes.auto.contrast import Contrast
from wakeflow.wakes.auto.frame import UNPHYSICAL_LOG_PRIOR, Frame
from wakeflow.wakes.filters import averaged, blur, median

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
_IS_STEEP = np.abs(np.cos(_AXES)) >= np.abs(np.sin(_AXES))
_CONTROL_PX = 56
_CLIP_SIGMAS, _CLIPPED_VARIANCE = 2.5, 0.9775
# The low bits count the tile pixels of sea, of which a line has at most 640. The rest hold sums up to 1,024,
# and 160 pixels of band-passed contrast stay under that, as contrast is clipped at 4.
_SEA_BITS, _CONTRAST_STEPS = 10, 2048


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
        even, wet, step = averaged(even, width // step), averaged(wet, width // step), width
        band = _packed(blur(even, 1.0), blur(even, _SURROUND), wet, width)
        scales.append(_search_scale(band, frame, width, count, np.array(lengths) // width))
    return scales


@kernel
def _packed(core: np.ndarray, surround: np.ndarray, wet: np.ndarray, width: int) -> np.ndarray:
    """(core - surround) × wet in the high bits, and the tile pixels of sea in the low ones."""
    band, steps, area = np.empty(wet.shape, np.int32), np.float32(_CONTRAST_STEPS), np.float32(width**2)
    for i in range(len(wet)):
        for j in range(len(wet)):
            value = np.floor((core[i, j] - surround[i, j]) * wet[i, j] * steps + np.float32(0.5))
            band[i, j] = (np.int32(value) << _SEA_BITS) + np.int32(wet[i, j] * area + np.float32(0.5))
    return band


@inlined
def _unpacked(packed: np.int32, per_area: np.float32) -> tuple[np.float32, np.float32]:
    """The contrast and the pixels of sea in a sum of packed values."""
    contrast, sea = np.int32(packed >> _SEA_BITS), np.int32(packed & (2**_SEA_BITS - 1))
    return np.float32(contrast) * np.float32(1 / _CONTRAST_STEPS), np.float32(sea) * per_area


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


def _search_scale(band: np.ndarray, frame: Frame, width: int, count: int, lengths: np.ndarray) -> Scale:
    clutter = _clutter(band, width)
    centre = (frame.ship - (width - 1) / 2) / width
    # A streak no longer than the hull is the hull's own smear.
    shortest = max(10 + 4 * width, 0.7 * frame.hull_radius) / width
    turns = np.arange(count) * (2 * np.pi / count)
    directions = frame.azimuth + turns
    sigmas, reaches = _by_axis(clutter, directions), frame.reach(directions)

    def along_line(axis: float, reach: float, ways: np.ndarray | slice) -> tuple[np.ndarray, ...]:
        half = int(reach / width)
        steps = np.arange(-half, half + 1) * float(width)
        offsets = steps if axis == frame.azimuth else 0 * steps
        sums = _line_sums(band, centre, axis, half, directions[ways], lengths)
        prior = offsets, reaches[ways], frame.log_prior(offsets)
        z, evidence, best = _best_lengths(sums, sigmas[ways], lengths, width, shortest, *prior)
        place = frame.ship, axis, steps, offsets, directions[ways]
        return offsets, z[:, : len(steps)].copy(), _peaks(evidence, z, best, width, *place)

    offsets, z, peaks = along_line(frame.azimuth, frame.max_offset, slice(None))
    # A wake along azimuth never crosses the azimuth line, so the ship's own width must be searched too.
    near_azimuth = np.abs(np.sin(turns)) < math.sin(_NEAR_AZIMUTH)
    _, _, beside = along_line(frame.azimuth + np.pi / 2, min(0.5 * frame.hull_across + 2, 10), near_azimuth)
    beside = beside[(beside[:, 0] != frame.ship[0]) | (beside[:, 1] != frame.ship[1])]
    return Scale(width, offsets, z, clutter, np.concatenate([peaks, beside]))


@kernel
def _turned(band: np.ndarray, centre: np.ndarray, axis: float, reach: int, span: int) -> np.ndarray:
    """The image at centre + u (clockwise of the axis) + v (along it), for |u| <= reach and |v| <= span."""
    grid = np.zeros((2 * reach + 1, 2 * span + 1 + simd.LANES), np.int32)
    down, right, size = -math.cos(axis), math.sin(axis), len(band)
    for u in range(len(grid)):
        # The extra hundredth keeps a centre halfway between pixels from rounding either way by turns.
        row = centre[0] + 0.51 + (u - reach) * right - span * down
        col = centre[1] + 0.51 - (u - reach) * down - span * right
        first, last = 0.0, 2.0 * span
        for start, step in ((row, down), (col, right)):
            per_step = 1 / math.copysign(max(abs(step), 1e-15), step)
            enters, leaves = (1e-6 - start) * per_step, (size - 1e-6 - start) * per_step
            first, last = max(first, min(enters, leaves)), min(last, max(enters, leaves))
        if first <= last:
            for v in range(np.uint64(math.ceil(first)), np.uint64(math.floor(last) + 1)):
                grid[u, v] = band[np.uint32(np.int32(row + v * down)), np.uint32(np.int32(col + v * right))]
    return grid


@kernel
def _line_sums(
    band: np.ndarray, centre: np.ndarray, axis: float, half: int, directions: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Over (direction, length, apex), from apexes up to ``half`` pixels each way along the axis.

    The last axis is filled up to whole runs.
    """
    reach, lead = lengths[-1] + 1, 0
    for direction in directions:
        lead = max(lead, int(reach * abs(math.cos(direction - axis))) + 1)
    grid = _turned(band, centre, axis, reach, lead + half)
    count = (2 * half // simd.LANES + 1) * simd.LANES
    sums, path = np.empty((len(directions), len(lengths), count), np.int32), np.empty(lengths[-1], np.int32)
    for d in range(len(directions)):
        across, along = math.sin(directions[d] - axis), math.cos(directions[d] - axis)
        for t in range(len(path)):
            u, v = np.int32(reach + 0.5 + (t + 0.5) * across), np.int32(lead + 0.5 + (t + 0.5) * along)
            path[t] = u * grid.shape[1] + v
        for apex in range(0, count, simd.LANES):
            total = simd.zeros_like(grid)
            for n in range(len(lengths)):
                for t in range(lengths[n - 1] if n else 0, lengths[n]):
                    total = simd.add(total, grid, path[np.uint64(t)] + apex)
                simd.store(total, sums, (d * len(lengths) + n) * count + apex)
    return sums


@kernel
def _best_lengths(
    sums: np.ndarray,
    sigmas: np.ndarray,
    lengths: np.ndarray,
    width: int,
    shortest: float,
    offsets: np.ndarray,
    reaches: np.ndarray,
    log_priors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over (direction, apex): z = sum / (sigma √sea), the evidence, and the length that gives the most."""
    ways, _, count = sums.shape
    z, best = np.zeros((ways, count), np.float32), np.zeros((ways, count), np.int32)
    evidence = np.full((ways, count), -1e9, np.float32)
    per_area, least = np.float32(1 / width**2), np.float32(shortest)
    trials = np.log(lengths / width).astype(np.float32)
    for d in range(ways):
        gain = np.float32(1 / sigmas[d])
        for n in range(len(lengths)):
            cost, length = trials[n], np.int32(lengths[n] * width)
            # Choices in place of branches let this loop run on vectors.
            for a in range(count):
                total, sea = _unpacked(sums[d, n, a], per_area)
                value = gain * total / np.sqrt(sea + np.float32(1e-3))
                gained = np.float32(0.5) * value * value - cost
                is_better = (sea >= least) & (gained > evidence[d, a])
                z[d, a] = value if is_better else z[d, a]
                best[d, a] = length if is_better else best[d, a]
                evidence[d, a] = gained if is_better else evidence[d, a]
        for a in range(len(offsets)):
            evidence[d, a] += log_priors[a] + np.float32(
                UNPHYSICAL_LOG_PRIOR * (abs(offsets[a]) > reaches[d])
            )
    return z, evidence, best


@kernel
def _peaks(
    evidence: np.ndarray,
    z: np.ndarray,
    lengths: np.ndarray,
    width: int,
    ship: np.ndarray,
    axis: float,
    steps: np.ndarray,
    offsets: np.ndarray,
    directions: np.ndarray,
) -> np.ndarray:
    """Rows of the best lines that none of their sign beats within two directions and one apex."""
    ways, starts = len(directions), len(steps)
    rows, count = np.empty((_PEAKS_PER_SCALE + 1, 8)), 0
    for d in range(ways):
        for a in range(starts):
            if abs(z[d, a]) < _LEAST_Z or (
                count == _PEAKS_PER_SCALE and evidence[d, a] <= rows[count - 1, 7]
            ):
                continue
            is_beaten = False
            for turn in (0, -1, 1, -2, 2):
                e = (d + turn) % ways
                for b in range(max(a - 1, 0), min(a + 2, starts)):
                    is_beaten |= (evidence[e, b] > evidence[d, a]) & (z[e, b] * z[d, a] > 0)
                if is_beaten:
                    break
            if is_beaten:
                continue
            place, count = count, min(count + 1, _PEAKS_PER_SCALE)
            while place and rows[place - 1, 7] < evidence[d, a]:
                for field in range(8):
                    rows[place, field] = rows[place - 1, field]
                place -= 1
            row = rows[place]
            row[0], row[1] = ship[0] - steps[a] * math.cos(axis), ship[1] + steps[a] * math.sin(axis)
            row[2], row[3], row[4] = offsets[a], directions[d] % (2 * np.pi), lengths[d, a]
            row[5], row[6], row[7] = width, z[d, a], evidence[d, a]
    return rows[:count]


def _by_axis(values: np.ndarray, direction: np.ndarray | float) -> np.ndarray:
    return np.interp(direction % np.pi, _AXES, np.concatenate([values, values[:1]]))


def _clutter(band: np.ndarray, width: int) -> np.ndarray:
    """Swell and wind streaks raise the clutter along their own axis. Clipping keeps a wake from doing so."""
    squares = _control_squares(band, width, _AXES[:-1], _IS_STEEP, max(_CONTROL_PX // width, 20))
    usable = squares[squares > 0]
    if len(usable) >= 20 * len(squares):
        return _clipped_spread(squares, 2.2 * median(usable))
    contrast, sea = (band >> _SEA_BITS) / _CONTRAST_STEPS, (band & (2**_SEA_BITS - 1)).sum() / width**2
    return np.full(len(squares), max(2 * math.sqrt((contrast**2).sum() / max(sea, 1)), 1e-6))


@kernel
def _clipped_spread(squares: np.ndarray, first_variance: float) -> np.ndarray:
    """The root mean of each axis's clipped squares, pooled with the axes beside it; at least that of all."""
    axes = len(squares)
    variance, energy, counts = np.full(axes, first_variance), np.empty(axes), np.empty(axes)
    for _ in range(2):
        for d in range(axes):
            limit, total, count = np.float32(_CLIP_SIGMAS**2 * variance[d]), np.float32(0), np.float32(0)
            for k in range(squares.shape[1]):
                total += squares[d, k] if squares[d, k] < limit else limit
                count += np.float32(squares[d, k] > 0)
            energy[d], counts[d] = total / _CLIPPED_VARIANCE, count
        for d in range(axes):
            pooled = energy[d - 1] + 2 * energy[d] + energy[(d + 1) % axes]
            lines = counts[d - 1] + 2 * counts[d] + counts[(d + 1) % axes]
            variance[d] = max(pooled / max(lines, 1), energy.sum() / counts.sum(), 1e-12)
    return np.sqrt(variance)


@kernel
def _control_squares(
    band: np.ndarray, width: int, axes: np.ndarray, is_steep: np.ndarray, length: int
) -> np.ndarray:
    """sum² / sea of lines along each axis over ``length`` rows or columns; 0 if much is not sea."""
    size, per_area = len(band), np.float32(1 / width**2)
    blocks, margin = max(round(size / length), 1), length + 1
    # The image and its transpose, with room beside them for the lines that run off their sides.
    padded = np.zeros((2, size, size + 2 * margin + simd.LANES), np.int32)
    for i in range(size):
        for j in range(size):
            padded[0, i, np.uint64(margin + j)], padded[1, i, np.uint64(margin + j)] = band[i, j], band[j, i]
    squares = np.empty((len(axes), blocks, size), np.float32)
    sums, path = np.empty(size + simd.LANES, np.int32), np.empty(size, np.int64)
    for d in range(len(axes)):
        slope, side = (-math.tan(axes[d]), 0) if is_steep[d] else (-1 / math.tan(axes[d]), 1)
        stretch = np.float32(math.hypot(1, slope))
        for block in range(blocks):
            first, last = block * size // blocks, (block + 1) * size // blocks
            for i in range(first, last):
                shift = int(np.rint((i - (first + last) / 2) * slope))
                path[i - first] = (side * size + i) * padded.shape[2] + margin + shift
            for j in range(0, size, simd.LANES):
                total = simd.zeros_like(padded)
                for i in range(last - first):
                    total = simd.add(total, padded, path[i] + j)
                simd.store(total, sums, j)
            least = np.float32(0.6 * (last - first))
            for k in range(size):
                contrast, sea = _unpacked(sums[k], per_area)
                # Half a step keeps a line whose sum rounds to nothing from passing for no line.
                contrast += np.float32(0.5 / _CONTRAST_STEPS)
                squares[d, block, k] = stretch * contrast * contrast / sea if sea > least else np.float32(0)
    return squares.reshape(len(axes), -1)
