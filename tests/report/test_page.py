import io
from pathlib import Path

import numpy as np
import pytest
import shapely
from PIL import Image

from tests.support.browser import CHROMIUM, chromium
from tests.support.catalogues import commit_scene, made_up_scene
from wakeflow import open_catalogue
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.cli.main import main
from wakeflow.report import page as report_page
from wakeflow.report.plots import chart_of

MARKUP = "</script><script>window.ran=1</script><img src=x onerror=window.ran=1>{{code}}"


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("Chromium is not on PATH")
    with chromium() as context:
        yield context


@pytest.fixture
def writer(tmp_path):
    return CatalogueWriter(tmp_path / "catalogue")


@pytest.fixture
def show(browser, writer, tmp_path):
    """Writes and opens the report; afterwards, fails on any script error or request beyond its folder."""
    page, problems = browser.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("requestfailed", lambda request: "ABORTED" in request.failure or problems.append(request.url))
    page.on(
        "request", lambda request: request.url.startswith(tmp_path.as_uri()) or problems.append(request.url)
    )

    def opened():
        assert main(["report", writer.store.url, "--out", str(tmp_path / "report")]) == 0
        page.goto((tmp_path / "report" / "index.html").as_uri())
        return page

    yield opened
    page.close()
    assert not problems


def names(page):
    return page.locator("tr.ship td:first-child").all_inner_texts()


def test_an_analyst_can_sort_filter_select_and_switch_arms(writer, show):
    commit_scene(writer, "a", 5, lon=4.0)
    page = show()
    for _ in range(2):
        page.get_by_role("button", name="Speed").click()
    assert names(page) == ["a-0004", "a-0002", "a-0000", "a-0001", "a-0003"]
    page.fill("#speed", "6")
    assert names(page) == ["a-0004", "a-0002"]
    page.fill("#speed", "")
    page.fill("#search", "NO_WAKE")
    assert (names(page), page.inner_text("#count")) == (["a-0001", "a-0003"], "2 of 5 ships")
    assert page.evaluate("chart.ships.getLayers().length") == 2
    page.fill("#search", "")

    page.click("tr.ship")
    page.keyboard.press("ArrowDown")
    assert page.inner_text("#ship-title") == "a-0002"
    assert "7.0 m/s" in page.inner_text("#facts")
    page.wait_for_function("document.querySelector('#picture img').naturalWidth === 32")
    assert page.locator("#picture line").count() == 1
    page.uncheck("input[name=turbulent]")
    assert page.locator("#picture line").count() == page.evaluate("chart.arms.getLayers().length") == 0


def test_the_map_has_land_and_arrows_that_point_along_the_heading(writer, show):
    commit_scene(writer, "a", 2, lon=4.0)
    page = show()
    page.uncheck("input[name=turbulent]")
    picture = np.asarray(Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB"))
    land = (picture == (0xF0, 0xEB, 0xDD)).all(axis=2)
    assert land[:, -200:].mean() > 0.5 > land[:200, :200].mean()
    ship = page.evaluate("chart.map.latLngToContainerPoint([52, 4])")
    around = picture[ship["y"] - 12 : ship["y"] + 13, ship["x"] - 12 : ship["x"] + 13]
    rows, cols = np.nonzero(around[..., 0].astype(int) - around[..., 1] > 30)
    assert np.ptp(rows[cols < 9]) < np.ptp(rows[cols > 12]), "heading 270°: the narrow end is on the left"
    other = page.evaluate("chart.map.latLngToContainerPoint([52, 4.01])")
    page.click("#map", position={"x": other["x"] + 2, "y": other["y"]})
    assert page.inner_text("#ship-title") == "a-0001"


def test_names_and_errors_stay_text(writer, show):
    commit_scene(writer, "a", 1, name=MARKUP, flags="<b>odd</b>")
    writer.record_failure({"scene_id": MARKUP, "error": MARKUP})
    page = show()
    page.hover("#map", position=page.evaluate("chart.map.latLngToContainerPoint([52, 4])"))
    for place in ("tr.ship", "#ship-title", "#errors", ".leaflet-tooltip"):
        assert MARKUP in page.inner_text(place)
    assert page.inner_text("#flags") == "<b>odd</b>"
    assert page.evaluate("window.ran") is None


def test_images_without_georeferencing_get_no_map_but_keep_their_tiles(writer, show):
    commit_scene(writer, "chip", lon=None, time=None)
    page = show()
    assert not page.is_visible("#map")
    assert len(names(page)) == 3 and "Direction" in page.inner_text("thead")
    assert page.locator("#picture line").count() == 1


def test_an_empty_catalogue_says_so(writer, show):
    assert show().inner_text("#ship-title") == "No ships"


def test_ten_thousand_ships_make_few_elements_and_can_be_scrolled_to_the_end(writer, show):
    scene, ships, arms = made_up_scene("a", 10_000)
    writer.commit(writer.begin("a", [ship["ship_id"] for ship in ships], 1, (1, 1)), scene, ships, arms)
    page = show()
    assert page.locator("*").count() < 1000
    page.evaluate("document.getElementById('scroller').scrollTop = 1e9")
    page.get_by_text("a-9999").click()
    assert page.inner_text("#picture") == "No tile was stored"


def test_a_report_replaces_an_earlier_one_but_no_other_page(writer, tmp_path, capsys):
    commit_scene(writer, "a")
    command = ["report", writer.store.url, "--out", str(tmp_path)]
    assert main(command) == main([*command, "--bbox", "3,51,4.005,53"]) == 0
    assert len(list(tmp_path.glob("ship-tiles/*"))) == 1
    Path(tmp_path, "index.html").write_text("mine")
    assert main(command) == 2
    assert "not a wakeflow report" in capsys.readouterr().err
    assert Path(tmp_path, "index.html").read_text() == "mine"


def test_too_many_ships_are_refused(writer, tmp_path, monkeypatch, capsys):
    commit_scene(writer, "a")
    monkeypatch.setattr(report_page, "MAX_SHIPS", 2)
    assert main(["report", writer.store.url, "--out", str(tmp_path / "report")]) == 2
    assert "--bbox" in capsys.readouterr().err


def test_the_chart_is_unbroken_across_the_antimeridian(writer):
    commit_scene(writer, "west", 1, lon=179.2, lat=-17.0)
    commit_scene(writer, "east", 1, lon=-179.8, lat=-17.0)
    chart = chart_of(open_catalogue(writer.store.url))
    assert chart.ships[:, 0] == pytest.approx([180.2, 179.2])
    assert shapely.total_bounds(chart.footprints) == pytest.approx((179.1, -17.1, 180.7, -16.5))
    assert chart.land(1).contains(shapely.Point(179.3, -16.6)), "Vanua Levu"
