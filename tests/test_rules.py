"""Each rule's holds on a noisy day, worked out again by arithmetic from that day's arrivals and departures."""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

import transitjax as tj
from tests import any_rule
from tests.any_rule import Always
from tests.networks import HEADWAY, line, two_lines
from tests.reference_plan import Plan

SCENARIO = two_lines(lines=[line("A", sd_s=70), line("B", sd_s=70, offset_s=60)])
ROUTE = Plan(SCENARIO, SCENARIO.lines[0])


def decisions(spec):
    """What could be known at each measured visit of line A that has a link ahead, and the hold that followed."""
    table = any_rule.run(SCENARIO, spec).trajectories.filter(pl.col("line") == "A").sort("arrival_s")
    visits = [SimpleNamespace(**row, index=row["sequence"] - 1) for row in table.iter_rows(named=True)]
    # Each trip's start, as the schedule implies it from the last stop reached.
    implied = {visit.trip: visit.planned_start_s for visit in visits}
    reached, earlier = dict.fromkeys(implied, -1), defaultdict(list)
    for visit in visits:
        stop, due = visit.index, ROUTE.due_in[visit.index]
        implied[visit.trip], reached[visit.trip] = visit.arrival_s - due, stop
        if visit.measured and stop < 4:
            leader = earlier[stop][-1]
            yield SimpleNamespace(
                hold=visit.hold_s,
                stop=stop,
                arrival=visit.arrival_s,
                ready=visit.departure_s - visit.hold_s,
                scheduled=visit.planned_start_s + ROUTE.due_out[stop],
                late=visit.arrival_s - visit.planned_start_s - due,
                leader=leader,
                last_departure=max(each.departure_s for each in earlier[stop]),
                leader_late=leader.arrival_s - leader.planned_start_s - due,
                followers=sorted(max(implied[trip] + due, visit.arrival_s) for trip in implied if reached[trip] < stop),
                b=ROUTE.boarding_rate[stop] * SCENARIO.dwell.boarding_s,
            )
        earlier[stop].append(visit)


def schedule(at):
    return at.scheduled + 12 * at.stop - at.ready


def even_headway(at):
    leader = at.leader.arrival_s
    return min((leader + at.followers[0]) / 2, leader + 0.8 * HEADWAY) - at.ready


def forward_headway(at):
    return 30 + (0.4 + at.b) * (HEADWAY - (at.arrival - at.leader.arrival_s))


def simple_control(at):
    late, leader_late = at.late - 10 * at.stop, at.leader_late - 10 * at.stop
    return 10 - ((1 + at.b) * late - at.b * leader_late) + 0.2 * late


def predictive(at):
    left = at.last_departure
    # A leader that is still at the stop has only a forecast departure.
    if left < at.arrival:
        return max((at.followers[r - 1] - left) / (r + 1) for r in (1, 2, 3)) - (at.arrival - left)


def self_equalising(at):
    if at.last_departure < at.arrival:
        usual = at.arrival + ROUTE.due_out[at.stop] - ROUTE.due_in[at.stop]
        return max(-80 + 0.3 * (at.followers[0] - at.arrival), at.last_departure + 0.8 * HEADWAY - usual)


def linear(at):
    gaps = 0.3 * (HEADWAY - (at.arrival - at.leader.arrival_s)) + 0.1 * (at.followers[0] - at.arrival - HEADWAY)
    return 10 - 0.2 * (at.late + 3 * at.stop) + gaps - 15 * at.stop / 4


LAWS = {
    "schedule:slack_s=12": schedule,
    "even-headway": even_headway,
    "forward-headway": forward_headway,
    "simple-control": simple_control,
    "predictive": predictive,
    "self-equalising:everywhere=true,alpha=0.3,slack_s=-80,separation=0.8": self_equalising,
    "linear:ahead=0.3,load_s=0,fastest=false,slow=false": linear,
}


@pytest.mark.parametrize(("capped", "cap"), [(False, np.inf), (True, 0.1 * HEADWAY)])
@pytest.mark.parametrize("spec", LAWS)
def test_law(spec, capped, cap):
    full = f"{spec}{',' if ':' in spec else ':'}capped={capped}"
    holds, wanted = np.array([(at.hold, law) for at in decisions(full) if (law := LAWS[spec](at)) is not None]).T
    assert len(holds) > 120
    assert wanted.min() < 0 < 0.1 * HEADWAY < wanted.max(), "the day should reach both clips"
    np.testing.assert_allclose(holds, np.clip(wanted, 0, cap), atol=0.02)


def orders(rule, scenario=SCENARIO):
    """The holds and the speed changes given before a link."""
    table = any_rule.run(scenario, rule).trajectories.filter(pl.col("sequence") < 5)
    return table["hold_s"].to_numpy(), table["speed_change_kmh"].to_numpy()


def test_none_orders_nothing_and_fastest_only_speed():
    assert not np.any(orders("none"))
    holds, speeds = orders("fastest")
    assert not holds.any() and (speeds == 2).all()


@pytest.mark.parametrize("name", [spec.partition(":")[0] for spec in LAWS][:-1])
def test_a_rule_changes_speed_only_when_asked(name):
    assert not orders(name)[1].any()
    assert (orders(f"{name}:fastest=true")[1] == 2).all()


@pytest.mark.parametrize(("fastest", "base_s"), [(False, 120), (True, 1000 / 32 * 3.6)])
def test_a_rule_takes_by_slowing_what_it_may_not_hold(fastest, base_s):
    """It wants 40 s at every stop, and may hold for 30."""
    steady = tj.Linear(40.0, *[0.0] * 8, fastest=fastest)
    holds, speeds = orders(steady)
    assert holds == pytest.approx(30) and 3600 / (30 + speeds) == pytest.approx(base_s + 10, abs=0.01)


def test_a_users_own_controller_is_obeyed():
    holds, speeds = orders(Always(hold_s=17.0, speed_change_kmh=-3.0))
    assert holds == pytest.approx(17) and speeds == pytest.approx(-3)


@pytest.mark.parametrize(("ordered", "driven"), [(50.0, 2), (-50.0, -5)])
def test_impossible_orders_are_clipped(ordered, driven):
    holds, speeds = orders(Always(hold_s=-20.0, speed_change_kmh=ordered))
    assert not holds.any() and (speeds == driven).all()


def test_an_order_that_is_not_a_number_is_no_action_and_is_counted():
    result = any_rule.run(SCENARIO, Always(hold_s=np.nan, speed_change_kmh=2.0))
    assert result.replications.equals(any_rule.run(SCENARIO).replications)
    assert result.runs["rule"].failed == result.runs["rule"].visits


def test_buses_are_held_only_where_the_scenario_allows():
    a = line("A")
    a = a.replace(stops=[stop.replace(control=i == 1) for i, stop in enumerate(a.stops)])
    table = any_rule.run(two_lines(lines=[a, line("B")]), Always(hold_s=20.0)).trajectories
    held = table.filter(pl.col("hold_s") > 0).select("line", "sequence").unique()
    assert sorted(held.rows()) == [("A", 2), ("B", 1), ("B", 2), ("B", 3), ("B", 4)]


@pytest.mark.parametrize("compliance", [0, 0.3])
def test_drivers_follow_a_share_of_orders(compliance):
    scenario = two_lines(control=tj.ControlLimits(compliance=compliance))
    holds, speeds = orders(Always(hold_s=20.0, speed_change_kmh=1.0), scenario)
    assert ((holds > 0) == (speeds > 0)).all()
    assert (holds > 0).mean() == pytest.approx(compliance, abs=3 * np.sqrt(compliance * (1 - compliance) / len(holds)))
