from functools import partial

import dask
import pandas as pd
import pytest
from distributed import Client

import wakeflow
from tests.support.clusters import QUIET
from tests.support.runs import Place, plain_ships
from wakeflow.simulation import simulate_scene


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Two small SAFEs, each with its truth. The first has enough ships for them to share tasks."""
    folder = tmp_path_factory.mktemp("scenes")
    first = [(200, 260, 320), (230, 900, 50), (500, 640, 130), (690, 250, 235), (720, 1060, 140)]
    scenes = {
        folder / "first.SAFE": ((900, 1300), first),
        folder / "second.SAFE": ((600, 600), [(300, 300, 40)]),
    }
    return {
        path: simulate_scene(path, shape=shape, ships=plain_ships(ships), seed=seed)
        for seed, (path, (shape, ships)) in enumerate(scenes.items(), 1)
    }


@pytest.fixture(scope="session")
def scenes(simulated):
    return list(simulated)


@pytest.fixture(scope="session")
def truth(simulated):
    return pd.concat(table.sort_values("row") for table in simulated.values())


@pytest.fixture(scope="session")
def client():
    """One worker inside this process, so that tests can patch what it runs."""
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
    }
    options |= {"scheduler_kwargs": {"dashboard": False}, "memory_limit": 0}
    with dask.config.set(QUIET):
        client = Client(processes=False, protocol="tcp://", set_as_default=False, **options)
    with client:
        yield client


@pytest.fixture(scope="session")
def run(client):
    return partial(wakeflow.run, client=client, progress=False)


@pytest.fixture(scope="session")
def clean(scenes, run, tmp_path_factory):
    """The catalogue of a run that nothing disturbed."""
    place = Place(str(tmp_path_factory.mktemp("clean")))
    assert len(run(scenes, place.url).done) == len(scenes)
    return place


@pytest.fixture
def out(tmp_path):
    return Place(str(tmp_path / "catalogue"))
