"""``scene.wakeflow``: a dataset's geometry, and its fast windowed reads."""

from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
import xarray as xr

from wakeflow.config.scenes import SceneSettings
from wakeflow.geometry.grid import Window
from wakeflow.geometry.viewing import LocalGeometry
from wakeflow.scenes import acquisition
from wakeflow.scenes.product import Product
from wakeflow.scenes.readers.labelled import array_product

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@xr.register_dataset_accessor("wakeflow")
class SceneAccessor:
    """Follows the dataset through slicing, arithmetic and edits. Rows and columns count from its corner.

    The product's description (``shape``, ``sensor``, ``geolocation``, ``co_pol`` and so on) is here too.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._resolved: tuple[list[Any], Product] | None = None
        self._lazy: list[xr.Variable] = []

    @property
    def product(self) -> Product:
        """The backend: the reader's own while the dataset is as opened, else one over its arrays."""
        # xarray keeps an accessor for as long as its dataset, which can be assigned to meanwhile.
        if self._resolved is None or list(map(id, self._state())) != list(map(id, self._resolved[0])):
            self._lazy = [variable for variable in self._dataset.variables.values() if variable.chunks]
            self._resolved = self._state(), array_product(self._dataset, SceneSettings())
        return self._resolved[1]

    def _state(self) -> list[Any]:
        """The variables, and the name of each lazy one's graph, which assigning to its pixels changes."""
        return [*self._dataset.variables.values(), *(getattr(one.data, "name", None) for one in self._lazy)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "product":
            raise AttributeError(name)
        return getattr(self.product, name)

    @property
    def scene_id(self) -> str:
        """The id that a run gives this scene. If its pixels may have changed, they are all read."""
        return self.product.identified().scene_id

    def read(self, window: Window, polarisation: str | None = None, denoise: bool = True) -> np.ndarray:
        """Float32 power in ``(row0, row1, col0, col1)``, co-pol by default; NaN where there is no data."""
        return self.product.read(Window(*window), polarisation, denoise)

    def local_geometry(self, row: float, col: float) -> LocalGeometry | None:
        """Metres, bearings and the radar's view at a pixel; None if north is not known."""
        return self.product.local_geometry(row, col)

    def time_at(self, row: float, col: float) -> datetime | None:
        """When a pixel was imaged, in UTC; None if the scene has no time."""
        return self.product.time_at(row, col)

    def footprint(self) -> shapely.Geometry | None:
        """The outline in longitude and latitude; None without georeferencing."""
        return self.product.footprint()

    def with_backend(self, product: Product) -> xr.Dataset:
        """The same scene, which must be as opened, reading its windows from ``product``."""
        return acquisition.relinked(self._dataset, product)

    def plot(self, detections: Any = None, *, close_ups: int = 6) -> "Figure":
        """Draw the scene, and the ships of a catalogue or of ``detect_ships`` with close-ups of some."""
        from wakeflow.plots.figures import plot_scene

        return plot_scene(self._dataset, detections, close_ups=close_ups)


class Scene(xr.Dataset):
    """A dataset that can be drawn by calling ``plot``, which for any other dataset is an error."""

    __slots__ = ()

    def plot(self, detections: Any = None, *, close_ups: int = 6) -> "Figure":  # type: ignore[override]
        """Draw the scene, and the ships of a catalogue or of ``detect_ships`` with close-ups of some."""
        return SceneAccessor(self).plot(detections, close_ups=close_ups)

    def _repr_html_(self) -> str:
        from wakeflow.plots.reprs import scene_html

        return scene_html(self) + super()._repr_html_()
