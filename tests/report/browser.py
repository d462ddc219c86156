"""Headless Chromium, driven through Selenium."""

import base64
import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import pytest

DESKTOP, TABLET, PHONE, SMALL_PHONE = 1280, 600, 375, 320
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    " --disable-component-update --disable-sync --disable-dev-shm-usage --hide-scrollbars"
)
# Puts a font in the place of the first ones that page.css and the figures ask for.
_REPLACE_FONT = """
for (const family of ["Helvetica", "Segoe UI"]) {
  const bytes = Uint8Array.from(atob("%s"), character => character.charCodeAt(0));
  document.fonts.add(new FontFace(family, bytes, {weight: "%s", sizeAdjust: "105%%"}));
}
"""


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def use_wide_font(self):
        """Draw every later page in DejaVu Sans, enlarged by 5%. That is a fifth wider than Helvetica.

        The font files are Matplotlib's, so this does not depend on the fonts that are installed.
        """
        for weight, name in {"normal": "DejaVuSans.ttf", "bold": "DejaVuSans-Bold.ttf"}.items():
            font = Path(matplotlib.get_data_path(), "fonts", "ttf", name).read_bytes()
            script = _REPLACE_FONT % (base64.b64encode(font).decode(), weight)
            self.driver.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": script})

    def open(self, page, width=DESKTOP):
        """Returns at the page's load event. Fails on any complaint in the console, and on any request."""
        self.resize(width)
        self.driver.get_log("performance")
        self.driver.get(page.as_uri())
        self.check(page)

    def check(self, page):
        assert self.driver.get_log("browser") == []
        events = [json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance")]
        urls = {e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"}
        assert {url for url in urls if not url.startswith(("data:", "blob:"))} <= {page.as_uri()}

    def resize(self, width):
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent.trim())"
        return self.run(script, selector)


@contextmanager
def chromium():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver_program = shutil.which("chromedriver")
    if not (program and driver_program):
        pytest.skip("the page's tests need chromium and chromedriver on PATH")
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in _FLAGS.split():
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium does not start as root without it
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING", "performance": "ALL"})
    # With the driver's path given, Selenium looks for nothing on the network.
    with webdriver.Chrome(options, webdriver.ChromeService(driver_program)) as driver:
        yield Browser(driver)
