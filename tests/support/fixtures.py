"""Fixtures that several folders of tests share."""

import tempfile
from datetime import UTC, datetime

import pytest
from distributed import Client, LocalCluster

from tests.support.range_server import serve
from wakeflow.simulation import Ship, simulate_scene

SHIP = Ship(190, 200, heading_deg=50, speed_ms=5, length_m=150)


@pytest.fixture(scope="session")
def safes(tmp_path_factory):
    """Three small passes over one place, on 1 to 3 May 2024, each with one ship: a list of (path, truth)."""
    from wakeflow.scenes.open import open_product

    folder, made = tmp_path_factory.mktemp("safes"), []
    for day in (1, 2, 3):
        path, start = folder / "new.SAFE", datetime(2024, 5, day, 6, tzinfo=UTC)
        truth = simulate_scene(path, shape=(384, 384), ships=[SHIP], seed=day, start=start)
        made.append((path.rename(folder / f"{open_product(path).scene_id}_AB12.SAFE"), truth))
    return made


@pytest.fixture(scope="module")
def client():
    """Worker threads in this process, which `run` finds as it would a notebook's client."""
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options
        ) as cluster,
        Client(cluster) as opened,
    ):
        yield opened


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A small dual-pol SAFE with ESA's striped TIFFs, and its truth. Tests that change it copy it first."""
    path = tmp_path_factory.mktemp("simulated") / "scene.SAFE"
    return path, simulate_scene(path, shape=(640, 1024), ships=2, seed=3)


@pytest.fixture
def server(tmp_path):
    with serve(tmp_path) as running:
        yield running


@pytest.fixture
def spool(tmp_path, monkeypatch):
    """A temporary folder of this test's own."""
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder
