import base64
import dataclasses
import re
from xml.etree import ElementTree

import polars as pl
import pytest
from markupsafe import Markup

import transitjax as tj
from tests import networks
from tests.browser import NARROW, WIDE, browser, overflow, visit  # noqa: F401
from tests.comparisons import HEBREW, MARKUP, MATH, awkward
from tests.test_compare import STORED
from transitjax.execution.batch import RunStats
from transitjax.report import comparison_page
from transitjax.report.finding import against_today, find


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    tj.write_report(awkward(), path)
    return path


@pytest.mark.parametrize("viewport", [WIDE, NARROW], ids=["wide", "narrow"])
def test_the_page_in_a_browser(report, browser, viewport):  # noqa: F811
    shown, requests, errors = visit(browser, report.as_uri(), viewport)
    shown.locator("summary").last.click()
    assert (requests, errors, overflow(shown)) == ([report.as_uri()], [], 0)
    assert shown.locator("script").count() == 1 and MARKUP in shown.title()
    headline, trust = (shown.locator(part).inner_text() for part in ("h1", "#trust"))
    assert headline.startswith(f"Against no control, {MARKUP} (top speed) saves passengers")
    assert "But all of the gain needs drivers to speed up" in headline
    assert all(words in trust for words in (f"A reconstruction. {MARKUP}", f"left out {MARKUP}", "not been checked"))
    assert shown.locator("#lines bdi", has_text=HEBREW).evaluate("name => name.matches(':dir(rtl)')")
    # Five charts of the network, two of the shared stretch, and for each of two lines three diagrams and profiles.
    widths = shown.evaluate("[...document.images].map(image => image.naturalWidth && image.width)")
    assert len(widths) == 5 + 2 + 2 * 6 and min(widths) >= 320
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


def scored(changes=None, **days):
    """Every figure is 50 every day, but for the scores and for what `changes` adds under controller a."""
    table = pl.DataFrame([(name, x) for name in days for x in days[name]], ["controller", "weighted_s"], orient="row")
    others = [key for key in awkward().replications.columns if key not in table]
    added = {key: 50.0 + (pl.col("controller") == "a") * (changes or {}).get(key, 0) for key in others}
    runs = dict.fromkeys(days, RunStats())
    return dataclasses.replace(awkward(), replications=table.with_columns(**added), runs=runs, what_ifs=None)


def said(result):
    finding = find(result)
    text = " ".join(sentence.striptags() for sentence in (finding.headline, finding.harms, *finding.details))
    return text.replace(" (your own controller)", "")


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
    assert words in said(scored(**{"none": [100, 100, 100]} | days))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"waiting_s": -36},
            "a saves passengers 0.6 minutes a journey, or 0.5 hours in all from 07:00 to 10:00.  No records",
        ),
        ({"waiting_s": -6, "riding_s": 9}, "But journeys take 0.05 min longer by the clock."),
        ({"on_time_pct": -32}, "But the on-time share falls from 50.0% to 18.0%."),
        (
            {"excess_wait_s": 4, "bunched_pct": 1},
            "But excess wait rises by 4 s, and bunching rises from 50.0% to 51.0%.",
        ),
        ({"layover_s": -30}, "But layovers are 0.5 min shorter."),
        ({"vehicle_hours": 2}, "But it takes 2.0 more vehicle-hours."),
        ({"holds_per_trip": 3}, "With no clear harm, b saves 5.0%."),
        ({"on_time_pct": 5, "layover_s": 30, "vehicle_hours": 0.01}, "12.5%).  No records"),
    ],
)
def test_the_headline_names_every_clear_harm_and_no_other(changes, words):
    assert words in said(scored(changes, none=[100, 100, 100], a=[89, 90, 91], b=[95, 95, 95.1]))


def test_harm_is_named_where_there_is_no_gain_too():
    text = said(scored({"on_time_pct": -5}, none=[100] * 3, a=[99, 100, 101]))
    assert "Under it, the on-time share falls from 50.0% to 45.0%. On this evidence, keep to no control" in text


def test_a_baseline_that_is_not_todays_practice_is_pointed_out():
    first, second = awkward().scenario.lines
    timed = first.replace(stops=[stop.replace(timepoint=True) for stop in first.stops])
    scenario = awkward().scenario.replace(lines=[timed, second])
    wrong = dataclasses.replace(scored(none=[100] * 3, timetable=[80] * 3, a=[72] * 3), scenario=scenario)
    assert "Against that, a changes weighted time by -10.0%" in against_today(wrong, "a").striptags()
    right = dataclasses.replace(scored(b=[80] * 3, a=[72] * 3), scenario=scenario, kinds={"b": "timetable"})
    assert against_today(right, "a") is None and said(right).startswith("Against today's practice, a cuts")


def test_one_day_of_one_controller_without_transfers_or_trajectories(tmp_path):
    whole = awkward()
    result = dataclasses.replace(
        whole,
        scenario=whole.scenario.replace(lines=whole.scenario.lines[1:], demand=networks.every_pair("B", 20)),
        replications=whole.replications.head(1),
        stops=whole.stops.filter(controller="none", line="B"),
        lines=whole.lines.filter(controller="none", line="B"),
        trajectories=None,
        runs={"none": RunStats()},
    )
    tj.write_report(result, tmp_path / "report.html")
    text = re.sub(r"data:[^\"]+", "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert all(words in text for words in ("1 simulated day<", "Nobody transfers", "trajectories=1", "seed 0"))
    assert not re.search(r"\b(nan|None)\b|± \d", text)


def city(count):
    """Copies of line B, each with a larger gain and a worse on-time share than the one before."""
    names, whole = [f"L{i}" for i in range(count)], awkward()
    number, controlled = pl.col("line").str.slice(1).cast(int), pl.col("controller") != "none"
    stops, lines = (
        pl.concat(table.filter(line="B").with_columns(line=pl.lit(name)) for name in names)
        for table in (whole.stops, whole.lines)
    )
    lines = lines.with_columns(
        boardings=3600.0, weighted_s=999.0 - number * controlled, on_time_pct=90 - number * controlled / 10
    )
    demand = [flow for name in names for flow in networks.every_pair(name, 1)]
    scenario = networks.two_lines(lines=map(networks.line, names), demand=demand)
    return dataclasses.replace(whole, scenario=scenario, stops=stops, lines=lines, trajectories=None)


def test_every_line_of_a_city_is_listed_and_sorts_and_those_that_gain_most_are_drawn(tmp_path, monkeypatch, browser):  # noqa: F811
    monkeypatch.setattr(comparison_page, "chart", lambda *_, **__: "data:,")
    tj.write_report(city(120), tmp_path / "report.html")
    shown, names = visit(browser, (tmp_path / "report.html").as_uri())[0], [f"L{i}" for i in range(120)]
    listed = shown.locator("#lines tbody th")
    assert listed.all_inner_texts() == names[::-1]
    assert shown.locator("summary bdi").all_inner_texts() == names[:-7:-1]
    # The 44 best lines save 119 + 118 + ... + 76 = 4,290 of 7,140 hours.
    assert "44 lines, led by L119, L118 and L117, where 60% of the gain is" in shown.locator(".lead").inner_text()
    for heading, order in (
        ("On time (%)", names),
        ("On time (%)", names[::-1]),
        ("Line", names[::-1]),
        ("Line", names),
    ):
        shown.get_by_role("button", name=re.compile(f"^{re.escape(heading)}")).click()
        assert listed.all_inner_texts() == order


@pytest.mark.parametrize("name", ["comparison-1", "comparison-1-by-line"])
def test_a_stored_comparison_gives_its_page(tmp_path, monkeypatch, name):
    monkeypatch.setattr(comparison_page, "chart", lambda *_, **__: "data:,")
    tj.write_report(tj.load_comparison(STORED.with_name(name)), tmp_path / "report.html")
    text = Markup((tmp_path / "report.html").read_text(encoding="utf-8")).striptags()
    assert "Journey time" in text and not re.search(r"\b(nan|None)\b", text)
    # Its trips are recorded at 900 s and simulated at 855.
    assert ("it is off by 5% on trip times" if "line" in name else "stored without excess wait") in text


def test_every_chart_is_printed(report, browser):  # noqa: F811
    shown = visit(browser, report.as_uri())[0]
    hidden = "[...document.images].filter(image => !image.checkVisibility()).length"
    assert shown.evaluate(hidden) > 0
    shown.evaluate(f"addEventListener('beforeprint', () => {{ window.hiddenOnPaper = {hidden} }})")
    shown.pdf()
    assert shown.evaluate("window.hiddenOnPaper") == 0
