"""No partial result is final: failed tiles, absent parts, bad copies and bad replies."""

import itertools
import shutil

import pytest

from tests.support.runs import DIFFER_BETWEEN_RUNS, Place, assert_same, plain_ships, sea, write_tiff
from wakeflow.cli.main import main
from wakeflow.simulation import simulate_scene
from wakeflow.wakes import in_scene

NAME = "S1A_IW_GRDH_1SDV_20240601T060000_20240601T060025_054000_069000_ABCD"
QUICK = {"land": {"mask": "none"}, "wakes": {"tile_px": 160}, "execution": {"retry_wait_s": 0}}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("tiny") / f"{NAME}.SAFE"
    simulate_scene(path, shape=(192, 192), ships=plain_ships([(96, 96, 10)]), seed=1)
    return path


@pytest.fixture
def product(original, tmp_path):
    return shutil.copytree(original, tmp_path / "in" / original.name)


def assert_as_if_undisturbed(run, source, out, tmp_path):
    clean = Place(str(tmp_path / "clean"))
    run(source, clean.url, QUICK)
    assert_same(out, clean)
    assert out.open().scenes["status"].tolist() == ["done"]


def test_a_failed_tile_leaves_the_scene_partial_until_a_later_run(
    run, client, product, out, tmp_path, monkeypatch, capsys
):
    with monkeypatch.context() as patch:
        patch.setattr(in_scene, "measure_ship", lambda *_, **__: 1 / 0)
        assert main(["run", str(product), "--out", out.url, "--scheduler", client.scheduler.address]) == 1
    printed = capsys.readouterr()
    assert "0 scenes done, 1 partial" in printed.out and "ZeroDivisionError" in printed.err
    assert (out.open().scenes["status"].tolist(), len(out.open().ships)) == (["partial"], 1)
    assert len(run(product, out.url, QUICK).done) == 1
    assert_as_if_undisturbed(run, product, out, tmp_path)


@pytest.mark.parametrize("part", ["measurement/*-vv-*", "annotation/calibration/noise-*-vh-*"])
def test_a_scene_is_done_without_an_absent_part_and_redone_when_it_comes(
    run, product, out, tmp_path, caplog, part
):
    [path] = product.glob(part)
    aside = path.rename(tmp_path / "aside")
    first = run(product, out.url, QUICK)
    [[name]] = first.missing.values()
    assert (len(first.done), first.failed) == (1, {}) and f"absent: {name}" in caplog.text
    second = run(product, out.url, QUICK)
    assert (second.skipped, second.missing) == (first.done, first.missing)
    aside.rename(path)
    assert run(product, out.url, QUICK).done == first.done
    assert_as_if_undisturbed(run, product, out, tmp_path)
    path.unlink()
    assert run(product, out.url, QUICK).skipped == first.done, "a lost part takes nothing from the catalogue"


@pytest.mark.parametrize("is_named", [True, False], ids=["ESA's name", "renamed"])
@pytest.mark.parametrize("damage", ["table cut", "raster absent"])
def test_a_bad_copy_falls_back_to_a_good_one(run, product, out, damage, is_named):
    product = product if is_named else product.rename(product.with_name("a.SAFE"))
    good = shutil.make_archive(product.with_suffix(""), "zip", product.parent, product.name)
    if damage == "table cut":
        next(product.glob("annotation/calibration/calibration-*-vv-*")).write_text("<calibration>")
    else:
        next(product.glob("measurement/*-vv-*")).unlink()
    first, second = (run(product.parent, out.url, QUICK) for _ in range(2))
    assert (len(first.done), first.failed, first.partial, first.missing, first.wakes) == (1, {}, [], {}, 1)
    assert (second.done, second.failed) == ([], {})
    assert out.open().scenes[["source", "status"]].to_numpy().tolist() == [[good, "done"]]


def test_repeats_and_other_set_aside_detections_are_not_counted(run, out, tmp_path):
    for name in ("first", "reprocessed"):
        write_tiff(tmp_path / "in" / f"{name}.tif", sea())
    summary = run(tmp_path / "in", out.url, QUICK)
    assert (summary.ships, summary.set_aside, len(out.open().ships)) == (1, 1, 2)


def rows(place):
    """Every digit of the three tables. The scores stand for the stored pixels, which are slow to compare."""
    catalogue = place.open()
    scenes = catalogue.scenes.drop(columns=DIFFER_BETWEEN_RUNS)
    return [table.to_csv() for table in (catalogue.ships, catalogue.wakes, scenes)]


def cut(status, headers, content):
    return status, {**headers, "Content-Length": len(content)}, content[: len(content) // 2]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda *_: (404, {}, b""),
        lambda *_: (520, {}, b""),
        lambda *_: (200, {"Content-Type": "text/html"}, b"<html><body>Back soon</body></html>"),
        cut,
    ],
    ids=["404", "5xx", "error page", "cut body"],
)
def test_one_bad_reply_to_any_request_is_made_good_by_one_repeat(run, original, web, tmp_path, spoil):
    web.publish(original)
    url, clean, answer = f"{web.url}/open/{original.name}", Place(str(tmp_path / "clean")), web.answer
    run(url, clean.url, QUICK)
    count, wanted = len(web.requests), rows(clean)
    assert count > 10 and len(clean.open().wakes)
    for bad in range(count):
        numbers, out = itertools.count(), Place(str(tmp_path / str(bad)))
        web.answer = lambda asked, bad=bad, numbers=numbers: (
            spoil(*answer(asked)) if next(numbers) == bad else answer(asked)
        )
        run(url, out.url, QUICK)
        assert next(numbers) > bad
        assert not run(url, out.url, QUICK).failed, bad
        assert rows(out) == wanted, bad
