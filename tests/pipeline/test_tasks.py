import dask
import pytest

import wakeflow
from wakeflow.wakes import in_scene


def test_tasks_are_lazy_and_give_the_catalogues_results(client, scenes, clean, monkeypatch):
    calls, measure_ship = [], in_scene.measure_ship
    monkeypatch.setattr(in_scene, "measure_ship", lambda *given: calls.append(1) or measure_ship(*given))
    tasks = wakeflow.tile_tasks(scenes[0])
    ships = clean.open().ships.iloc[:5]
    assert [task.key.rpartition("-")[0] for task in tasks] == ships["ship_id"].tolist()
    assert not calls
    results = client.gather(client.compute(tasks[:2]))
    assert len(calls) == 2
    assert [result.wake.score for result in results] == ships["wake_score"][:2].tolist()


def test_ships_can_be_a_table_and_the_scene_a_dataset(scenes, clean):
    ships = clean.open().ships.iloc[5:]
    scene = wakeflow.open_scene(scenes[1])
    [result] = dask.compute(*wakeflow.tile_tasks(scene, ships[["row", "col"]], {"wakes": {"prior": "l1"}}))
    assert result.ship["heading_deg"] == pytest.approx(ships["heading_deg"].item(), abs=2)
    assert result.ship["length_m"] == pytest.approx(ships["length_m"].item(), rel=0.1)
    with pytest.raises(wakeflow.InputError, match="outside"):
        wakeflow.tile_tasks(scene, ships.assign(row=5000))
    with pytest.raises(wakeflow.InputError, match="one scene, not 2"):
        wakeflow.tile_tasks(scenes)
