"""Ridges that start near one apex, then widen and fade; and their fit by least squares.

The MAP estimate says which arms there are. This takes them off its grid, and gives their covariance.
Coordinates run along a reference line (``along``) and clockwise of it (``across``), in tile pixels.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from wakeflow.compiled import kernel

_PER_RIDGE = 5
_AMPLITUDE, _START, _SLOPE, _LOG_WIDTH, _LOG_REACH = range(_PER_RIDGE)
_MOST_STEPS = 12
_NEGLIGIBLE_COST = 0.3
_WIDTH_LIMITS_PX = (0.5, 12.0)
_REACH_LIMITS_PX = (20.0, 500.0)
_WIDENING_PER_PX = 0.004
_ONSET_PX = 6.0


@dataclass(frozen=True)
class Ridge:
    """The curve across = start + slope * along + bend * along², faded out at ``reach``."""

    start: float
    slope: float
    width: float
    reach: float
    amplitude: float = 0.0
    z: float = 0.0

    @property
    def angle(self) -> float:
        return math.atan(self.slope)


@dataclass(frozen=True)
class Patch:
    """The sea pixels around a wake."""

    along: np.ndarray
    across: np.ndarray
    values: np.ndarray
    """Contrast less its blur at ``high_pass``, in units of the clutter that a ridge sees."""
    high_pass: float
    apex_spread: float
    """How far apart along the track the arms may start: at the bow, the stern or between."""
    turns: np.ndarray
    noise: np.ndarray
    """The clutter that ridges of width 1, 2 and 4 see at those turns, in the units of ``values``."""

    def clutter(self, angles: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The sigma of the correlation with each of these ridges at unit norm."""
        by_width = [np.interp(angles, self.turns, row) for row in self.noise]
        shares = np.maximum(1 - np.abs(np.clip(np.log2(widths), 0, 2) - np.arange(3)[:, None]), 0)
        return (shares * by_width).sum(axis=0)


def section(along: np.ndarray, off: np.ndarray, width: np.ndarray, high_pass: float) -> np.ndarray:
    """A ridge at this distance from its middle: a Gaussian less its own blur, like the data."""
    narrow = (width * (0.8 + _WIDENING_PER_PX * along)) ** 2
    wide = narrow + high_pass**2
    return np.exp(-(off**2) / (2 * narrow)) - np.sqrt(narrow / wide) * np.exp(-(off**2) / (2 * wide))


def envelope(along: np.ndarray, reach: float) -> np.ndarray:
    """How a ridge sets in and fades."""
    return np.minimum(along / _ONSET_PX, 1) * np.maximum(1 - (along / reach) ** 2, 0)


@dataclass(frozen=True)
class Fit:
    """``bend`` is None while the track is held straight."""

    ridges: tuple[Ridge, ...]
    bend: float | None
    cost: float
    covariance: np.ndarray

    def line_covariance(self, index: int) -> np.ndarray:
        """Of one ridge's start and slope."""
        part = slice(_PER_RIDGE * index + _START, _PER_RIDGE * index + _SLOPE + 1)
        return self.covariance[part, part]


def fit_ridges(patch: Patch, ridges: tuple[Ridge, ...], bend: float | None = None) -> Fit:
    """Levenberg-Marquardt from these ridges. The cost is chi-square, and z² is what each ridge saves."""
    guesses = [(r.amplitude, r.start, r.slope, math.log(r.width), math.log(r.reach)) for r in ridges]
    values = np.append(guesses, bend or 0)
    precision = _prior_precision(ridges, patch.apex_spread, bend is not None)
    centre = values.copy()
    centre[_START::_PER_RIDGE] = ridges[0].start

    def linearise(at: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        misfit, hessian, gradient = _normal_equations(
            patch.along, patch.across, patch.values, at, patch.high_pass
        )
        pull = precision @ (at - centre)
        return misfit + float((at - centre) @ pull), hessian + precision, gradient - pull

    cost, hessian, gradient = linearise(values)
    damping = 1e-2
    for _ in range(_MOST_STEPS):
        trial = values + np.linalg.solve(hessian + damping * np.diag(np.diag(hessian)), gradient)
        for parameter, limits in ((_LOG_WIDTH, _WIDTH_LIMITS_PX), (_LOG_REACH, _REACH_LIMITS_PX)):
            trial[parameter::_PER_RIDGE] = np.clip(trial[parameter::_PER_RIDGE], *np.log(limits))
        state = linearise(trial)
        if not state[0] < cost:
            damping *= 8
            continue
        gain, values, damping = cost - state[0], trial, damping / 4
        cost, hessian, gradient = state
        if gain < _NEGLIGIBLE_COST:
            break
    rows = values[:-1].reshape(-1, _PER_RIDGE).tolist()
    fitted = [
        Ridge(start, slope, math.exp(log_width), math.exp(log_reach), amplitude)
        for amplitude, start, slope, log_width, log_reach in rows
    ]
    amplitudes = slice(_AMPLITUDE, -1, _PER_RIDGE)
    sigmas = np.sqrt(np.diag(np.linalg.inv(hessian[amplitudes, amplitudes])))
    sigmas *= patch.clutter(*np.array([(ridge.angle, ridge.width) for ridge in fitted]).T)
    scored = (
        replace(r, z=abs(r.amplitude) / sigma) for r, sigma in zip(fitted, sigmas.tolist(), strict=True)
    )
    return Fit(tuple(scored), None if bend is None else float(values[-1]), cost, np.linalg.inv(hessian))


def _prior_precision(ridges: tuple[Ridge, ...], apex_spread: float, bends: bool) -> np.ndarray:
    """Loose priors that keep each ridge near its first guess, and a firm one that they share an apex."""
    sigmas = np.array([(3, np.inf, 0.06, 0.5, 0.4)] * len(ridges))
    sigmas[0, _START] = 2 + ridges[0].width
    precision = np.diag(np.append(sigmas, 2e-3 if bends else 1e-9) ** -2.0)
    for n, ridge in enumerate(ridges[1:], start=1):
        sigma = math.hypot(0.4 * ridges[0].width, 0.3, apex_spread * (ridge.slope - ridges[0].slope))
        difference = np.zeros(len(precision))
        difference[[_START, _PER_RIDGE * n + _START]] = -1, 1
        precision += np.outer(difference, difference) / sigma**2
    return precision


@kernel
def _normal_equations(
    along: np.ndarray, across: np.ndarray, data: np.ndarray, values: np.ndarray, blur: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """r'r, J'J and J'r, where r = data - Σ amplitude × envelope × section."""
    count = len(values)
    misfit, hessian, gradient = 0.0, np.zeros((count, count)), np.zeros(count)
    jacobian, used = np.zeros(count), np.zeros(count, np.int64)
    widths, per_reach = np.zeros(count // _PER_RIDGE), np.zeros(count // _PER_RIDGE)
    for arm in range(len(widths)):
        widths[arm] = math.exp(values[_PER_RIDGE * arm + _LOG_WIDTH])
        per_reach[arm] = math.exp(-values[_PER_RIDGE * arm + _LOG_REACH])
    for pixel in range(len(data)):
        t, left, n_used, by_bend = along[pixel], float(data[pixel]), 0, 0.0
        for arm in range(len(widths)):
            first, age = _PER_RIDGE * arm, t * per_reach[arm]
            off = across[pixel] - values[first + _START] - (values[first + _SLOPE] + values[-1] * t) * t
            width = widths[arm] * (0.8 + _WIDENING_PER_PX * t)
            stretch = 1 + values[first + _SLOPE] ** 2
            narrow, wide = width**2 * stretch, (width**2 + blur**2) * stretch
            if not 0 < age < 1 or off**2 > 7 * wide:
                continue
            envelope = min(t / _ONSET_PX, 1.0) * (1 - age**2)
            core = envelope * math.exp(-(off**2) / (2 * narrow))
            halo = envelope * math.sqrt(narrow / wide) * math.exp(-(off**2) / (2 * wide))
            amplitude = values[first]
            left -= amplitude * (core - halo)
            shift = amplitude * off * (core / narrow - halo / wide)
            halo_growth = 1 - narrow / wide + off**2 * narrow / wide**2
            jacobian[first] = core - halo
            jacobian[first + _START] = shift
            jacobian[first + _SLOPE] = shift * t
            jacobian[first + _LOG_WIDTH] = amplitude * (core * off**2 / narrow - halo * halo_growth)
            jacobian[first + _LOG_REACH] = amplitude * (core - halo) * 2 * age**2 / (1 - age**2)
            by_bend += shift * t**2
            for k in range(_PER_RIDGE):
                used[n_used + k] = first + k
            n_used += _PER_RIDGE
        misfit += left**2
        if n_used:
            jacobian[count - 1], used[n_used] = by_bend, count - 1
            for a in range(n_used + 1):
                gradient[used[a]] += jacobian[used[a]] * left
                for b in range(a + 1):
                    hessian[used[a], used[b]] += jacobian[used[a]] * jacobian[used[b]]
    return misfit, hessian + np.tril(hessian, -1).T, gradient
