"""A diagnosis of the toy street, against sums of its rows and against the causes that were planted in it."""

import datetime
import itertools
import json

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

import transitjax as tj
from tests.browser import NARROW, WIDE, browser, overflow, visit  # noqa: F401
from tests.street import HEADWAY, MONDAY, WINDOW, places, street
from transitjax.diagnosis import causes
from transitjax.diagnosis.where import worst_stretch

LATER = MONDAY + datetime.timedelta(7)
DUE, LEFT, CAME = (pl.col(f"{name}_time") for name in ("schedule_departure", "actual_departure", "actual_arrival"))
SLOW = {"slow_link": (3, 90, 70)}


@pytest.fixture(scope="module", autouse=True)
def without_simulating():
    """Past this limit, a diagnosis says where and not why, and compiles nothing."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(causes, "MOST_VISITS_A_DAY", 0)
        yield


@pytest.fixture
def simulating(monkeypatch):
    monkeypatch.setattr(causes, "MOST_VISITS_A_DAY", 10**5)


@pytest.fixture(scope="module")
def slow_link(without_simulating):
    return tj.diagnose([street(**SLOW), places()], window=WINDOW)


def eastbound(rows):
    """Direction 0, with a column that says which trips are due to start in the window."""
    inside = DUE.min().over("service_date", "trip_id_performed").is_between(7 * 3600, 9 * 3600, "left")
    return rows.filter(direction_id="0").with_columns(inside=inside)


def test_where_time_is_lost_is_what_the_rows_say(slow_link):
    rows = eastbound(street(**SLOW)).filter("inside")
    at = {number: rows.filter(trip_stop_sequence=number) for number in (1, 3, 4, 8)}
    taken = (at[4]["actual_departure_time"] - at[3]["actual_departure_time"]).to_numpy()
    allowed = (at[4]["schedule_departure_time"] - at[3]["schedule_departure_time"]).to_numpy()
    line = slow_link.to_dict()["lines"]["5-0"]
    assert (line["worst_link"]["from_stop"], line["worst_link"]["to_stop"]) == ("E3", "E4")
    assert line["trip_s"] == approx((at[8]["actual_arrival_time"] - at[1]["actual_departure_time"]).mean())
    assert line["scheduled_trip_s"] == 7 * allowed[0]
    link = slow_link.links.filter(line="5-0", from_stop="E3").row(0, named=True)
    assert [link[f"p{level}_s"] for level in (10, 50, 90)] == approx(np.percentile(taken, [10, 50, 90]))
    assert link["passenger_hours_lost"] == approx(
        np.sum((taken - allowed) * at[3]["departure_load"].to_numpy()) / 5 / 3600
    )
    first_hour = (at[1]["schedule_departure_time"] < 8 * 3600).to_numpy()
    segment = slow_link.segments.filter(line="5-0", from_stop="E3", hour=7).row(0, named=True)
    assert (segment["p90_s"], segment["scheduled_s"]) == approx((np.percentile(taken[first_hour], 90), allowed[0]))
    late = at[1].select(LEFT - DUE).to_series().to_numpy()[first_hour]
    assert slow_link.starts.filter(line="5-0", hour=7)["p50_s"].item() == approx(np.median(late))
    assert "most time is lost from 3. Street (E) to 4. Street (E)" in slow_link.findings()[0].where


def test_excess_wait_and_bunching_are_those_of_the_gaps():
    rows = street(dispatch_sd_s=200)
    result = tj.diagnose(rows, window=WINDOW)
    gaps = eastbound(rows).sort(CAME).with_columns(gap=CAME.diff().over("service_date", "stop_id")).filter("inside")
    waits = gaps.group_by("service_date", "stop_id").agg(wait=(pl.col("gap") ** 2).sum() / pl.col("gap").sum() / 2)
    assert result.lines.filter(line="5-0")["excess_wait_s"].item() == approx(
        waits["wait"].mean() - HEADWAY / 2, rel=0.01
    )
    found = result.bunching.filter(line="5-0")
    bunched = (gaps["gap"] < HEADWAY / 4).sum()
    assert (found["gaps"] * found["bunched_pct"]).sum() / 100 == approx(bunched) and bunched > 2


def test_a_change_is_judged_by_days():
    rows = pl.concat([street(**SLOW), street(first_day=LATER, seed=1)])
    result = tj.diagnose(rows, window=WINDOW, against=f"..{LATER - datetime.timedelta(1)}")
    before, after = (
        tj.diagnose(rows, window=WINDOW, dates=dates).days for dates in (f"..{MONDAY.replace(day=15)}", f"{LATER}..")
    )
    interval = stats.ttest_ind(
        *(days.filter(line="5-0")["trip_s"] for days in (after, before)), equal_var=False
    ).confidence_interval()
    changes = result.to_dict()["lines"]["5-0"]["changes"]
    assert changes["trip_s"]["change"] == approx(-90, abs=25)
    assert changes["trip_s"]["change"] + changes["trip_s"]["change_ci95"] == approx(interval.high)
    assert (changes["trip_s"]["verdict"], changes["excess_wait_s"]["verdict"]) == ("better", "better")
    assert result.to_dict()["lines"]["5-1"]["changes"]["trip_s"]["verdict"] == "unclear"
    single = tj.diagnose(rows, window=WINDOW, dates=str(LATER), against=str(MONDAY))
    assert set(single.changes["verdict"]) == {"too few days"}
    with pytest.raises(tj.InputError, match="do not overlap"):
        tj.diagnose(rows, window=WINDOW, dates=f"{MONDAY}..", against=str(MONDAY))


def test_what_the_records_cannot_show_is_left_empty():
    rows = street(**SLOW).select("service_date", "trip_id_performed", "direction_id", "stop_id", "actual_arrival_time")
    line = tj.diagnose(rows).to_dict()["lines"]["line-0"]
    assert (line["scheduled_trip_s"], line["on_time_pct"], line["passenger_hours_lost"]) == (None, None, None)
    assert line["worst_link"]["from_stop"] == "E3" and line["excess_wait_s"] > 2
    sample = street().filter(pl.struct("service_date", "trip_id_performed").rank("dense") % 7 < 2)
    with pytest.warns(UserWarning):
        result = tj.diagnose(sample, window=WINDOW)
    assert result.bunching.is_empty() and "only some trips" in result.findings()[0].why


def test_without_a_window_the_day_runs_from_the_first_start_to_the_last():
    result = tj.diagnose(street(hours=(22.1, 25), days=2))
    assert (
        result.window == (22 * 3600, 25 * 3600) and result.lines["trips"].to_list() == [36, 36] and not result.warnings
    )


def test_a_headway_that_changes_is_not_taken_for_uneven_dispatching():
    """It goes from 10 to 15 minutes at 08:00."""
    later = (DUE.min().over("service_date", "trip_id_performed") - 8 * 3600).clip(0) // 2
    result = tj.diagnose(street().with_columns(CAME + later, LEFT + later).drop("schedule_departure_time"))
    assert "steady headway" in result.findings()[0].why


def test_the_worst_stretch_is_the_shortest_that_loses_most():
    assert worst_stretch(np.array([5, -20, 1, 30, 2, 40, 1, np.nan, 3]), share=0.8) == (3, 5)
    assert worst_stretch(np.array([1.0, 90, 2]), share=0.8) == (1, 1)


def test_each_cause_gets_its_mean_over_all_orders():
    rng, present = np.random.default_rng(0), frozenset(causes.CAUSES[:3])
    waits = {frozenset(on): rng.random(2) for size in range(4) for on in itertools.combinations(present, size)}
    for cause in present:
        before = [frozenset(order[: order.index(cause)]) for order in itertools.permutations(present)]
        assert causes._added_by(cause, present, waits) == approx(
            np.mean([waits[on | {cause}] - waits[on] for on in before], axis=0)
        )


@pytest.mark.slow
def test_the_command_writes_tables_and_keeps_text_as_text(cli, tmp_path):
    street(**SLOW).with_columns(route_id=pl.lit("=<b>5")).write_csv(tmp_path / "visits.csv")
    arguments = "diagnose", tmp_path / "visits.csv", "--window", WINDOW, "--out", tmp_path / "out"
    code, out, _ = cli(*arguments, "--json")
    assert code == 0 and json.loads(out) == json.loads((tmp_path / "out" / "diagnosis.json").read_text())
    assert json.loads(out)["format"] == 1 and list(json.loads(out)["lines"]) == ["=<b>5-0", "=<b>5-1"]
    assert (tmp_path / "out" / "links.csv").read_text().splitlines()[1].startswith("'=<b>5-0,1,E1,E2,")
    assert "<b>5" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert cli(*arguments)[0] == 2


PLANTED = {
    "dispatch": {"dispatch_sd_s": 100},
    "dispatch, with a few very late starts": {"late_share": 0.1},
    "absences": {"absent_share": 0.12, "days": 10},
    "running": SLOW,
    "boarding": {"per_hour": 130, "boarding_s": 4},
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", PLANTED)
def test_a_planted_cause_is_named(cause, simulating):
    result = tj.diagnose(street(**PLANTED[cause]), window=WINDOW)
    line, shares = result.lines.row(by_predicate=pl.col("line") == "5-0", named=True), result.causes.filter(line="5-0")
    assert line["main_cause"] == cause.partition(",")[0]
    assert shares["share_pct"][0] - shares["share_ci95"][0] > 50 and shares["share_pct"].sum() == approx(100)
    assert shares["excess_wait_s"].sum() + line["remainder_s"] == approx(line["simulated_excess_wait_s"])


@pytest.mark.slow
def test_a_cause_that_the_model_lacks_is_not_put_on_another(simulating):
    """Every other bus waits four minutes at the fourth stop and makes them up by the sixth, as no random link does."""
    number = pl.col("trip_id_performed").str.extract(r"(\d+)$").cast(int)
    wait = 240 * (number % 2) * pl.col("trip_stop_sequence").replace_strict({4: 1.0, 5: 0.67, 6: 0.33}, default=0)
    result = tj.diagnose(street().with_columns(CAME + wait, LEFT + wait), window=WINDOW)
    assert result.causes.is_empty() and result.lines["main_cause"].null_count() == 2
    assert "fits badly" in result.findings()[0].why and result.links.height == 14


@pytest.mark.slow
@pytest.mark.parametrize("viewport", [WIDE, NARROW])
def test_the_first_screen_says_where_and_why(browser, viewport, simulating, tmp_path):  # noqa: F811
    tj.write_report(tj.diagnose([street(**SLOW), places()], window=WINDOW), tmp_path / "report.html")
    page, requests, errors = visit(browser, (tmp_path / "report.html").as_uri(), viewport)
    first = page.locator(".answers section").first
    assert "4. Street (E)" in first.inner_text() and "The main cause is uneven running times" in first.inner_text()
    assert first.bounding_box()["y"] + first.bounding_box()["height"] < viewport["height"]
    assert (len(requests), errors, overflow(page)) == (1, [], 0)
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 5


@pytest.mark.slow
def test_chicago_loses_its_time_east_of_sacramento(shared):
    result = tj.diagnose(shared / "data" / "stop-visits" / "chicago", window=WINDOW)
    inbound = result.lines.row(by_predicate=pl.col("first_stop") == "386", named=True)
    assert (inbound["trip_s"] / 60, inbound["scheduled_trip_s"] / 60) == approx((71.5, 61.5), abs=0.6)
    assert 25 <= inbound["median_start_delay_s"] <= 85 and not result.warnings
    sacramento = result.stops.filter(pl.col("name").str.contains("Sacramento"))["lon"].mean()
    assert result.stops.filter(stop=inbound["stretch_from_stop"])["lon"].item() > sacramento
    assert inbound["stretch_lost_s"] / 60 == approx(8, abs=1.5)
