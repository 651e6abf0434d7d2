"""Compare catalogues, and run the command in processes that can be killed."""

import io
import multiprocessing
import os
import signal
from dataclasses import dataclass, field

import fsspec
import pandas as pd
import xarray as xr
from geopandas.testing import assert_geodataframe_equal

import wakeflow
from wakeflow.catalogue.journal import steps
from wakeflow.cli.main import main
from wakeflow.simulation import Ship, WakeLook

_DIFFER_BETWEEN_RUNS = ["processed_time", "timings", "tiles"]


def plain_ships(courses):
    """Ships at (row, col, heading) whose wakes are hard to miss: these tests are not of the detector."""
    return [Ship(*course, wake=WakeLook(turbulent_db=-6)) for course in courses]


@dataclass(frozen=True)
class Place:
    """Where a catalogue is."""

    url: str
    options: dict = field(default_factory=dict)

    def open(self, **filters):
        return wakeflow.open_catalogue(self.url, self.options, **filters)

    def published(self, table):
        """A table as a reader without wakeflow sees it."""
        fs, root = fsspec.core.url_to_fs(self.url, **self.options)
        fs.invalidate_cache()
        parts = [
            pd.read_parquet(io.BytesIO(fs.cat_file(path))) for path in fs.glob(f"{root}/{table}/*.parquet")
        ]
        return pd.concat(parts) if parts else pd.DataFrame(columns=["scene_id", "ship_id", "status"])


def assert_same(place, clean):
    """Every row and every stored pixel of the scenes that are done, inside wakeflow and out."""
    found, wanted = place.open(), clean.open()
    assert len(wanted.ships) and len(wanted.wakes)
    assert_geodataframe_equal(found.ships, wanted.ships)
    assert_geodataframe_equal(found.wakes, wanted.wakes)
    for name in ("ships", "wakes"):
        numbers = (getattr(one, name).select_dtypes("number") for one in (found, wanted))
        pd.testing.assert_frame_equal(*numbers, check_exact=True)
    scenes = (
        one.scenes.query("status == 'done'").drop(columns=_DIFFER_BETWEEN_RUNS) for one in (found, wanted)
    )
    assert_geodataframe_equal(*(table.reset_index(drop=True) for table in scenes))
    xr.testing.assert_equal(found.tiles, wanted.tiles)
    assert sorted(place.published("ships")["ship_id"]) == sorted(wanted.ships["ship_id"])


def assert_no_half_scene(place, clean):
    """Each scene has all its ships once, or none, and one that is listed as done has them."""
    wanted = clean.open()
    own = place.open()
    for scenes, ships, wakes in (
        (own.scenes, own.ships, own.wakes),
        (place.published("scenes"), place.published("ships"), place.published("wakes")),
    ):
        assert set(scenes.query("status == 'done'")["scene_id"]) <= set(ships["scene_id"])
        for table, whole in ((ships, wanted.ships), (wakes, wanted.wakes)):
            expected = whole[whole["scene_id"].isin(table["scene_id"])]
            assert sorted(table["ship_id"]) == sorted(expected["ship_id"])


def start_command(words, log, die_at=None):
    """`wakeflow WORDS` in a process of its own, forked from one that has made the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "wakeflow.pipeline.run", "s3fs"])
    process = context.Process(target=_command, args=([str(word) for word in words], log, die_at), daemon=True)
    process.start()
    return process


def exit_code(process):
    process.join(300)
    return process.exitcode


def _command(words, log, die_at):
    with log.open("a") as stream:
        os.dup2(stream.fileno(), 1)
        os.dup2(stream.fileno(), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    steps.reached = lambda step: step == die_at and os.kill(os.getpid(), signal.SIGKILL)
    raise SystemExit(main(words))
