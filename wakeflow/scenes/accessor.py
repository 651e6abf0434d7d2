"""What a scene gains in a notebook. The drawing itself is in ``wakeflow.report``, imported on first use."""

from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@xr.register_dataset_accessor("wakeflow")
class SceneAccessor:
    """``dataset.wakeflow``, for scenes that came from ``xarray.open_dataset`` and are plain datasets."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._product: Any = None

    def __getattr__(self, name: str) -> Any:
        from wakeflow.scenes.dataset import product_of

        if name.startswith("_"):
            raise AttributeError(name)
        self._product = self._product or product_of(self._dataset)
        return getattr(self._product, name)

    def plot(self, detections: Any = None, *, close_ups: int = 6) -> "Figure":
        """Draw the scene, and the ships of a catalogue or of ``detect_ships`` with close-ups of some."""
        from wakeflow.report.plots import plot_scene

        return plot_scene(self._dataset, detections, close_ups=close_ups)


class Scene(xr.Dataset):
    """A dataset that can be drawn by calling ``plot``, which for any other dataset is an error."""

    __slots__ = ()

    def plot(self, detections: Any = None, *, close_ups: int = 6) -> "Figure":  # type: ignore[override]
        """Draw the scene, and the ships of a catalogue or of ``detect_ships`` with close-ups of some."""
        return SceneAccessor(self).plot(detections, close_ups=close_ups)

    def _repr_html_(self) -> str:
        from wakeflow.report.reprs import scene_html

        return scene_html(self) + super()._repr_html_()


def as_scene(dataset: xr.Dataset) -> Scene:
    scene = Scene(dataset.data_vars, dataset.coords, dataset.attrs)
    scene.encoding = dataset.encoding
    return scene
