"""Figures of a scene, a wake and a catalogue. Each function returns its Matplotlib figure."""

from wakeflow.report.catalogue_plot import plot_catalogue
from wakeflow.report.scene_plot import plot_scene
from wakeflow.report.wake_plot import plot_wake

__all__ = ["plot_catalogue", "plot_scene", "plot_wake"]
