"""`report.html`, in a real browser, and its pictures."""

import io
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from selenium import webdriver

from cloudreg import Similarity
from cloudreg.io.formats.ply import new as ply
from cloudreg.registration.survey.run import Options, linked
from cloudreg.registration.tying import Tie
from cloudreg.registration.work import Work
from cloudreg.report import colours
from cloudreg.report.survey.page import survey_page
from cloudreg.report.survey.scene import Scene
from cloudreg.report.survey.slices import slices
from tests.support import yard_scans

NAMES = ['"><img src=x onerror=alert(1)>', "<script>alert(2) & {{ 7*7 }} $x^$", "Süd", "<b>wire"]


@pytest.fixture(scope="module")
def registered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    paths = [folder / f"{name}.ply" for name in NAMES]
    wire = np.linspace(0, 20, 500)[:, None] * [1, 2, 3]
    for path, points in zip(paths, [*yard_scans(1, 3)[0], wire]):
        ply.write_points(path, points)
    return Tie(linked(paths, Options(), Work()).registration(), None, [], []), paths


@pytest.fixture
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("chromium and chromedriver are not both on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = ["--headless", "--disable-background-networking", "--disable-dev-shm-usage"]
    for flag in [*flags, "--window-size=1100,800", *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def test_the_page_stands_alone_leads_with_the_verdict_and_keeps_names_as_text(
    registered, browser, tmp_path
):
    page = Path(tmp_path, "report.html")
    page.write_text(survey_page(*registered), encoding="utf-8")
    browser.get(page.as_uri())

    def each(selector, expression="e.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map(e => {expression})"
        return browser.execute_script(script, selector)

    assert browser.find_element("tag name", "body").text.startswith("1 of 4 stations is NOT placed")
    assert each("#verdict li b") == NAMES[3:]
    assert each("#stations td:first-child") == NAMES
    assert each("#plan text")[:3] == each("#legend .entry") == NAMES[:3]
    assert len(each("#plan line.looped")) == len(each("#links tbody tr")) == 3
    assert each("img", "e.naturalWidth > 1000 && e.src.startsWith('data:')") == [True] * 4
    assert each("script, [onerror]") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []
    assert each("html", "e.scrollWidth <= e.clientWidth") == [True]


def test_five_centimetres_of_error_show_as_a_double_wall(registered):
    survey, stations = registered[0].registration.survey, registered[0].registration.stations

    def widest_gap(survey):
        """In pixels, between two stations' lines in any panel of the close-ups."""
        pixels = imread(io.BytesIO(slices(Scene.of(survey, stations))[-1].png))[..., :3]
        gaps = []
        for panel in (p for row in np.array_split(pixels, 2) for p in np.array_split(row, 3, 1)):
            rows = [np.nonzero(abs(panel - colours.rgb(k)).max(-1) < 0.02)[0] for k in (0, 1)]
            if min(map(len, rows)) > 50:
                gaps.append(abs(np.median(rows[0]) - np.median(rows[1])))
        return max(gaps)

    first, second, *rest = survey.stations
    knocked = Similarity(1.0, np.eye(3), np.full(3, 0.05)) @ second.transform
    wrong = replace(survey, stations=[first, replace(second, transform=knocked), *rest])
    assert widest_gap(survey) < 4 and widest_gap(wrong) > 15
