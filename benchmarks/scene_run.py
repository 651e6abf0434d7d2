"""One simulated Sentinel-1 scene through `wakeflow run`: time, memory, workers, layouts and traffic."""

import json
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import rasterio
import shapely

from benchmarks import runs
from benchmarks.harness import Row
from tests.support.stac import Web
from wakeflow import open_scene

_TRAFFIC_SHAPE, _TRAFFIC_SHIPS = (8_350, 12_500), 50
# A slanting coast, as (row, col) in shares of the image: the land lies to its left.
_LAND = ((0, 0), (0, 0.25), (1, 0.55), (1, 0))
_SERVERS = {
    "striped": [
        ("VV+VH", "many ranges a request"),
        ("VV+VH", "one range a request"),
        ("VV+VH", "one range a request, whole_rows"),
        ("VV", "many ranges a request"),
    ],
    "COG": [("VV+VH", "one range a request"), ("VV", "one range a request")],
}


def cold_run(quick: bool) -> Iterator[Row]:
    size = runs.usual_size(quick)
    run = runs.usual_run(quick)
    read_s = _read_and_decode_s(runs.simulated_safe(*size))
    yield Row(
        f"`wakeflow run`, cold, simulated VV+VH SAFE, {runs.describe_size(*size)}, 2 workers",
        f"only reading and decoding both rasters with GDAL: {read_s:.1f} s",
        f"{run.wall_s:.1f} s, {run.wall_s / read_s:.0f}× as long; found {run.ships} ships, {run.wakes} wakes",
        "90 s",
        None if quick else run.wall_s <= 90,
    )
    memory = f"{run.worker_gb:.2f} GB (client {run.client_gb:.2f} GB)"
    yield Row(
        "Peak memory of a worker in that run", "", memory, "2 GB", None if quick else run.worker_gb <= 2
    )
    seconds = dict(sorted(run.stage_s.items(), key=lambda item: -item[1]))
    seconds["start-up, commit and waiting"] = 2 * run.wall_s - sum(seconds.values())
    shares = ", ".join(f"{stage} {spent / (2 * run.wall_s):.0%}" for stage, spent in seconds.items())
    yield Row("Each stage's share of that run", f"its {2 * run.wall_s:.0f} core-seconds", shares)


def beside_release(quick: bool) -> Iterator[Row]:
    """Taking turns, and the best of each, since the same code varies by a tenth from run to run."""
    work = "The same scene beside an earlier release"
    if not (python := os.environ.get("WAKEFLOW_RELEASE_PYTHON")):
        yield Row(work, "", "not measured: set WAKEFLOW_RELEASE_PYTHON to a Python that has the release")
        return
    safe = runs.simulated_safe(*runs.usual_size(quick))
    pairs = [
        (runs.timed_run([safe]), runs.timed_run([safe], python=python)) for _ in range(1 if quick else 3)
    ]
    own, release = (min(each, key=lambda run: run.wall_s) for each in zip(*pairs, strict=True))
    beside = f"{release.wall_s:.1f} s, {release.worker_gb:.2f} GB a worker, {release.wakes} wakes"
    ratio = release.wall_s / own.wall_s
    measured = f"{ratio:.2f}× as fast: {own.wall_s:.1f} s, {own.worker_gb:.2f} GB, {own.wakes} wakes"
    yield Row(work, beside, measured)


def one_worker(quick: bool) -> Iterator[Row]:
    two, one = (
        runs.usual_run(quick),
        runs.timed_run([runs.simulated_safe(*runs.usual_size(quick))], workers=1),
    )
    ratio = one.wall_s / two.wall_s
    beside = f"1 worker: {one.wall_s:.1f} s, {one.worker_gb:.2f} GB"
    yield Row("The same scene on 2 workers", beside, f"{ratio:.2f}× faster", "1.7×", ratio >= 1.7)


def layouts(quick: bool) -> Iterator[Row]:
    safe = runs.simulated_safe(*runs.usual_size(quick), cog=True)
    striped, cog = runs.usual_run(quick), runs.timed_run([safe])
    ratio = striped.wall_s / cog.wall_s
    beside = f"the same scene as COG: {cog.wall_s:.1f} s (only decoding it: {_read_and_decode_s(safe):.1f} s)"
    yield Row("ESA's striped TIFFs", beside, f"{ratio:.2f}× the time", "about as fast (1.1×)", ratio <= 1.1)


def first_run(quick: bool) -> Iterator[Row]:
    first_s, later_s = runs.first_run_s()
    yield Row(
        "The first run after installing, 800 px scene", f"later runs: {later_s:.1f} s", f"{first_s:.1f} s"
    )


def traffic(quick: bool) -> Iterator[Row]:
    """Every byte served counts, metadata included."""
    size = runs.usual_size(quick) if quick else (_TRAFFIC_SHAPE, _TRAFFIC_SHIPS)
    for layout in ("striped", "COG"):
        safe = runs.simulated_safe(*size, cog=layout == "COG")
        with closing(Web()) as web, tempfile.TemporaryDirectory() as scratch:
            mask = Path(scratch) / "land.geojson"
            sea_share = _write_land(mask, safe)
            web.publish(safe)
            for polarisations, server in _SERVERS[layout]:
                if polarisations == "VV":
                    web.files = {name: content for name, content in web.files.items() if "-vh-" not in name}
                web.requests, web.bytes_served, web.joins_ranges = [], 0, server == "many ranges a request"
                options = {"whole_rows": True} if "whole_rows" in server else {}
                config = {"land": {"mask": str(mask)}, "storage_options": options}
                runs.timed_run([f"{web.url}/open/{safe.name}/manifest.safe"], config=config)
                sea_bytes = sea_share * sum(
                    len(data) for name, data in web.files.items() if name.endswith("tiff")
                )
                ratio = web.bytes_served / sea_bytes
                yield Row(
                    f"Bytes over HTTP, {polarisations} {layout}, {server}, {runs.describe_size(*size)}",
                    f"the sea's {sea_share:.0%} of the rasters: {sea_bytes / 1e6:,.0f} MB",
                    f"{ratio:.2f}× in {len(web.requests):,} requests",
                    "1.3×",
                    None if quick else ratio < 1.3,
                )


def _write_land(path: Path, safe: Path) -> float:
    """Returns the share of the image that is left as sea."""
    scene = open_scene(safe).wakeflow
    outline = shapely.Polygon(_LAND)
    rows, cols = (shapely.get_coordinates(outline.segmentize(0.01)) * scene.shape).T
    land = shapely.Polygon(np.column_stack(scene.geolocation.to_lonlat(rows, cols)))
    path.write_text(json.dumps(land.__geo_interface__))
    return 1 - outline.area


def _read_and_decode_s(safe: Path) -> float:
    """The quicker of two passes, on one thread."""
    passes = []
    for _ in range(2):
        start_s = time.perf_counter()
        for path in safe.glob("measurement/*.tiff"):
            with rasterio.Env(GDAL_CACHEMAX=64), rasterio.open(path) as raster:
                for top in range(0, raster.height, 1024):
                    raster.read(1, window=((top, min(top + 1024, raster.height)), (0, raster.width)))
        passes.append(time.perf_counter() - start_s)
    return min(passes)


PARTS = {
    "cold": cold_run,
    "release": beside_release,
    "workers": one_worker,
    "layouts": layouts,
    "first-run": first_run,
    "traffic": traffic,
}


def measure(quick: bool = False) -> list[Row]:
    return list(runs.rows_of(PARTS, quick))


if __name__ == "__main__":
    runs.main(PARTS)
