import tempfile

import pytest

from tests.support.range_server import serve
from wakeflow.simulation import simulate_scene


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
