"""Debian's Chromium, headless, for the tests, the README's picture and the map's benchmark."""

import json
import os
import shutil
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

PROGRAMS = ("chromium", "chromedriver")
PATIENCE_S = 45


def missing_programs():
    return [program for program in PROGRAMS if not shutil.which(program)]


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, url, width=1280, height=720, pixel_ratio=1):
        self.leave()
        self.resize(width, height, pixel_ratio)
        self.driver.get(url)
        self.wait_for("mapScreen")
        self.settle()

    def leave(self):
        self.driver.get("about:blank")
        self.console_errors()
        self.requested_urls()

    def resize(self, width, height, pixel_ratio=1):
        metrics = {"width": width, "height": height, "deviceScaleFactor": pixel_ratio}
        self.driver.execute_cdp_cmd(
            "Emulation.setDeviceMetricsOverride", metrics | {"mobile": False}
        )

    def value(self, expression, *arguments):
        return self.driver.execute_script(f"return {expression}", *arguments)

    def wait_for(self, condition):
        WebDriverWait(self.driver, PATIENCE_S, 0.1).until(
            lambda _: self.value(f"Boolean({condition})"), f"never true: {condition}"
        )

    def settle(self):
        """Waits until what has changed is drawn."""
        self.driver.execute_async_script(
            "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"
        )

    def find(self, element_id):
        return self.driver.find_element("id", element_id)

    def text(self, element_id):
        return self.find(element_id).text

    def slide_to(self, at_s):
        self.driver.execute_script(
            "const slider = byId('slider'); slider.value = arguments[0];"
            " slider.dispatchEvent(new Event('input'))",
            at_s,
        )
        self.settle()

    def console_errors(self):
        """Since the last call."""
        entries = self.driver.get_log("browser")
        return [entry["message"] for entry in entries if entry["level"] == "SEVERE"]

    def requested_urls(self):
        """Since the last call."""
        events = (json.loads(e["message"])["message"] for e in self.driver.get_log("performance"))
        sent = (event for event in events if event["method"] == "Network.requestWillBeSent")
        return {event["params"]["request"]["url"] for event in sent} - {"data:,"}


@contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ("headless=new", "disable-gpu", "disable-dev-shm-usage", "hide-scrollbars"):
        options.add_argument(f"--{flag}")
    # Chromium would call its own services too. Pages' requests are logged before they fail.
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.add_argument("--no-proxy-server")
    if os.geteuid() == 0:  # its sandbox refuses root
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    # Given the driver's path, Selenium downloads nothing.
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield Browser(driver)
