"""Single decisions in real service. Each pair of cases differs in the one thing that should move the order."""

import polars as pl
import pytest

import transitjax as tj
from tests import service
from tests.networks import START

PLANNED = {name: START + offset for name, offset in service.OFFSETS.items()}
OPTIMISER = {"stops": 1, "buses": 2, "upstream": 1, "partners": 0}


def scenario(share=1e-6, layover_s=90, only_at=None, **limits):
    """A and B interleave on a trunk. Links take 120 s and stops 30, as published. Only numbers differ between cases."""
    usual = service.network(
        ["first bus", "blocks", "published", "timed"], per_hour=20, capacity=80, sd_s=15, share=share
    )
    lines = [
        line.replace(
            stops=[stop.replace(control=only_at in (None, i), timepoint=False) for i, stop in enumerate(line.stops, 1)],
            trips=[trip.replace(scheduled_s=()) for trip in line.trips],
            min_layover_s=layover_s,
        )
        for line in usual.lines
    ]
    limits = tj.ControlLimits(**{"max_hold_share": 0.5, "faster_kmh": 0, "slower_kmh": 0} | limits)
    demand = [flow.replace(per_hour=60 if flow.origin > 2 else 5) for flow in usual.demand if not flow.to_line]
    return usual.replace(lines=lines, demand=demand, factors=[], control=limits)


def trip(line, stops, late=0, number=0):
    planned = PLANNED[line] + service.HEADWAY * number
    times = [planned + late + 150 * i for i in range(stops)]
    return [
        {"line": line, "planned_start_s": planned, "sequence": i + 1, "arrival_s": at, "departure_s": at + 20}
        for i, at in enumerate(times)
    ]


def seen(where, stop, late=0, other_late=0, held=0):
    """As A's bus enters a stop. B's bus ahead of it is due 300 s before it on the trunk."""
    own = trip("A", stop, late)
    own[0]["hold_s"] = held
    others = trip("A", 5, number=-1) + trip("B", 5, other_late, -1) + trip("B", 5) + trip("C", 5, number=-2)
    return tj.observe(where, [visit for visit in others if visit["arrival_s"] < own[-1]["arrival_s"]] + own)


def hold(observation, **options):
    return tj.decide(tj.TerminalMPC(**OPTIMISER, **options), observation).hold_s


@pytest.mark.parametrize("stop", [1, 3], ids=["before the merge", "on the trunk"])
def test_the_optimiser_holds_behind_a_late_bus_of_another_line(stop):
    late, on_time = (seen(scenario(only_at=stop), stop, other_late=seconds) for seconds in (240, 0))
    assert hold(late) > hold(on_time) + 20 and hold(late, shared=0) < hold(late) - 20


def test_rules_space_buses_across_lines_when_asked():
    late = seen(scenario(), 3, other_late=240)
    own, pooled = (tj.decide(f"forward-headway:slack_s=0,all_lines={flag}", late).hold_s for flag in (False, True))
    assert own < 1 and pooled == pytest.approx(0.4 * 240, rel=0.2)


def test_linear_sees_the_merge_and_the_layover():
    nothing = dict.fromkeys(("constant_s", "lateness", "ahead", "behind", "load_s", "progress_s", "shared_behind"), 0)

    def held(layover, other_late):
        rule = tj.Linear(**nothing, shared_ahead=0.5, layover=layover, cushion_s=0)
        return tj.decide(rule, seen(scenario(), 1, other_late=other_late)).hold_s

    assert held(0, 200) - held(0, 160) == pytest.approx(20, abs=0.1)
    # The vehicle's next trip is due 640 s after this one, which takes its usual time and then 90 s of layover.
    assert held(0, 200) - held(1, 200) == pytest.approx(-float(seen(scenario(), 1).layover_left), abs=0.1)
    assert seen(scenario(), 1).layover_left == pytest.approx(640 - 90 - 4 * 125 - 35.83 * 2.5 - 14.17 * 1.5, abs=0.1)


def test_the_optimiser_waits_for_timed_passengers():
    timed, random = (seen(scenario(share), 4, late=-60) for share in (0.9, 1e-6))
    flat = {"regularity": 0, "shared": 0, "punctuality": 0}
    assert hold(timed, **flat) > 30 and hold(random, **flat) == 0


def test_recovery_time_has_a_price():
    roomy, tight = (seen(scenario(layover_s=seconds), 1, late=-100, other_late=150) for seconds in (0, 400))
    assert hold(tight, next_trip=3) < hold(roomy, next_trip=3) - 10
    assert hold(tight, next_trip=0) == pytest.approx(hold(roomy, next_trip=0), abs=0.5)


def test_the_optimiser_keeps_to_the_budget_and_the_shortest_hold():
    def within(held=0, **limits):
        return hold(seen(scenario(only_at=3, **limits), 3, other_late=240, held=held))

    wanted = within()
    assert within(held=80, max_trip_hold_s=100) == pytest.approx(20) and wanted > 25
    assert within(min_hold_s=1.3 * wanted) == pytest.approx(1.3 * wanted, abs=0.01)
    assert within(min_hold_s=2.5 * wanted) == 0


def test_a_rules_forecast_allows_for_the_factors_of_the_day():
    slow = scenario().replace(factors=[tj.Period(start="5:00", end="10:00", running_factor=1.5)])
    usual, slowed = (float(seen(each, 3).follower_arrivals()[0]) for each in (scenario(), slow))
    assert slowed - usual == pytest.approx(2 * 60, abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")
def test_in_the_closed_loop_it_beats_the_timetable_within_every_limit():
    limits = tj.ControlLimits(
        max_hold_share=0.3, max_trip_hold_s=90, min_hold_s=15, early_start_s=60, latency_s=30, faster_kmh=0
    )
    where = service.network(service.FEATURES[:-1], capacity=80, share=0.3, control=limits)
    result = tj.compare(where, ["timetable", "mpc-terminal"], replications=64, trajectories=64)
    change, visits = (
        result.summary()["mpc-terminal"]["change_pct"],
        result.trajectories.filter(controller="mpc-terminal"),
    )
    assert change.mean + change.ci95 < 0
    assert 89 < visits.group_by("replication", "line", "trip").agg(pl.col("hold_s").sum())["hold_s"].max() < 90.01
    assert result.summary()["mpc-terminal"]["start_delay_s"].mean < result.summary()["timetable"]["start_delay_s"].mean
