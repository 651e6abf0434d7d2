"""A gamma CFAR test at three scales, and the sizes in pixels at which an image is searched.

The mean power of every 2, 4 and 8 pixel box (each at half its size's stride) is compared with a quantile of
the gamma distribution that has the mean and variance of such boxes nearby. Measuring the variance at each
scale allows for correlated speckle, upsampling and texture. A cell's result depends only on the pixels within
``REACH_CELLS`` of it, so any part of an image that starts on the grid gives the same answer.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammainccinv

from wakeflow.compiled import kernel
from wakeflow.config.ships import ShipSettings

_UNKNOWN_SPACING_LENGTH_PX = 400
_FINEST_SPACING_M = 4.0
_COARSE_SPACING_M = 18.0


@dataclass(frozen=True)
class SearchPlan:
    """Fixed for a whole image, so that every block of it is searched alike."""

    step_px: int
    """Image pixels averaged, each way, into one search pixel. The sizes below are in search pixels."""
    cell_px: int
    max_length_px: float
    spacing_m: float | None

    @property
    def reach_px(self) -> int:
        """How far from its brightest point an object is followed."""
        return max(math.ceil(self.max_length_px), 48)

    @property
    def box_px(self) -> int | None:
        """The side of the boxes in which land is looked for; None in a chip too small to show any."""
        if self.cell_px < 32:
            return None
        return 2 if (self.spacing_m or 0) >= _COARSE_SPACING_M else 4

    @property
    def grid_px(self) -> int:
        """Blocks start on multiples of this many image pixels."""
        return self.cell_px * self.step_px

    @property
    def halo_px(self) -> int:
        """Image pixels around a block that its result depends on: a multiple of ``grid_px``."""
        needed = max(REACH_CELLS * self.cell_px, self.reach_px + 8) + BOXES_PX[-1]
        return math.ceil(needed / self.cell_px) * self.grid_px


def plan_search(shape: tuple[int, int], spacing_m: float | None, settings: ShipSettings) -> SearchPlan:
    """Average very fine pixels, and shrink the clutter cells until a small chip holds enough of them."""
    step = 1 if spacing_m is None else max(min(int(_FINEST_SPACING_M / spacing_m), min(shape) // 32), 1)
    side = math.sqrt(shape[0] * shape[1]) / step
    cell = next((cell for cell in (32, 16, 8) if side >= 4 * cell), 4)
    if spacing_m is None:
        return SearchPlan(step, cell, _UNKNOWN_SPACING_LENGTH_PX, None)
    # Blur makes even a point some pixels long.
    return SearchPlan(step, cell, max(settings.max_length_m / (spacing_m * step), 8), spacing_m * step)


BOXES_PX = (2, 4, 8)
REACH_CELLS = 3

_SIDE_CELLS = 2 * REACH_CELLS + 1
_OUTLIER_SIGMAS = 6.0
# In power, over a cell's darker boxes: a sure target, and what speckle stays under.
_TARGET_RATIO, _SPECKLE_RATIO = 50.0, 8.0
_LOG_LOOKS = np.linspace(np.log(0.02), np.log(1e4), 400)


@dataclass(frozen=True)
class Clutter:
    """The sea around each cell, as arrays of (box size, cell row, cell column). NaN where there is none."""

    mean: np.ndarray
    looks: np.ndarray
    """Squared mean over variance."""
    threshold: np.ndarray
    multilooked: tuple[np.ndarray, ...] = ()
    """The image averaged over each size of box, a by-product that later steps need."""


def find_hits(
    power: np.ndarray, cell_px: int, false_alarm_rate: float, ceiling: float = np.inf
) -> tuple[np.ndarray, Clutter]:
    """The boxes above their threshold as rows of (scale index, top row, left column), and the clutter.

    ``ceiling`` is the power at which the image clips.
    """
    grid = (-(-power.shape[0] // cell_px), -(-power.shape[1] // cell_px))
    moments = np.zeros((len(BOXES_PX), 3, *grid))
    peaks = np.zeros((len(BOXES_PX), *grid), np.float32)
    pyramid = [np.ascontiguousarray(power, np.float32)]
    for scale in range(len(BOXES_PX)):
        pyramid.append(np.empty((pyramid[scale].shape[0] // 2, pyramid[scale].shape[1] // 2), np.float32))
        _measure_boxes(pyramid[scale], cell_px >> scale, moments[scale], peaks[scale], pyramid[scale + 1])
    clutter = estimate_clutter(moments, false_alarm_rate, _censor(moments, peaks[0], pyramid, cell_px))
    # Over a bright sea the threshold can lie above the ceiling, but speckle never clips a whole large box.
    can_clip = (clutter.threshold[-1] > 0.95 * ceiling) & (clutter.mean[-1] < 0.7 * ceiling)
    clutter.threshold[-1][can_clip] = 0.95 * ceiling
    hits = []
    for scale, threshold in enumerate(clutter.threshold):
        size, cells = cell_px >> scale, np.nonzero(peaks[scale] > threshold)
        above = _boxes_in(pyramid[scale], size, cells) > threshold[cells][:, None, None]
        cell, down, right = np.nonzero(above)
        rows, cols = cells[0][cell] * size + down, cells[1][cell] * size + right
        hits.append(np.column_stack([np.full(len(rows), scale), rows << scale, cols << scale]))
    return np.concatenate(hits), replace(clutter, multilooked=tuple(pyramid[1:]))


def estimate_clutter(
    moments: np.ndarray, false_alarm_rate: float, censored: np.ndarray | None = None
) -> Clutter:
    """Pool each cell's neighbours, without those that hold a target.

    ``moments`` is (box size, [count, sum, sum of squares], cell row, cell column). ``censored`` is the same
    without the targets, which matters where no cell is free of them.
    """
    by_cell = (moments if censored is None else censored).reshape(-1, *moments.shape[2:]).transpose(1, 2, 0)
    pooled = np.zeros(by_cell.shape)
    _pool(np.ascontiguousarray(by_cell), _sea_cells(moments[0]), pooled)
    count, total, squares = pooled.transpose(2, 0, 1).reshape(moments.shape).swapaxes(0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / count
        spread = np.nan_to_num(squares / count / mean**2 - 1)
    looks = 1 / np.clip(spread, *np.exp(-_LOG_LOOKS[[-1, 0]]))
    # Sums of correlated speckle are up to a third more skewed than a gamma variate of the same variance.
    # Independent speckle shows itself by having four times the looks in a box of twice the size.
    skew = 1 + np.clip(4 - looks[1] / looks[0], 0, 5 / 3) / 5
    factors = np.empty_like(looks)
    for scale in range(len(BOXES_PX)):
        # The scales share the rate equally, and each coarser one has a quarter as many boxes.
        quantiles = _gamma_quantiles(false_alarm_rate / len(BOXES_PX) * 4**scale)
        factors[scale] = 1 + (np.interp(np.log(looks[scale] / skew**2), _LOG_LOOKS, quantiles) - 1) / skew
    return Clutter(mean, looks, mean * factors)


def _sea_cells(moments: np.ndarray) -> np.ndarray:
    """For each cell, which of its neighbours look like plain sea, by the RMS of their power."""
    count, _, squares = moments
    with np.errstate(invalid="ignore"):
        rms = _neighbours(np.sqrt(squares / count).astype(np.float32), np.nan)
    if (is_zero := rms == 0).any():
        # Zeros beside a real sea are a margin of no data. Elsewhere they are the background.
        beside_sea = 3 * (rms > 0).sum(axis=-1, keepdims=True) >= is_zero.sum(axis=-1, keepdims=True)
        rms = np.where(beside_sea & is_zero, np.float32(np.nan), rms)
    ranked = np.sort(rms, axis=-1)
    last = np.isfinite(ranked).sum(axis=-1, keepdims=True) - 1
    # Only the darker half is used, as a large ship can fill many cells.
    low, median = (np.take_along_axis(ranked, last * share // 100, axis=-1) for share in (16, 50))
    limit = median + np.clip(_OUTLIER_SIGMAS * (median - low), 0.15 * median, 1.5 * median)
    # In an anchorage even the median cell holds a ship, but such cells are spikier than any speckle.
    return (rms <= limit) & ~(_neighbours(_is_spiky(moments), False) & (rms > 4 * low))


def _is_spiky(moments: np.ndarray) -> np.ndarray:
    count, total, squares = moments
    return squares * count > 2.5 * total**2


def _censor(moments: np.ndarray, peaks: np.ndarray, pyramid: list[np.ndarray], cell_px: int) -> np.ndarray:
    """The moments, without the bright boxes of each cell that holds a strong target on plain speckle."""
    cells = np.nonzero(_is_spiky(moments[0]))
    ranked = np.sort(_boxes_in(pyramid[1], cell_px >> 1, cells).reshape(-1, (cell_px >> 1) ** 2))
    low, level = (ranked[:, ranked.shape[1] * share // 100] for share in (10, 30))
    chosen = (peaks[cells] > _TARGET_RATIO * level) & (level < 2 * low)
    cells, censored = (cells[0][chosen], cells[1][chosen]), moments.copy()
    for scale in range(len(BOXES_PX)):
        boxes = _boxes_in(pyramid[scale], cell_px >> scale, cells).astype(float)
        is_sea = boxes < _SPECKLE_RATIO * level[chosen, None, None]
        boxes[~is_sea] = 0
        censored[scale, :, *cells] = np.stack([is_sea, boxes, boxes**2], axis=1).sum(axis=(2, 3))
    return censored


def _neighbours(cells: np.ndarray, beyond: float) -> np.ndarray:
    padded = np.pad(cells, REACH_CELLS, constant_values=beyond)
    return sliding_window_view(padded, (_SIDE_CELLS, _SIDE_CELLS)).reshape(*cells.shape, -1)


@lru_cache(maxsize=32)
def _gamma_quantiles(probability: float) -> np.ndarray:
    looks = np.exp(_LOG_LOOKS)
    return gammainccinv(looks, probability) / looks


def _boxes_in(image: np.ndarray, cell_px: int, cells: tuple[np.ndarray, ...]) -> np.ndarray:
    """The means of the 2 x 2 boxes that start in a few cells, as (cell, row, column)."""
    steps = np.arange(cell_px + 1)
    rows = (cells[0][:, None] * cell_px + steps)[:, :, None]
    cols = (cells[1][:, None] * cell_px + steps)[:, None, :]
    inside = (rows < image.shape[0]) & (cols < image.shape[1])
    pixels = np.full(inside.shape, np.nan, np.float32)
    if image.size:
        np.copyto(pixels, image[rows * inside, cols * inside], where=inside)
    pairs = pixels[:, :-1] + pixels[:, 1:]
    return (pairs[:, :, :-1] + pairs[:, :, 1:]) / 4


@kernel
def _pool(moments: np.ndarray, is_sea: np.ndarray, pooled: np.ndarray) -> None:
    """pooled[cell] = Σ moments[neighbour], over the neighbours for which is_sea[cell, neighbour]."""
    for row in range(is_sea.shape[0]):
        for col in range(is_sea.shape[1]):
            for index in range(is_sea.shape[2]):
                if is_sea[row, col, index]:
                    other_row = row + index // _SIDE_CELLS - REACH_CELLS
                    other_col = col + index % _SIDE_CELLS - REACH_CELLS
                    for part in range(moments.shape[2]):
                        pooled[row, col, part] += moments[other_row, other_col, part]


@kernel
def _measure_boxes(
    image: np.ndarray, cell_px: int, moments: np.ndarray, peaks: np.ndarray, halved: np.ndarray
) -> None:
    """Fill in each cell's moments and peak of the 2 x 2 box means, and the image at half the resolution."""
    n_rows, n_cols = image.shape[0] - 1, image.shape[1] - 1
    if n_cols < 1:
        return
    # Summing down the columns first keeps the inner loops free of reductions, so that they vectorise.
    boxes = np.empty(n_cols, np.float32)
    counts = np.empty(n_cols, np.float32)
    highest = np.empty(n_cols, np.float32)
    totals = np.empty(n_cols, np.float64)
    squares = np.empty(n_cols, np.float64)
    zero, one, quarter = np.float32(0), np.float32(1), np.float32(0.25)
    for top in range(0, n_rows, cell_px):
        for col in range(n_cols):
            counts[col] = highest[col] = zero
            totals[col] = squares[col] = 0.0
        for row in range(top, min(top + cell_px, n_rows)):
            upper, lower = image[row], image[row + 1]
            for col in range(n_cols):
                boxes[col] = ((upper[col] + lower[col]) + (upper[col + 1] + lower[col + 1])) * quarter
            for col in range(n_cols):
                valid = boxes[col] == boxes[col]
                # Subtracting noise leaves dark sea negative in places, which no gamma distribution is.
                box = boxes[col] if boxes[col] > zero else zero
                counts[col] += one if valid else zero
                highest[col] = box if box > highest[col] else highest[col]
                totals[col] += box
                squares[col] += np.float64(box) * np.float64(box)
            if row % 2 == 0:
                half = halved[row // 2]
                for col in range(half.size):
                    half[col] = boxes[2 * col]
        cell_row = top // cell_px
        for left in range(0, n_cols, cell_px):
            cell_col = left // cell_px
            for col in range(left, min(left + cell_px, n_cols)):
                moments[0, cell_row, cell_col] += counts[col]
                moments[1, cell_row, cell_col] += totals[col]
                moments[2, cell_row, cell_col] += squares[col]
                if highest[col] > peaks[cell_row, cell_col]:
                    peaks[cell_row, cell_col] = highest[col]
