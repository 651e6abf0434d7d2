import shutil

import pytest

from tests.support.catalogues import assert_tiles_intact, commit_scene, outside_counts
from wakeflow import InputError, open_catalogue
from wakeflow.catalogue.journal import log
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.cli.main import main

WHOLE = {"a": 1, "b": 1, "c": 1}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Part 0 holds a and b; part 1 holds c, which was then matched."""
    writer = CatalogueWriter(tmp_path_factory.mktemp("catalogue"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(log, "MAX_SCENES_PER_PART", 2)
        for name in "abc":
            commit_scene(writer, name, 1)
    writer.update_ships("c", lambda ships: ships.assign(mmsi=244_000_001))
    return writer.store.url


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def content(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def head(folder, part=0):
    return max(folder.glob(f"_journal/{part:06d}-*"))


def cut(path):
    path.write_bytes(path.read_bytes()[:2000])


def flip(path):
    data = bytearray(path.read_bytes())
    data[500] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("part", [0, 1])
def test_nothing_writes_on_a_journal_that_is_behind_the_tables(folder, part, capsys, caplog):
    head(folder, part).unlink()
    before = content(folder)
    assert main(["compact", str(folder), "--older-than", "0"]) == 2
    assert main(["remove", str(folder), "a"]) == 2
    assert capsys.readouterr().err.count("wakeflow repair") == 2
    with pytest.raises(InputError, match="newer than its journal"):
        CatalogueWriter(folder).record_failure({"scene_id": "d"})
    assert content(folder) == before
    open_catalogue(folder)
    assert "wakeflow repair" in caplog.text


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: head(folder).unlink(),
        lambda folder: cut(head(folder)),
        lambda folder: flip(head(folder, 1)),
        lambda folder: shutil.rmtree(folder / "_journal"),
    ],
    ids=["missing", "cut short", "one bit", "no journal"],
)
def test_the_published_tables_bring_everything_back(folder, original, capsys, damage):
    damage(folder)
    assert main(["repair", str(folder)]) == 0
    assert "from its published tables" in capsys.readouterr().out
    assert main(["compact", str(folder), "--older-than", "0"]) == 0
    assert open_catalogue(folder).ships.equals(open_catalogue(original).ships)
    assert_tiles_intact(open_catalogue(folder))
    commit_scene(CatalogueWriter(folder), "d", 1)
    assert outside_counts(folder) == WHOLE | {"d": 1}


def test_without_the_tables_the_revision_before_serves_and_the_loss_is_told(folder, capsys):
    cut(head(folder))
    cut(folder / "ships/part-000000.parquet")
    kept = (folder / "scenes/part-000000.parquet").read_bytes()
    assert main(["repair", str(folder)]) == 0
    assert "latest changes are lost" in capsys.readouterr().out
    assert outside_counts(folder) == {"a": 1, "c": 1}
    assert list(CatalogueWriter(folder).finished()) == ["a", "c"]
    assert kept in content(folder).values()


def test_scenes_that_are_no_longer_whole_are_left_for_the_next_run(folder):
    ships = (folder / "ships/part-000000.parquet").read_bytes()
    commit_scene(CatalogueWriter(folder), "a", 2, replace=True)
    (folder / "ships/part-000000.parquet").write_bytes(ships)
    for gone in (folder / "_journal", *folder.glob("tiles/b.*")):
        shutil.rmtree(gone)
    assert main(["repair", str(folder)]) == 0
    assert open_catalogue(folder).scenes["status"].tolist() == ["failed", "partial", "done"]
    assert outside_counts(folder) == {"b": 1, "c": 1}


def test_a_whole_catalogue_is_left_alone(folder, capsys):
    before = content(folder)
    assert main(["repair", str(folder)]) == 0
    assert "whole" in capsys.readouterr().out and content(folder) == before
