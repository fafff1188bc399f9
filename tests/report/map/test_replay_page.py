"""A simulation's replay, in a real browser."""

import csv

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select

from starveri.constellation.constellation import Constellation
from starveri.constellation.earth import vertical_at
from starveri.report.map.replay import replay_html
from starveri.scenario.loading import load_scenario
from tests.report.map.scenarios import AWKWARD_NAME, simulated

# The columns of the map's canvas that hold a pixel of exactly the path's colour.
PATH_COLUMNS = """(() => {
    const { width, height } = byId("map");
    const image = byId("map").getContext("2d").getImageData(0, 0, width, height);
    const pixels = new Uint32Array(image.data.buffer);
    const columns = new Set();
    pixels.forEach((pixel, i) => pixel === 0xffe9b456 && columns.add(i % width));
    return [[...columns], width];
})()"""


@pytest.fixture(scope="module")
def results(pacific):
    return simulated(load_scenario(pacific), pacific.with_name("page.csv"))


@pytest.fixture(scope="module")
def url(pacific, results):
    path = results.with_suffix(".html")
    path.write_text(replay_html(load_scenario(pacific), results), encoding="utf-8")
    return path.as_uri()


@pytest.fixture
def page(browser, url):
    browser.open(url)
    return browser


def test_slider_shows_each_steps_plan_without_a_request(page, url, results):
    with results.open() as file:
        rows = {row["time_s"]: row for row in csv.DictReader(file) if row["flow"] == "0"}
    assert page.text("clock") == "t = 0 s"
    for key, time_s in ((Keys.END, "580"), (Keys.ARROW_LEFT, "560"), (Keys.HOME, "0")):
        page.find("slider").send_keys(key)
        page.settle()
        assert page.text("clock") == f"t = {time_s} s"
        model_ms = float(page.text("round-trip").split()[1])
        assert model_ms == pytest.approx(2 * float(rows[time_s]["delay_ms"]), abs=0.07)
        assert f"sat{rows[time_s]['path'].split()[0]} →" in page.text("legs")
    ActionChains(page.driver).click(page.find("slider")).perform()
    assert 280 < page.value("mapScreen.atS") < 300
    page.find("play").click()
    page.wait_for("mapScreen.atS > 301")
    assert page.requested_urls() == {url}
    assert "NLRP" in page.text("legend")


def test_satellites_between_keys_are_within_5_km_of_sgp4(page, pacific):
    for time_s in (0, 61.5, 120, 239, 410):
        page.slide_to(time_s)
        lat_deg, lon_deg = np.array(page.value("mapScreen.sky.points.map((p) => [p.lat, p.lon])")).T
        truth = Constellation(load_scenario(pacific)).snapshot(time_s)
        apart = vertical_at(lat_deg, lon_deg) - vertical_at(truth.lat_deg, truth.lon_deg)
        assert np.linalg.norm(apart, axis=0).max() * 6371 < 5


def test_path_across_the_180th_meridian_leaves_at_one_edge_and_enters_at_the_other(page):
    page.find("fit-world").click()
    page.settle()
    columns, width = page.value(PATH_COLUMNS)
    lons = np.array(columns) / width * 360 - 180
    assert lons.min() < -178 and lons.max() > 178
    assert not np.any((lons > -100) & (lons < 115))


def test_names_stay_text(page):
    Select(page.find("flow")).select_by_index(1)
    page.settle()
    assert page.value("mapScreen.flow.src") == AWKWARD_NAME
    assert f"{AWKWARD_NAME} → Honolulu" in page.text("flow")
    assert page.value("byId('planted')") is None


def test_user_can_zoom_point_at_a_satellite_and_click_a_flow(page):
    before = page.value("mapScreen.view.scale")
    page.find("zoom-out").click()
    assert page.value("mapScreen.view.scale") < before

    def point_at(satellite):
        x, y = page.value("mapScreen.view.pixel(mapScreen.sky.points[arguments[0]])", satellite)
        corner, mouse = page.find("map").rect, ActionChains(page.driver, duration=0)
        mouse.w3c_actions.pointer_action.move_to_location(corner["x"] + x, corner["y"] + y)
        return mouse

    satellite = page.value("mapScreen.flow.path[1]")
    point_at(satellite).perform()
    page.settle()
    assert f"sat{satellite}\nshell 0, plane {satellite // 16}, slot {satellite % 16}" in page.text(
        "tip"
    )
    assert "on the path" in page.text("tip")

    page.find("fit-world").click()
    point_at(page.value("mapScreen.step.flows[1].path[0]")).click().perform()
    page.settle()
    assert Select(page.find("flow")).first_selected_option.text.endswith("Honolulu")


def test_nothing_sticks_out_of_a_narrow_window(browser, url):
    browser.open(url, 800, 800)
    assert browser.value("document.documentElement.scrollWidth") == 800
    assert browser.find("map").rect["height"] > 300


def test_relay_stations_are_on_the_path_and_go_by_their_names(browser, tmp_path):
    scenario, page = load_scenario("bent-pipe"), tmp_path / "bent-pipe.html"
    results = simulated(scenario, tmp_path / "rows.csv", steps=2)
    page.write_text(replay_html(scenario, results), encoding="utf-8")
    browser.open(page.as_uri())
    assert "96 satellites · 8 relay stations" in browser.text("facts")
    assert "2 satellites, 1 station" in browser.text("plan")
    assert "sat33 → Phoenix" in browser.text("legs")
    phoenix = scenario.relay_stations[5]
    drawn = browser.value("mapScreen.painter.pathOf(mapScreen.flow)[2]")
    assert (drawn["lat"], drawn["lon"]) == (phoenix.lat_deg, phoenix.lon_deg)
