"""One wake: the tile, its plain Radon transform, the MAP estimate, the arms and the solver's progress."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from wakeflow.errors import InputError
from wakeflow.inversion.solution import Solution
from wakeflow.report.drawing import (
    SHIP_COLOUR,
    Segment,
    arm_legend,
    draw_arms,
    new_figure,
    set_title,
    show_power,
)
from wakeflow.wakes.records import SEA, Arm, Estimate, Wake

_PANEL_IN = 3.3
_CELLS_ACROSS = 90


def plot_wake(wake: Wake) -> Figure:
    """Panels for which the method has nothing, such as a baseline's convergence, are left out."""
    if wake.tile is None:
        raise InputError(f"this result has no tile to draw; its flags are: {', '.join(wake.flags)}")
    tile, estimate = wake.tile, wake.estimate
    solved = wake.solution is not None and len(wake.solution.cost_history) > 0
    names = ["tile", *(["plain", "estimate"] if estimate else []), "arms", *(["cost"] if solved else [])]
    figure = new_figure(_PANEL_IN * len(names), _PANEL_IN + 0.2)
    panels = dict(zip(names, figure.subplots(1, len(names), subplot_kw={"box_aspect": 1}), strict=True))
    for name in ("tile", "arms"):
        show_power(panels[name], tile.image, tile.origin, tile.step_px, tile.mask == SEA)
        panels[name].set(xlabel="column", ylabel="row")
    set_title(panels["tile"], "Tile, with the mask in blue")
    tint = np.where((tile.mask != SEA)[..., None], (0.13, 0.55, 0.93, 0.3), 0)
    panels["tile"].imshow(tint, extent=panels["tile"].images[0].get_extent())
    if estimate:
        _show_lines(panels["plain"], estimate.plain, estimate, "Plain Radon transform")
        _show_lines(panels["estimate"], _thickened(estimate.values), estimate, "MAP estimate")
        panels["estimate"].set_ylabel("")
    _show_arms(panels["arms"], wake)
    if solved and wake.solution:
        _show_cost(panels["cost"], wake.solution)
    return figure


def _thickened(values: np.ndarray) -> np.ndarray:
    """A sparse estimate's single cells would vanish at the size of a panel."""
    if np.count_nonzero(values) > 0.2 * values.size:
        return values
    size = [max(2 * round(length / _CELLS_ACROSS / 2) + 1, 1) for length in values.shape]
    values = np.nan_to_num(values)
    highest, lowest = ndimage.maximum_filter(values, size), ndimage.minimum_filter(values, size)
    return np.where(highest >= -lowest, highest, lowest)


def _show_lines(axes: Axes, values: np.ndarray, estimate: Estimate, title: str) -> None:
    """Bright lines are red and dark ones blue."""
    values = np.nan_to_num(values - np.nanmedian(values))
    limit = float(np.abs(values).max()) or 1.0
    extent = (*_edges(estimate.angles_deg), *_edges(estimate.offsets_px))
    axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent, origin="lower", aspect="auto")
    axes.set(xlabel="angle (°)", ylabel="offset (tile pixels)")
    set_title(axes, title)


def _edges(centres: np.ndarray) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
    return centres[0] - half, centres[-1] + half


def _segments(arms: Iterable[Arm]) -> list[Segment]:
    return [(arm.kind, arm.start, arm.end) for arm in arms]


def _show_arms(axes: Axes, wake: Wake) -> None:
    confirmed = wake.arms if wake.found else ()
    draw_arms(axes, _segments(arm for arm in wake.candidates if arm not in confirmed), 0.8, ":")
    draw_arms(axes, _segments(confirmed))
    if wake.ship:
        axes.plot(*wake.ship[::-1], "o", markersize=14, markerfacecolor="none", markeredgecolor=SHIP_COLOUR)
    if wake.candidates:
        handles = arm_legend({arm.kind for arm in wake.candidates})
        axes.legend(handles=handles, fontsize=7, loc="upper left", ncols=3, handlelength=1, columnspacing=1)
    verdict = f"Wake towards {wake.direction_deg:.1f}°" if wake.found else "No wake"
    set_title(axes, verdict if wake.score is None else f"{verdict}, score {wake.score:.3g}")


def _show_cost(axes: Axes, solution: Solution) -> None:
    costs = solution.cost_history
    axes.plot(np.arange(1, len(costs) + 1), costs, color="#0369a1", marker="." if len(costs) < 30 else "")
    axes.set(xlabel="iteration", ylabel="cost")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.grid(alpha=0.3)
    set_title(axes, f"{'Converged' if solution.converged else 'Stopped'} at iteration {solution.iterations}")
