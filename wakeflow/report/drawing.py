"""What the figures and the report share: colours, how radar power becomes grey, and Matplotlib pieces."""

from collections.abc import Collection, Iterable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import ndimage

from wakeflow.wakes.records import Point

ARM_COLOURS = {"turbulent": "#ffd600", "narrow_v": "#22c55e", "kelvin": "#ef4444"}
ARM_NAMES = {"turbulent": "turbulent", "narrow_v": "narrow-V", "kelvin": "Kelvin"}
SHIP_COLOUR = "#22d3ee"
NO_DATA_COLOUR = "#1e293b"

_SAMPLES = 20_000
_SMOOTHING_PX = 0.7
# The sea's median is a dark grey, which leaves more room for bright arms and hulls.
_SIGMAS_BELOW, _SIGMAS_ABOVE = 3.5, 5.5


def to_grey(power: np.ndarray, sea: np.ndarray | None = None) -> np.ndarray:
    """Lightly smoothed amplitude from 0 to 1, stretched to the sea's own spread. No data stays NaN."""
    valid = np.isfinite(power)
    if not valid.any():
        return np.full(power.shape, np.nan, np.float32)
    amplitude = np.sqrt(np.maximum(power, 0), dtype=np.float32)
    sea = valid if sea is None or not (sea & valid).any() else sea & valid
    amplitude[~valid] = np.median(_sample(amplitude, sea))
    amplitude = ndimage.gaussian_filter(amplitude, _SMOOTHING_PX, truncate=2.5)
    low, middle, high = np.percentile(_sample(amplitude, sea), [16, 50, 84])
    sigma = (high - low) / 2 or np.ptp(amplitude) / _SIGMAS_ABOVE or 1.0
    black, white = max(middle - _SIGMAS_BELOW * sigma, 0), middle + _SIGMAS_ABOVE * sigma
    grey = np.clip((amplitude - np.float32(black)) / np.float32(white - black), 0, 1)
    grey[~valid] = np.nan
    return grey


def _sample(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    chosen = values[where]
    return chosen[:: max(1, chosen.size // _SAMPLES)]


Segment = tuple[str, Point, Point]
"""An arm's kind, start and end."""


class _ShownOnce(Figure):
    def _repr_html_(self) -> Any:
        """A notebook shows a cell's result, and then every open figure. Closing this one avoids a twin."""
        if "inline" in mpl.get_backend():
            pyplot.close(self)
        return super()._repr_html_()


def new_figure(width_in: float, height_in: float) -> Figure:
    return pyplot.figure(figsize=(width_in, height_in), layout="constrained", FigureClass=_ShownOnce)


def set_title(axes: Axes, text: str, size: float = 10) -> None:
    """Names are text, even with dollar signs in them."""
    axes.set_title(text, fontsize=size, parse_math=False)
    axes.tick_params(labelsize=8)


def show_power(
    axes: Axes, power: np.ndarray, origin: Point, step_px: float, sea: np.ndarray | None = None
) -> None:
    """Draw an image on axes that count the caller's pixels. ``origin`` is the first pixel's centre."""
    top, left = origin[0] - step_px / 2, origin[1] - step_px / 2
    extent = (left, left + power.shape[1] * step_px, top + power.shape[0] * step_px, top)
    greys = mpl.colormaps["gray"].with_extremes(bad=NO_DATA_COLOUR)
    axes.imshow(to_grey(power, sea), cmap=greys, vmin=0, vmax=1, extent=extent)
    axes.set_autoscale_on(False)


def draw_arms(axes: Axes, arms: Iterable[Segment], width: float = 1.3, style: str = "-") -> None:
    arms = list(arms)
    lines = LineCollection(
        [[start[::-1], end[::-1]] for _, start, end in arms],
        colors=[ARM_COLOURS[kind] for kind, _, _ in arms],
        linewidths=width,
        linestyles=style,
        alpha=0.9,
    )
    axes.add_collection(lines, autolim=False)


def arm_legend(kinds: Collection[str] = tuple(ARM_COLOURS)) -> list[Line2D]:
    return [
        Line2D([], [], color=colour, linewidth=2.5, label=ARM_NAMES[kind])
        for kind, colour in ARM_COLOURS.items()
        if kind in kinds
    ]
