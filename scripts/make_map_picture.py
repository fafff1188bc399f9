"""Takes the README's picture: the live map during a hijack. Needs root, and Chromium.

python -m scripts.make_map_picture
"""

import argparse
import io
from pathlib import Path

from PIL import Image
from selenium.webdriver.support.select import Select

from starveri.emulation.testbed import Testbed
from starveri.report.map.server import MapServer
from starveri.scenario.loading import load_scenario
from tests.report.map.browser import chromium

HONEST_PINGS, HIJACKED_PINGS = 20, 8


def screenshot(source, at_s, flow_index):
    scenario = load_scenario(source, planner="drsa")
    flow = scenario.flows[flow_index]
    with (
        chromium() as browser,
        MapServer(scenario, 0) as server,
        Testbed(scenario, runtime="namespaces", at_s=at_s) as net,
        server.showing(net),
    ):
        browser.open(server.url, 1280, 640, pixel_ratio=1.5)
        Select(browser.find("flow")).select_by_index(flow_index)
        net.ping(flow.src, flow.dst, HONEST_PINGS)
        net.attack("hijack")
        net.ping(flow.src, flow.dst, HIJACKED_PINGS)
        browser.value("mapScreen.fitFlow()")
        browser.wait_for("byId('outcome').textContent.includes('rejected')")
        browser.settle()
        return Image.open(io.BytesIO(browser.driver.get_screenshot_as_png()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenario", default="starlink-egypt")
    parser.add_argument("--at", type=float, default=412.0)
    parser.add_argument("--flow", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("docs/images/map.png"))
    given = parser.parse_args()
    picture = screenshot(given.scenario, given.at, given.flow).convert("RGB")
    # A palette makes the file a third of the size.
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        given.output, optimize=True
    )
    print(f"{given.output}: {given.output.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
