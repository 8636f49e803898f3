"""The reports of `register` and `adjust`, in a real browser."""

import base64
import csv
import hashlib
import io
import json
import re
import tomllib
from itertools import combinations
from pathlib import Path

import numpy as np
import pypdf
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.support.ui import Select, WebDriverWait

from cloudreg import workflows
from cloudreg.io.formats.ply import new as ply
from cloudreg.simulation.sites.targets import grid, observed
from tests.support import CUBE, moved, write_list, yard_scans, yaw_matrix

NAMES = ['="><img src=x onerror=alert(1)>', "<script>alert(2) & {{ 7*7 }} '$x^$", "Süd", "<b>wire"]
ENDS_A_SCRIPT = '=</script><script>alert("3")</script>'
BOX = "(r => [r.left, r.top, r.right, r.bottom])(e.getBoundingClientRect())"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """`first` has a station left out. In `moved`, the third is held 10 mm from its place."""
    folder = tmp_path_factory.mktemp("page")
    paths = [folder / f"{name}.ply" for name in NAMES]
    wire = np.linspace(0, 20, 500)[:, None] * [1, 2, 3]
    for path, points in zip(paths, [*yard_scans(1, 3)[0], wire]):
        ply.write_points(path, points)
    workflows.register(paths, output=folder / "first", poses_only=True)
    saved = json.loads((folder / "first/poses.json").read_text())
    saved["stations"][2]["matrix"][2][3] += 0.01
    # No file's name can hold a slash, but a held station's can.
    saved["stations"].append(saved["stations"][0] | {"name": ENDS_A_SCRIPT, "file": ""})
    (folder / "held.json").write_text(json.dumps(saved))
    options = {"hold": folder / "held.json", "tolerance": "3mm", "unit": "m", "poses_only": True}
    workflows.register(paths[:3], output=folder / "moved", **options)
    return folder


def test_the_first_screen_has_the_verdict_and_names_stay_text(folder, browser):
    browser.open(folder / "first/report.html")
    assert browser.one("h1").text == "1 of 4 stations is NOT placed"
    assert browser.one("#result").text.startswith("FAIL")
    assert "No unit is known" in browser.one("#frame").text
    assert browser.each("#verdict", "e.getBoundingClientRect().bottom < innerHeight") == [True]
    assert browser.each(".left-out h3") == NAMES[3:]
    assert sorted(browser.each("#stations td:first-child")) == sorted(NAMES)
    assert (
        browser.each(".zoomable .mark title") == browser.each("#shown-stations label") == NAMES[:3]
    )
    assert len(browser.each(".link.good:not(.single)")) == len(browser.each("#links tbody tr")) == 3
    [lines] = {x for x in browser.each(".panel .edit") if "img" in x and "alert(2)" in x}
    assert tomllib.loads(lines) == {"forbid": [{"stations": NAMES[1::-1]}]}
    assert browser.each("img, [onerror]") == []
    assert browser.each("html", "e.scrollWidth <= e.clientWidth") == [True]
    browser.assert_quiet()

    text = (folder / "first/tables/stations.csv").read_text(encoding="utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert {row["station"] for row in rows} == {"'" + NAMES[0], *NAMES[1:]}
    assert (rows[0]["placed"], rows[0]["gap [mm]"]) == ("NO", "") and float(rows[1]["gap [mm]"]) < 1


def test_no_other_script_may_run(folder, browser):
    page = folder / "tampered.html"
    text = (folder / "first/report.html").read_text(encoding="utf-8")
    page.write_text(text.replace("<h1>", "<script>document.title = 'ran'</script><h1>", 1), "utf-8")
    browser.open(page)
    assert browser.title != "ran" and browser.each("html.live", "1") == [1]


def test_a_station_that_is_ten_millimetres_off_shows_in_one_click(folder, browser):
    browser.open(folder / "moved/report.html")
    assert browser.one("#result").text == "FAIL\ntolerance 3.0 mm"
    card = browser.one(".card.bad")
    assert re.fullmatch(r"Worst station\n(10|9\.\d) mm\nSüd\n.*", card.text)
    assert len(browser.each(".link.poor")) == 2 and len(browser.each(".link.good")) == 1
    assert ENDS_A_SCRIPT in browser.one("#notes").text
    card.click()
    assert browser.each(".panel.shown h3")[0] == "Station Süd"
    assert re.match(r"A floor: (10|11|9\.\d) mm apart", browser.one(".shown figcaption").text)
    heights = [
        np.array(re.findall(r" (\S+?)h0", path), float)
        for path in browser.each(".shown figure:first-child path", "e.getAttribute('d')")
    ]
    assert abs(np.diff([*map(np.median, heights)])) > 15 > 2 * max(map(np.std, heights))
    browser.assert_quiet()


def test_zoom_choose_sort_hide_and_print(folder, browser):
    browser.open(folder / "moved/report.html")

    def marks():
        boxes = np.array(browser.each(".zoomable .shape", BOX))
        return np.linalg.norm(boxes[0, :2] - boxes[1, :2]), boxes[0, 2] - boxes[0, 0]

    apart, size = marks()
    browser.one("[aria-label='Zoom in']").click()
    assert marks() == pytest.approx((2 * apart, size), rel=0.02)
    bar, unit = browser.one(".bar text").text.split()
    [[left, _, right, _]] = browser.each(".bar path", BOX)
    assert unit == "m" and float(bar) * 2 * apart / (right - left) == pytest.approx(6.07, rel=0.02)
    browser.one("[data-factor='0']").click()

    browser.execute_script("document.querySelector('.zoomable').scrollIntoView()")
    ActionChains(browser).move_to_element(browser.one(".link.good")).click().perform()
    assert browser.each(".panel.shown h3") == [f"Link {NAMES[1]} on {NAMES[0]}"]
    assert all(browser.each(".shown svg", "e.getBoundingClientRect().width > 200"))

    def gaps():
        return [*map(float, browser.each("#links td:nth-child(3)"))]

    worst_first = gaps()
    assert worst_first[0] > 9 > 1 > worst_first[-1]
    for _ in range(2):
        browser.one("#links th:nth-child(3)").click()
    assert gaps() == sorted(worst_first)

    def drawn(expression="t.meta"):
        return browser.execute_script(f"return (view.data ?? []).map(t => {expression})")

    browser.execute_script("view.scrollIntoView()")
    WebDriverWait(browser, 120).until(lambda _: drawn() == [0, 1, 2])
    assert browser.each("#view .no-webgl") == [] and browser.each("#view canvas", "1")
    browser.one("#shown-stations label:nth-of-type(2) input").click()
    assert drawn() == [0, 2]
    whole = drawn("t.x.length")
    browser.one("#cut-thin").click()
    assert all(0 < part < all_of_it / 3 for part, all_of_it in zip(drawn("t.x.length"), whole))
    browser.one("#cut-thin").click()
    Select(browser.one("#colouring")).select_by_value("distance")
    medians = drawn("t.marker.coloraxis ? t.marker.color.toSorted()[t.x.length >> 1] : null")
    assert medians[3] > 5  # most of what Süd shares is the ground

    pdf = pypdf.PdfReader(io.BytesIO(base64.b64decode(browser.print_page())))
    text = "".join("".join(page.extract_text().split()) for page in pdf.pages)
    checksum = hashlib.sha256((folder / "Süd.ply").read_bytes()).hexdigest()
    for wanted in (
        "FAIL",
        "Signature",
        "--tolerance3mm",
        "Coordinatesystem",
        "cloudreg0.",
        checksum,
    ):
        assert wanted in text
    assert "3Dview" not in text and len(pdf.pages) < 5
    browser.assert_quiet()


def test_with_scripts_off_the_verdict_the_plan_and_the_tables_are_there(folder, browser):
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    browser.open(folder / "moved/report.html")
    for selector in ("#result", ".plan image", ".link.poor", ".panel.shown svg", "#links td"):
        assert browser.one(selector).is_displayed()
    assert not browser.one("#space").is_displayed()


def test_fixed_control_is_held_against_where_the_stations_saw_it(tmp_path):
    points = np.vstack([CUBE * 10, np.zeros(3)])
    lists = write_list(tmp_path / "a.csv", moved(yaw_matrix(90), points)), tmp_path / "b.csv"
    points[8] += [0.009, 0, -0.018]  # the fit shares a ninth of that among all
    workflows.adjust(lists[0], control=write_list(lists[1], points), output=tmp_path, keep_all=True)
    worst = (tmp_path / "tables/control.csv").read_text(encoding="utf-8").splitlines()[1]
    assert worst.startswith("T8,8.00,0.00,8.00,-16.00,")


def test_adjust_shares_the_page_and_its_labels_do_not_collide(tmp_path, browser, rng):
    truth = grid(5, 5, rng)
    seen = observed(*truth, 0.001, rng)[0]
    seen[ENDS_A_SCRIPT] = seen.pop(next(iter(seen)))
    with (tmp_path / "seen.csv").open("w", newline="") as stream:
        rows = ([station, name, *xyz] for station, own in seen.items() for name, xyz in own.items())
        csv.writer(stream).writerows([["station", "id", "x", "y", "z"], *rows])
    options = {"output": tmp_path, "sigma": 0.001, "unit": "m", "keep_all": True}
    network = workflows.adjust(tmp_path / "seen.csv", tolerance="2 cm", **options)
    browser.open(tmp_path / "report.html")
    assert browser.one("#result").text.startswith("PASS") and not network.doubts
    assert ENDS_A_SCRIPT in browser.each("#stations td:first-child")
    assert "\"'=</script>" in (tmp_path / "tables/stations.csv").read_text(encoding="utf-8")

    for _ in range(2):
        shown = "getComputedStyle(e).visibility == 'visible' ? " + BOX + " : null"
        boxes = np.array([box for box in browser.each(".label text", shown) if box])
        assert len(boxes) > 20
        # A letter's box has some room above and below it.
        assert not any(
            (a[:2] < b[2:] - 2).all() and (b[:2] < a[2:] - 2).all()
            for a, b in combinations(boxes, 2)
        )
        browser.one("[aria-label='Zoom in']").click()
    browser.assert_quiet()

    longest = np.linalg.norm(network.quality.residuals, axis=1).max()
    [doubt] = workflows.adjust(tmp_path / "seen.csv", tolerance=0.99 * longest, **options).doubts[
        -1:
    ]
    assert doubt.startswith("the target ") and f"with {1000 * longest:.1f} mm" in doubt


def test_the_printed_report_says_whose_job_it_is_and_where_the_scanners_stood(cli, browser):
    clouds, poses = yard_scans(1, 3)
    for name, points in zip("ab", clouds):
        ply.write_points(Path(f"{name}.ply"), points)
    workflows.apply("+proj=helmert +x=0", "b.ply", "b.e57")
    about = 'Project = "<b>Mühle</b> 4"\r\ndate = [2027-01-04, "5 January"]\r\n'
    Path("about.toml").write_text(about, "utf-16")
    options = "-o out --about about.toml --tolerance 5mm --crs EPSG:25832 --no-targets --poses-only"
    assert cli("register", "a.ply", "b.e57", *options.split()).status == 0
    browser.open(Path("out/report.html"))
    assert browser.each("#about dd") == ["<b>Mühle</b> 4", "2027-01-04, 5 January"]
    assert browser.each(".zoomable .axes text") == ["E", "N"] and browser.each(".north", "1")
    name, setup, *figures = browser.each("#setups tr:nth-child(2) td")
    truth = np.linalg.solve(poses[0], poses[1])
    expected = [*truth[:3, 3], np.degrees(np.arccos(truth[2, 2]))]
    assert (name, setup) == ("b", "scan 0") and [*map(float, figures)] == pytest.approx(
        expected, abs=0.005
    )
    assert (
        browser.each(".panel.printed h3") == ["Link b on a"]
        and "print this" in browser.one("#steps").text
    )
    pdf = pypdf.PdfReader(io.BytesIO(base64.b64decode(browser.print_page())))
    text = "".join("".join(page.extract_text().split()) for page in pdf.pages)
    assert "Mühle" in text and "printthis" not in text and "Noloopchecksb" in text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('owner = "x"', "has 'owner', but its keys are project"),
        ("date = 2027.10", "date must be text in quotes or a date"),
        ("project = Mill Lane", "is not valid TOML"),
    ],
)
def test_a_wrong_description_of_the_job_is_refused_before_any_work(text, words, cli):
    Path("about.toml").write_text(text)
    run = cli("register", "a.ply", "b.ply", "-o", "out", "--about", "about.toml")
    assert run.status == 2 and f"about.toml: {words}" in run.err
