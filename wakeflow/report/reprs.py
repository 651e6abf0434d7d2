"""The old home of the notebook summaries, until every caller uses ``wakeflow.plots``."""

from typing import Any

from wakeflow.catalogue.summary import summary_lines
from wakeflow.plots import reprs
from wakeflow.plots.reprs import scene_html, wake_html

__all__ = ["catalogue_html", "scene_html", "wake_html"]


def catalogue_html(catalogue: Any) -> str:
    summary = catalogue._summary()
    return reprs.catalogue_html(catalogue._store.name, summary_lines(summary), summary["errors"])
