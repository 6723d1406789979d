"""Orders that people can follow: budgets, shortest holds, early starts and drivers' habits."""

import jax
import numpy as np
import polars as pl
import pytest

import transitjax as tj
from tests import any_rule
from tests.any_rule import Always
from tests.networks import START, line, single_line, two_lines
from transitjax.simulator.draws import Luck
from transitjax.simulator.plan import plan_day
from transitjax.simulator.setting import Setting

TRIP = ["line", "trip"]


def run(rule, noise=True, lines=None, **limits):
    scenario = two_lines(control=tj.ControlLimits(**limits), **({"lines": lines} if lines else {}))
    return any_rule.run(scenario, rule, noise=noise)


def test_a_trip_is_held_until_its_budget_is_spent():
    result = run(Always(hold_s=20.0), max_trip_hold_s=50)
    holds = result.trajectories.group_by(TRIP).agg(pl.col("hold_s").round(2))["hold_s"]
    assert {tuple(each) for each in holds.to_list()} == {(20, 20, 10, 0, 0)}
    figures = result.summary()["rule"]
    assert (figures["holds_per_trip"].mean, figures["hold_s_per_trip"].mean) == pytest.approx((3, 50))


def test_what_is_left_of_a_budget_may_be_too_short_to_order():
    assert run(Always(hold_s=20.0), max_trip_hold_s=50, min_hold_s=15).summary()["rule"]["hold_s_per_trip"].mean == 40


def test_no_hold_is_shorter_than_the_shortest_even_if_it_aims_at_a_time():
    free, limited = (run("schedule:slack_s=12", min_hold_s=least).trajectories["hold_s"] for least in (0, 20))
    assert free.filter(free > 0).min() < 5 and limited.filter(limited > 0).min() >= 19.99 and limited.max() > 40


def test_the_figures_of_holds_gaps_and_vehicles_equal_arithmetic_on_the_visits():
    result = run("even-headway", lines=[line("A", sd_s=25, dispatch_sd_s=200), line("B", offset_s=60)])
    gap = pl.col("arrival_s").diff().over("line", "sequence")
    visits = result.trajectories.sort("arrival_s").with_columns(gap=gap).filter("measured")
    trips = visits.group_by(TRIP).agg(
        holds=(pl.col("hold_s") > 0.01).sum(),
        held=pl.col("hold_s").sum(),
        took=pl.col("arrival_s").max() - pl.col("arrival_s").min(),
    )
    wanted = [
        trips["holds"].mean(),
        trips["held"].mean(),
        trips["took"].sum() / 3600,
        100 * (visits["gap"] > 600).mean(),
    ]
    found = result.replications.select("holds_per_trip", "hold_s_per_trip", "vehicle_hours", "big_gap_pct").row(0)
    assert found == pytest.approx(wanted, rel=1e-4) and min(wanted) > 0


def with_timepoints():
    """Due to leave the second stop about 100 s after it could."""
    stops = [
        stop.replace(timepoint=i == 1, scheduled_s=[20, 270, 410, 550, 690][i])
        for i, stop in enumerate(line("A").stops)
    ]
    return [line("A").replace(stops=stops), line("B", offset_s=60)]


@pytest.mark.parametrize(
    ("rule", "limits"),
    [("timetable", {"max_trip_hold_s": 10, "min_hold_s": 200}), ("even-headway:timepoints=true", {"compliance": 0})],
)
def test_waiting_for_the_published_time_is_no_order(rule, limits):
    visits = run(rule, noise=False, lines=with_timepoints(), **limits).trajectories.filter(line="A", sequence=2)
    assert (visits["departure_s"] - visits["planned_start_s"]).to_numpy() == pytest.approx(270, abs=0.01)


def head_starts(result):
    first = result.trajectories.filter(sequence=1)
    return (first["planned_start_s"] - first["arrival_s"]).to_numpy()


@pytest.mark.parametrize(("asked", "given"), [(25, 25), (90, 60), (5, 0), (-20, 0)])
def test_a_trip_starts_as_early_as_it_is_told_and_may(asked, given):
    result = run(Always(hold_s=-float(asked)), noise=False, early_start_s=60, min_hold_s=10)
    assert head_starts(result) == pytest.approx(given, abs=0.01)


def test_a_call_to_start_early_that_is_not_taken_up_changes_nothing():
    assert run("even-headway", early_start_s=60).replications.equals(run("even-headway").replications)


def test_the_dispatch_error_comes_on_top_but_no_order_sends_a_trip_past_the_limit():
    usual, sent = (head_starts(run(Always(hold_s=hold), early_start_s=40)) for hold in (0.0, -30.0))
    assert sent == pytest.approx(np.maximum(usual, np.minimum(usual + 30, 40)), abs=0.01) and usual.max() > 40


def test_vehicles_keep_their_compliance_for_a_day_and_the_mean_is_kept():
    trips = [tj.Trip(departure=START + 300 * k, block=f"V{k % 6}") for k in range(24)]

    def by_trip(spread):
        limits = tj.ControlLimits(compliance=0.7, compliance_spread=spread)
        setting = Setting.of(single_line(lines=[line("A", 7, trips=trips, whole_service=True)], control=limits))
        plans = jax.jit(jax.vmap(lambda day: plan_day(setting, Luck.of_day(0, day))[0]))(np.arange(400))
        return np.asarray(plans.all.compliance[:, 0, :24]).reshape(400, 4, 6)

    found = by_trip(0.5)
    assert np.all(found == found[:, :1]) and np.unique(found.round(3)).tolist() == pytest.approx([0.35, 0.85])
    assert found.mean() == pytest.approx(0.7, abs=0.015) and found[:, 0].std(axis=1).mean() > 0.15


def test_the_limits_need_format_2_and_survive_a_folder(tmp_path):
    limits = tj.ControlLimits(max_trip_hold_s=0, min_hold_s=5, early_start_s=6, latency_s=7, compliance_spread=1)
    tj.save_scenario(single_line(control=limits), tmp_path)
    assert tj.load_scenario(tmp_path).control == limits
    settings = tmp_path / "scenario.toml"
    settings.write_text(settings.read_text().replace("format = 2", "format = 1"))
    with pytest.raises(tj.InputError, match=r"control\.max_trip_hold_s: belongs to format 2"):
        tj.load_scenario(tmp_path)
