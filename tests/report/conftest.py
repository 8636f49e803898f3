import json
import os
import shutil

import pytest
from selenium import webdriver


class Browser(webdriver.Chrome):
    def each(self, selector, expression="e.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map(e => {expression})"
        return self.execute_script(script, selector)

    def one(self, selector):
        return self.find_element("css selector", selector)

    def open(self, page):
        self.get_log("performance")
        self.get(page.resolve().as_uri())

    def assert_quiet(self):
        """It has logged no error, and has asked for nothing but the page and what that holds."""
        assert [one for one in self.get_log("browser") if one["level"] == "SEVERE"] == []
        events = (json.loads(one["message"])["message"] for one in self.get_log("performance"))
        asked = (
            x["params"]["request"]["url"]
            for x in events
            if x["method"] == "Network.requestWillBeSent"
        )
        assert [url for url in asked if not url.startswith("data:")] == [self.current_url]


@pytest.fixture
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("chromium and chromedriver are not both on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = ["--headless", "--disable-background-networking", "--disable-dev-shm-usage"]
    flags += ["--enable-unsafe-swiftshader", "--window-size=1200,900"]  # WebGL with no GPU
    for flag in [*flags, *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with Browser(options, webdriver.ChromeService(driver)) as opened:
        yield opened
