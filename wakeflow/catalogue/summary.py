"""Counts, coverage and failures, for people and for scripts."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wakeflow.catalogue.schema import FAILED

Bounds = tuple[float, float, float, float]


def summarise(scenes: gpd.GeoDataFrame, ships: pd.DataFrame | None = None) -> dict[str, Any]:
    """Plain values, ready for JSON. Without ``ships``, the counts are those of the whole scenes."""
    done = scenes[scenes["status"] != FAILED]
    bounds = narrowest_bounds(done.geometry.to_numpy())
    if bounds and bounds[2] > 180:
        bounds = bounds[0], bounds[1], bounds[2] - 360, bounds[3]
    times = pd.concat([done["start_time"], done["stop_time"]]).dropna()
    areas = done["sea_area_km2"].dropna()
    troubled = scenes.loc[scenes["error"].notna(), ["scene_id", "status", "source", "error"]]
    return {
        "scenes_done": len(done),
        "scenes_failed": int((scenes["status"] == FAILED).sum()),
        "ships": int(done["ship_count"].sum()) if ships is None else len(ships),
        "ships_with_wake": int((done["wake_count"] if ships is None else ships["wake_found"]).sum()),
        "start": times.min().isoformat() if len(times) else None,
        "end": times.max().isoformat() if len(times) else None,
        "bbox": bounds and list(bounds),
        "scenes_without_location": int(done.geometry.isna().sum()),
        "sea_area_km2": float(areas.sum()) if len(areas) else None,
        "sensors": _counts(done["sensor"]),
        "settings_hashes": _counts(done["settings_hash"]),
        "versions": _counts(done["version"]),
        "errors": troubled.astype(object).where(troubled.notna(), None).to_dict("records"),
    }


def summary_lines(summary: dict[str, Any]) -> dict[str, str]:
    """The summary in words, by heading."""
    lines = {
        "Scenes": f"{summary['scenes_done']:,} done, {summary['scenes_failed']:,} failed",
        "Ships": f"{summary['ships']:,}, of which {summary['ships_with_wake']:,} with a wake",
    }
    if summary["start"]:
        first, last = (summary[edge][:16].replace("T", " ") for edge in ("start", "end"))
        lines["Time"] = f"{first} to {last} UTC"
    if summary["bbox"]:
        lines["Area"] = "longitude {0:.2f} to {2:.2f}, latitude {1:.2f} to {3:.2f}".format(*summary["bbox"])
    if summary["scenes_without_location"]:
        lines["No location"] = f"{summary['scenes_without_location']:,} of the scenes"
    if summary["sea_area_km2"] is not None:
        lines["Sea searched"] = f"{summary['sea_area_km2']:,.0f} km²"
    for heading, key in {"Sensors": "sensors", "Settings": "settings_hashes", "Versions": "versions"}.items():
        if summary[key]:
            lines[heading] = ", ".join(f"{name} ({count:,})" for name, count in summary[key].items())
    return lines


def narrowest_bounds(shapes: np.ndarray) -> Bounds | None:
    """West, south, east and north around shapes in degrees. Across the antimeridian, east is beyond 180."""
    boxes = shapely.bounds(shapely.get_parts(shapes))
    boxes = boxes[np.isfinite(boxes).all(axis=1)]
    if not len(boxes):
        return None
    boxes = boxes[np.argsort(boxes[:, 0])]
    wests, reached = boxes[:, 0], np.maximum.accumulate(boxes[:, 2])
    # The bounds are the complement of the widest empty band of longitude.
    gaps = np.append(wests[0] + 360 - reached[-1], wests[1:] - reached[:-1])
    widest = int(gaps.argmax())
    east = reached[widest - 1] + (360 if widest else 0)
    return float(wests[widest]), float(boxes[:, 1].min()), float(east), float(boxes[:, 3].max())


def _counts(values: pd.Series) -> dict[str, int]:
    return {str(name): int(count) for name, count in values.value_counts().items()}
