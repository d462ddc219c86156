"""The pages in headless Chromium. Opening one fails on any complaint in the console, and on any request."""

import struct
import time
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest

import valleyfill
from tests.report.browser import DESKTOP, PHONE, SMALL_PHONE, TABLET, chromium
from tests.report.helpers import MARKUP, save_report, write_scenario
from valleyfill.chargers.planning import BoardFigures
from valleyfill.report.comparison import save_comparison

IDS = ("</script><b>x", '<a href="x">y</a>', "%{z} $a$ &amp;", "Åse {{ 1 }}")
_CUT_OFF = """
return [...document.querySelectorAll(".plot .main-svg text")].filter(text => {
  const box = text.getBoundingClientRect(), plot = text.closest(".plot").getBoundingClientRect();
  const outside = box.left < plot.left - 1 || box.right > plot.right + 1
    || box.top < plot.top - 1 || box.bottom > plot.bottom + 1;
  // A legend clips its entries at its own frame.
  const frame = text.closest(".legend")?.querySelector(".bg").getBoundingClientRect() ?? plot;
  return box.width && (outside || box.right > frame.right + 1
    || parseFloat(getComputedStyle(text).fontSize) < 11);
}).map(text => text.textContent);
"""
_OUTSIDE_THE_PICTURE = """
const picture = document.documentElement.getBoundingClientRect();
return [...document.querySelectorAll("text")].filter(text => {
  const box = text.getBoundingClientRect();
  return box.left < picture.left || box.right > picture.right;
}).map(text => text.textContent);
"""
_OVERLAPPING_TICKS = """
return [...document.querySelectorAll(".plot .xaxislayer-above")].flatMap(axis => {
  const boxes = [...axis.querySelectorAll("text")].map(text => [text.getBoundingClientRect(), text]);
  boxes.sort(([one], [other]) => one.left - other.left);
  const overlapping = boxes.filter(([box], i) => i && box.left < boxes[i - 1][0].right);
  return overlapping.map(([, text]) => text.textContent);
});
"""


@pytest.fixture(scope="module", params=["installed fonts", "wide font"])
def browser(request):
    with chromium() as browser:
        if request.param == "wide font":
            browser.use_wide_font()
        yield browser


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def assert_fits(browser, width, figures):
    """Every figure is drawn as wide as the page lets it be, and its text is whole and readable."""
    widths = "return [...document.querySelectorAll('.plot')].map(p => p.querySelector('svg').clientWidth)"
    until(
        lambda: (
            browser.run(widths)
            == [browser.run("return document.querySelector('main').clientWidth")] * figures
        )
    )
    assert browser.run("return document.documentElement.scrollWidth") == width
    assert browser.run(_CUT_OFF) == []
    assert browser.run(_OVERLAPPING_TICKS) == []


def test_a_plan_with_every_part_at_both_widths_and_saved_for_a_paper(browser, tmp_path):
    scenario = write_scenario(tmp_path / "<i>night", ids=IDS, kwh=70, limit_pu=0.96, start="2026-10-24T21:00")
    plan = valleyfill.plan(scenario)
    plan = replace(plan, boards=BoardFigures(4, MARKUP, "ulab", 49152, 40000, 506.0))
    page = save_report(plan, tmp_path)
    browser.open(page.path)
    assert_fits(browser, DESKTOP, figures=6)
    assert "Clocks change to CET" in browser.texts("#valley .legendtext")
    browser.run("Plotly.Fx.hover(document.querySelector('#valley .plot'), {xval: 6})")
    assert f"Planned : {plan.total_kw[12]:.1f} kW at 02:00 CET" in browser.texts("#valley .hoverlayer text")
    browser.run("Plotly.Fx.unhover(document.querySelector('#valley .plot'))")

    assert browser.texts(".masthead bdi") == ["<i>night"]
    assert set(browser.texts("#short td:first-child")) == set(IDS)
    assert set(browser.texts("#schedules .ytick text")) == set(IDS)
    assert MARKUP in browser.texts("#feeder .annotation-text")
    assert browser.texts("main img, main a, main i") == []

    browser.resize(PHONE)
    assert_fits(browser, PHONE, figures=6)

    browser.driver.execute_cdp_cmd(
        "Page.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)}
    )
    for name in ("schedules.svg", "valley.png"):
        figure, suffix = name.split(".")
        browser.driver.find_element("css selector", f"#{figure} [data-format={suffix}]").click()
        until(lambda name=name: (tmp_path / name).exists() and (tmp_path / name).stat().st_size)
    drawing = ElementTree.parse(tmp_path / "schedules.svg").getroot()
    assert drawing.get("width") == "720"
    assert {*IDS, "Local time (Europe/Oslo)", "Power drawn (kW)"} <= set(drawing.itertext())
    assert struct.unpack_from(">4s12xII", (tmp_path / "valley.png").read_bytes()) == (b"\x89PNG", 2160, 1260)
    browser.check(page.path)


def test_the_wide_font_is_the_one_that_figures_use(plan, tmp_path):
    with chromium() as browser:
        browser.use_wide_font()
        browser.open(save_report(plan, tmp_path).path)
        assert browser.texts("#valley .legendtext")[0] == "Baseline"
        width = browser.run("return document.querySelector('#valley .legendtext').getComputedTextLength()")
    assert width == pytest.approx(58, abs=1)  # it is 50 in Helvetica, and 55 in DejaVu Sans at its own size


@pytest.mark.parametrize("width", [SMALL_PHONE, PHONE, TABLET, DESKTOP])
def test_long_names_fit_and_can_still_be_told_apart(browser, tmp_path, width):
    ids = [f"{'WM&' * 12}-{number}" for number in range(4)]
    zone = "America/Argentina/Buenos_Aires"
    scenario = write_scenario(tmp_path, ids=ids, rated_bus="W" * 60, zone=zone, kwh=70, limit_pu=0.96)
    browser.open(save_report(valleyfill.plan(scenario), tmp_path).path, width)
    assert_fits(browser, width, figures=6)
    assert sorted(text[-2:] for text in browser.texts("#schedules .ytick text")) == ["-0", "-1", "-2", "-3"]
    assert browser.texts("#loading .legendtext")[0].endswith("W, 12 kW")


def test_the_papers_matrices_on_a_phone(browser, scenario, tmp_path):
    browser.open(save_report(valleyfill.plan(scenario, "spmds", max_rounds=3), tmp_path).path, PHONE)
    assert_fits(browser, PHONE, figures=9)
    assert len(browser.texts(".hm image")) == 4


def test_the_readmes_picture_has_room_for_its_text(browser):
    picture = Path(__file__).parents[2] / "docs" / "valley.svg"
    browser.open(picture)
    assert browser.run(_OUTSIDE_THE_PICTURE) == []


def test_a_comparison_on_a_phone(browser, plan, tmp_path):
    others = [valleyfill.plan(plan.scenario, method, max_rounds=3) for method in ("spds", "uncontrolled")]
    save_comparison([plan, *others], {"central": MARKUP}, tmp_path)
    browser.open(tmp_path / "report.html", PHONE)
    assert_fits(browser, PHONE, figures=3)
    assert browser.texts("#valley .legendtext") == ["Baseline", "exact", "spds", "uncontrolled"]
