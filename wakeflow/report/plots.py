"""The old home of the figures, until every caller uses ``wakeflow.plots``."""

from typing import Any

import numpy as np

from wakeflow.catalogue.summary import narrowest_bounds
from wakeflow.plots import chart
from wakeflow.plots.figures import plot_scene, plot_wake
from wakeflow.scenes.land.coastline import coastline

__all__ = ["plot_catalogue", "plot_scene", "plot_wake"]


def chart_of(catalogue: Any) -> chart.Chart | None:
    points, footprints = catalogue.ships.geometry.to_numpy(), catalogue.scenes.geometry.to_numpy()
    bounds = narrowest_bounds(np.concatenate([points, footprints]))
    return bounds and chart.Chart(bounds, points, footprints, coastline)


def plot_catalogue(catalogue: Any) -> Any:
    ships = catalogue.ships
    dark = ships["ais_status"].isin(["unmatched"])
    return chart.plot_catalogue(ships, chart_of(catalogue), np.zeros(len(ships)), dark)
