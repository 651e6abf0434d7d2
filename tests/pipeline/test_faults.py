"""Runs on a real scheduler with separate workers end with the catalogue of a clean run, whatever happens."""

import itertools
import json
import os
import shutil
import signal

import fsspec
import pytest

import wakeflow
from tests.support.clusters import RealCluster, fill_disk_when, wait_until
from tests.support.runs import Place, assert_no_half_scene, assert_same, exit_code, start_command
from wakeflow.catalogue.journal.steps import COMMIT_STEPS
from wakeflow.errors import WakeflowError

QUICK_RETRIES = {"execution": {"retry_wait_s": 0.01}}


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    cluster = RealCluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.close()


@pytest.fixture
def cluster(shared_cluster):
    shared_cluster.wait_for_workers()
    yield shared_cluster
    shared_cluster.clear_faults()


@pytest.fixture
def on_s3(bucket):
    return Place(f"{bucket.url}/catalogue", bucket.options)


@pytest.fixture(params=["out", "on_s3"], ids=["disk", "s3"])
def place(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def first_scene_only(run, scenes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    run(scenes[0], folder)
    return folder


@pytest.fixture
def half_done(place, first_scene_only):
    """A place whose catalogue lacks only the second, small scene."""
    fs, root = fsspec.core.url_to_fs(place.url, **place.options)
    fs.put(f"{first_scene_only}/", root, recursive=True)
    return place


@pytest.fixture
def run_on(cluster, scenes):
    def run(place, sources=scenes):
        config = {**QUICK_RETRIES, "storage_options": place.options}
        return wakeflow.run(sources, place.url, config, cluster.client, progress=False)

    return run


@pytest.fixture
def command(cluster, scenes, tmp_path):
    """Starts `wakeflow run`, which writes to tmp_path/log."""

    def start(place, sources=scenes, die_at=None):
        config = tmp_path / f"config-{len(place.options)}.yaml"
        if not config.exists():
            config.write_text(json.dumps({"storage_options": place.options}))
        words = ["run", *sources, "--out", place.url, "--scheduler", cluster.address, "--config", config]
        return start_command(words, tmp_path / "log", die_at)

    return start


@pytest.fixture
def ship_id(clean):
    """The second ship of a task's two."""
    return clean.open().ships["ship_id"].iloc[1]


def test_a_worker_killed_mid_tile(cluster, run_on, place, clean, ship_id):
    (cluster.faults / ship_id).write_text("die once")
    summary = run_on(place)
    assert not (cluster.faults / ship_id).exists()
    assert (summary.failed, summary.failed_tiles) == ({}, 0)
    assert_same(place, clean)


def test_a_tile_that_always_kills_its_worker_is_the_only_one_blamed(cluster, run_on, out, clean, ship_id):
    (cluster.faults / ship_id).write_text("die")
    summary = run_on(out)
    assert (len(summary.done), len(summary.partial), summary.failed_tiles) == (1, 1, 1)
    found, wanted = out.open().ships.set_index("ship_id"), clean.open().ships.set_index("ship_id")
    assert "worker_killed" in found.loc[ship_id, "flags"]
    assert found.loc[[ship_id], "wake_found"].isna().all()
    assert found["wake_score"].drop(ship_id).equals(wanted["wake_score"].drop(ship_id))
    assert f"{ship_id}: its worker died" in out.open().scenes["error"].iloc[0]


@pytest.mark.parametrize("step", COMMIT_STEPS)
def test_the_client_killed_at_each_step_of_the_commit(command, run_on, half_done, scenes, clean, step):
    assert exit_code(command(half_done, scenes[1:], die_at=step)) == -signal.SIGKILL
    assert_no_half_scene(half_done, clean)
    assert not run_on(half_done, scenes[1:]).failed
    assert_same(half_done, clean)


def test_a_store_that_returns_errors_now_and_then(run_on, on_s3, bucket, clean):
    """An error that the S3 library does not retry by itself, so that it reaches wakeflow."""
    writes, refused = itertools.count(), []

    def refuse_some(method, path):
        is_refused = method == "PUT" and next(writes) in (0, 5, 15, 25, 35)
        refused.extend([path] * is_refused)
        return "XMinioStorageFull" if is_refused else None

    with bucket.server.failing(refuse_some):
        assert not run_on(on_s3).failed
    assert len(refused) == 5
    assert_same(on_s3, clean)


def test_a_disk_that_returns_errors_now_and_then(run_on, out, clean, monkeypatch):
    writes = itertools.count()
    monkeypatch.setattr(os, "fsync", fill_disk_when(lambda: next(writes) in (0, 3, 6)))
    assert not run_on(out).failed
    assert next(writes) > 6
    assert_same(out, clean)


def test_a_store_that_is_full(cluster, run_on, half_done, bucket, clean, monkeypatch):
    place = half_done
    (cluster.faults / "disk full").touch()
    monkeypatch.setattr(os, "fsync", fill_disk_when((cluster.faults / "disk full").exists))
    with bucket.server.failing(lambda method, path: "XMinioStorageFull" if method == "PUT" else None):
        summary = run_on(place)
    [cause] = summary.failed.values()
    assert "No space left" in cause or "Insufficient Storage" in cause
    assert "loopback-secret" not in (cluster.folder / "log").read_text()
    assert_no_half_scene(place, clean)
    cluster.clear_faults()
    assert len(run_on(place).done) == 1
    assert_same(place, clean)


def test_two_concurrent_runs(cluster, command, place, clean, ship_id, tmp_path):
    wait_for_tile = cluster.hang_at(ship_id)
    runs = [command(place), command(place)]
    wait_for_tile()
    cluster.clear_faults()
    while any(run.is_alive() for run in runs):
        assert_no_half_scene(place, clean)
        runs[0].join(0.3)
    assert [run.exitcode for run in runs] == [0, 0], (tmp_path / "log").read_text()
    assert_same(place, clean)
    # Each scene was committed by one run only.
    assert (tmp_path / "log").read_text().count("] S1A_IW") == 2


def test_one_corrupt_scene_among_good_ones(run_on, place, scenes, clean, tmp_path):
    corrupt = shutil.copytree(scenes[0], tmp_path / "corrupt.SAFE")
    for raster in corrupt.glob("measurement/*"):
        os.truncate(raster, raster.stat().st_size // 2)
    summary = run_on(place, [corrupt, scenes[1]])
    assert len(summary.done) == 1
    [failure] = place.open().scenes.query("status == 'failed'").itertuples()
    assert "truncated" in failure.error and failure.source == str(corrupt)
    assert_no_half_scene(place, clean)
    assert len(run_on(place).done) == 1
    assert_same(place, clean)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_run_cleanly(cluster, command, run_on, out, clean, ship_id, tmp_path, stop):
    wait_for_tile = cluster.hang_at(ship_id)
    process = command(out)
    wait_for_tile()
    os.kill(process.pid, stop)
    assert exit_code(process) == 128 + stop
    log = (tmp_path / "log").read_text()
    assert "repeat the command" in log and "Traceback" not in log
    cluster.clear_faults()
    wait_until(lambda: not cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    assert_no_half_scene(out, clean)
    run_on(out)
    assert_same(out, clean)


@pytest.mark.parametrize(
    ("stand_in", "message"),
    [
        ("__version__ = '0.0.1'", "has wakeflow 0.0.1, but this run needs"),
        ("raise ModuleNotFoundError('wakeflow')", "does not have wakeflow"),
    ],
)
@pytest.mark.integration
def test_a_worker_with_another_wakeflow_is_named_before_work_starts(
    cluster, run_on, out, tmp_path, stand_in, message
):
    (tmp_path / "wakeflow.py").write_text(stand_in)
    worker = cluster.add_worker("--no-nanny", PYTHONPATH=str(tmp_path))
    try:
        cluster.wait_for_workers(extra=1)
        with pytest.raises(WakeflowError, match=f"the worker at tcp://127.0.0.1:.* {message}"):
            run_on(out)
    finally:
        worker.kill()
    assert out.open().scenes.empty


def test_the_scheduler_lost_and_the_command_repeated(cluster, command, out, on_s3, clean, ship_id, tmp_path):
    """Both stores in one test, because a cluster is slow to start."""

    def clients_with_tasks(dask_scheduler):
        return sum(bool(client.wants_what) for client in dask_scheduler.clients.values())

    wait_for_tile = cluster.hang_at(ship_id)
    runs = [command(out), command(on_s3)]
    wait_for_tile()
    wait_until(lambda: cluster.client.run_on_scheduler(clients_with_tasks) == 2)
    cluster.scheduler.kill()
    assert [exit_code(run) for run in runs] == [1, 1]
    log = (tmp_path / "log").read_text()
    assert log.count("lost the connection to the Dask scheduler") == 2 and "Traceback" not in log, log
    cluster.close()
    cluster.clear_faults()
    cluster.start()
    for place in (out, on_s3):
        assert_no_half_scene(place, clean)
        assert exit_code(command(place)) == 0
        assert_same(place, clean)
