import base64
import dataclasses
import re
from xml.etree import ElementTree

import polars as pl
import pytest

import transitjax as tj
from tests import networks
from tests.browser import NARROW, WIDE, browser, overflow, visit  # noqa: F401
from tests.comparisons import HEBREW, MARKUP, MATH, awkward
from transitjax.report import page
from transitjax.report.facts import buses_on_the_road
from transitjax.report.finding import find
from transitjax.simulator.batch import RunStats


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    tj.write_report(awkward(), path)
    return path


@pytest.mark.parametrize("viewport", [WIDE, NARROW], ids=["wide", "narrow"])
def test_the_page_in_a_browser(report, browser, viewport):  # noqa: F811
    shown, requests, errors = visit(browser, report.as_uri(), viewport)
    shown.locator("summary").nth(1).click()
    assert (requests, errors, overflow(shown)) == ([report.as_uri()], [], 0)
    assert shown.locator("script").count() == 0 and MARKUP in shown.title()
    assert shown.locator("h1").inner_text().startswith(f"Against no control, {MARKUP} cuts")
    assert f"A reconstruction. {MARKUP}" in shown.locator(".caution").inner_text()
    assert shown.locator("#trips bdi", has_text=HEBREW).evaluate("name => name.matches(':dir(rtl)')")
    # Five charts of the network, and for each of two lines three diagrams and four profiles.
    widths = shown.evaluate("[...document.images].map(image => image.naturalWidth && image.width)")
    assert len(widths) == 5 + 2 * 7 and min(widths) >= 320
    cells = shown.locator("#components tr", has_text="Weighted time").locator("td").all_inner_texts()
    means = awkward().replications.group_by("controller", maintain_order=True).agg(pl.col("weighted_s").mean())
    assert [float(cell.split()[0]) for cell in cells] == pytest.approx(means["weighted_s"].to_list(), abs=0.051)


def test_names_stay_text_inside_the_charts(report):
    images = re.findall(r"svg\+xml;base64,([^\"]+)", report.read_text(encoding="utf-8"))
    text = "".join("".join(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images)
    assert all(name in text for name in (MARKUP, MATH, HEBREW, "</text> &amp;"))


def test_an_existing_file_is_not_replaced_unasked(report):
    before = report.read_bytes()
    with pytest.raises(tj.InputError, match="already exists"):
        tj.write_report(awkward(), report)
    assert report.read_bytes() == before


def scored(**days):
    rows = [(name, value, 600.0) for name, values in days.items() for value in values]
    table = pl.DataFrame(rows, ["controller", "weighted_s", "trip_s"], orient="row")
    return dataclasses.replace(awkward(), replications=table, runs=dict.fromkeys(days, RunStats()))


# With three days, Student's interval is 4.303 sd / sqrt(3): 2.5 for an sd of 1.
@pytest.mark.parametrize(
    ("days", "words"),
    [
        (
            {"a": [89, 90, 91]},
            "Against no control, a cuts passengers' weighted travel time by 10.0% (95% interval 7.5% to",
        ),
        ({"a": [98, 99, 100]}, "no clear difference between a and no control"),
        ({"a": [98, 99, 100], "b": [104, 105, 106]}, "the 95% interval (-3.5% to +1.5%) includes zero"),
        ({"a": [100, 100, 100]}, "includes zero"),
        ({"a": [104, 105, 106]}, "a raises passengers' weighted travel time by 5.0% (95% interval 2.5% to 7.5%)"),
        ({"a": [109, 110, 111], "b": [104, 105, 106]}, "No controller beats no control: even the best, b, raises"),
        ({"a": [96.5, 97.5, 98.5]}, "(95% interval 0.02% to 4.98%)"),
        ({"a": [89, 90, 91], "b": [92, 90, 89]}, "Next is b, at -9.7%, and these days cannot tell the two apart"),
        ({"a": [89, 90, 91], "b": [94, 95, 96.1]}, "Next is b, at -5.0%, which is clearly behind"),
        ({"none": [100], "a": [90]}, "one day proves nothing"),
        ({"none": [120, 120]}, "takes 2.0 weighted minutes; there is nothing to compare"),
    ],
)
def test_the_finding_claims_no_more_than_the_interval(days, words):
    finding = find(scored(**{"none": [100, 100, 100]} | days))
    assert words in " ".join(sentence.striptags() for sentence in (finding.headline, *finding.details))


def test_buses_on_the_road_follow_the_timetable_where_there_is_one():
    whole = awkward()
    first, second = whole.scenario.lines
    scenario = whole.scenario.replace(
        lines=[first, second.replace(trips=[tj.Trip(departure=time) for time in ("06:00", "07:00", "08:00", "09:00")])]
    )
    result = dataclasses.replace(whole, scenario=scenario, stops=whole.stops.with_columns(elapsed_s=900.0))
    # A quarter of an hour per trip: every five minutes on one line, hourly on the other.
    assert buses_on_the_road(result)["none"] == pytest.approx(3 + 0.25)


def test_one_day_of_one_controller_without_transfers_or_trajectories(tmp_path):
    whole = awkward()
    result = dataclasses.replace(
        whole,
        scenario=whole.scenario.replace(lines=whole.scenario.lines[1:], demand=networks.every_pair("B", 20)),
        replications=whole.replications.head(1),
        stops=whole.stops.filter(controller="none", line="B"),
        trajectories=None,
        runs={"none": RunStats()},
    )
    tj.write_report(result, tmp_path / "report.html")
    text = re.sub(r"data:[^\"]+", "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert all(words in text for words in ("1 simulated day<", "Nobody transfers", "trajectories=1", "seed 0"))
    assert not re.search(r"\b(nan|None)\b|± \d", text)


def test_sixty_lines_are_all_listed_and_the_busiest_drawn(tmp_path, monkeypatch):
    names, stops = [f"L{i}" for i in range(60)], awkward().stops.filter(line="B")
    scenario = networks.two_lines(
        lines=map(networks.line, names),
        demand=[flow for i, name in enumerate(names) for flow in networks.every_pair(name, 1 + i)],
    )
    stops = pl.concat(stops.with_columns(line=pl.lit(name)) for name in names)
    monkeypatch.setattr(page, "chart", lambda *_, **__: "data:,")
    tj.write_report(dataclasses.replace(awkward(), scenario=scenario, stops=stops), tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r"<summary>Line <bdi>(\w+)", text) == names[:-9:-1] and "8 busiest of 60 lines" in text
    assert re.findall(r'"row">Line <bdi>(\w+)', text) == names[::-1]
