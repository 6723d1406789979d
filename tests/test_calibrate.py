"""Calibration recovers what made the records: the simulator's scenario, or the toy line of tests/records.py."""

import datetime
import random

import numpy as np
import polars as pl
import pytest
from pytest import approx

import transitjax as tj
from tests import networks, records
from tests.records import WINDOW, boardings, calibrated, links, number, visits, without
from transitjax.ingest.records.fit.demand import fit_journeys
from transitjax.ingest.records.fit.dispatch import gaps_within_days, spread
from transitjax.ingest.records.fit.layout import find_lines

PER_HOUR = [mean * 3600 / records.HEADWAY for mean in records.MEAN_ON]


@pytest.fixture(scope="module")
def simulated():
    a = networks.line("A", dispatch_sd_s=40)
    a = a.replace(
        stops=[a.stops[0].replace(run_mean_s=90, run_sd_s=10), a.stops[1].replace(run_mean_s=150), *a.stops[2:]]
    )
    truth = networks.two_lines(
        lines=[a, networks.line("B", offset_s=60)], dwell=tj.Dwell(door_s=7, boarding_s=3, alighting_s=1)
    )
    return truth, networks.run(truth, trajectories=20)


def assert_recovered(found, truth):
    assert dict(found.dwell) == approx(dict(truth.dwell), abs=0.1)
    for line, true in zip(found.lines, truth.lines, strict=True):
        assert (line.line, [s.stop for s in line.stops]) == (true.line, [s.stop for s in true.stops])
        assert line.headway_s == true.headway_s
        assert (line.offset_s - true.offset_s + 150) % 300 - 150 == approx(0, abs=5)
        assert line.dispatch_sd_s == approx(true.dispatch_sd_s, rel=0.1)
        assert links(line) == approx(links(true), rel=0.025)
        assert links(line, "run_sd_s") == approx(links(true, "run_sd_s"), rel=0.12)
        assert boardings(found, line.line) == approx(boardings(truth, line.line), rel=0.06)


def test_the_simulators_records_give_back_its_scenario(simulated, tmp_path):
    truth, result = simulated
    result.save(tmp_path / "run")
    found = tj.calibrate(tmp_path / "run" / "trajectories.csv", window="07:00-10:00").scenario
    assert_recovered(found, truth)
    # Counts fix only the margins. The pairs come back where everyone on board is alike, as at the first two stops.
    pairs = {(flow.line, flow.origin, flow.destination): flow.per_hour for flow in found.demand}
    assert pairs["A", 1, 2] == approx(30, rel=0.1)


def test_refining_replaces_guesses_and_keeps_the_rest(simulated):
    truth, result = simulated
    marks = ("demand: a guess", "running-time spread: a guess", "dwell: a guess", "capacity: 200", "Dry weather.")
    guess = truth.scaled(demand=0.5, running_time=1.3, spread=2).replace(
        dwell=tj.Dwell(), assumptions=marks, factors=[tj.Period(start="05:00", end="12:00", demand_factor=2)]
    )
    found = tj.calibrate(result.trajectories, window="07:00-10:00", scenario=guess).scenario
    assert_recovered(found.scaled(demand=2), truth)
    assert found.assumptions == ("capacity: 200", "Dry weather.")
    assert [(line.capacity, links(line, "distance_m")) for line in found.lines] == [(200, [1000] * 4)] * 2
    changing = [flow for flow in found.demand if flow.to_line]
    assert 2 * sum(flow.per_hour for flow in changing) == approx(80, rel=0.06)
    assert {(flow.destination, flow.to_origin, flow.walk_s) for flow in changing} == {(3, 3, 20)}

    partly = tj.calibrate(result.trajectories, window="07:00-10:00", scenario=guess, routes="A").scenario
    assert partly.lines[1] == guess.lines[1]
    assert boardings(partly, "B") == approx(boardings(guess, "B"), abs=0.01)
    assert "demand: a guess (line B)" in partly.assumptions


def test_the_toy_line_is_recovered_and_every_row_accounted_for():
    result = records.clean()
    (line,) = result.scenario.lines
    assert (line.line, line.route_id, line.direction_id, line.headway_s) == ("7-0", "7", "0", 300)
    assert (line.offset_s, line.dispatch_sd_s) == approx((150, 30), abs=8)
    assert result.scenario.dwell == tj.Dwell(door_s=6, boarding_s=2, alighting_s=1)
    assert links(line) == approx(records.RUN_S, rel=0.05)
    assert links(line, "run_sd_s") == approx([0.15 * run for run in records.RUN_S], rel=0.25)
    assert boardings(result.scenario) == approx(PER_HOUR, rel=0.15)
    assert (result.lines["rows"].item(), result.dropped) == (432, {"on trips that start outside the window": 216})


def test_gross_errors_leave_the_estimates_alone(tmp_path):
    rows, rng = visits(), random.Random(1)
    for row in rng.sample([row for row in rows if row["stop_id"] != "A"], 20):
        row["actual_arrival_time"] += datetime.timedelta(minutes=rng.choice([-40, 15, 60]))
    for row in rng.sample(rows, 6):
        row["boarding_1"] = rng.choice([-1, 255, 999])
    for row in rows:
        if number(row) % 9 == 0:
            row.update(boarding_1=0, alighting_1=0)
    result, clean = calibrated(rows, tmp_path), records.clean().scenario
    assert links(result.scenario.lines[0]) == approx(links(clean.lines[0]), rel=0.03)
    assert links(result.scenario.lines[0], "run_sd_s") == approx(links(clean.lines[0], "run_sd_s"), rel=0.2)
    assert sum(boardings(result.scenario)) == approx(sum(boardings(clean)), rel=0.04)
    assert result.scenario.dwell.boarding_s == approx(2, abs=0.1)
    assert all(what in str(result) for what in ("link times", "counts that were", "counted nobody"))


def test_short_trips_become_a_line_whose_passengers_are_counted_once_and_lost_rows_do_not(tmp_path):
    rng = random.Random(2)
    rows = [row for row in visits() if (number(row) % 3 or row["stop_id"] > "B") and rng.random() > 0.05]
    scenario = calibrated(rows, tmp_path).scenario
    whole, short = scenario.lines
    assert [tuple(stop.stop for stop in line.stops) for line in scenario.lines] == [records.STOPS, records.STOPS[2:]]
    assert (whole.headway_s, short.headway_s) == approx((450, 900), rel=0.06)
    assert links(whole) == approx(records.RUN_S, rel=0.06) and links(short) == links(whole)[2:]
    assert scenario.passengers.choice == "first-bus"
    together = np.add(boardings(scenario, whole.line), [0, 0, *boardings(scenario, short.line)])
    assert together == approx(np.multiply(PER_HOUR, [2 / 3, 2 / 3, 1, 1, 1, 1]), rel=0.2)
    # The two take turns evenly where they meet.
    reach = sum(links(whole)[:2]) + 2 * records.DOOR + 12 * records.BOARDING
    passing = np.sort([trip.departure + reach * (line is whole) for line in scenario.lines for trip in line.trips])
    assert np.diff(passing) == approx(300, abs=25)


@pytest.mark.parametrize(
    ("patterns", "lines"),
    [
        ({"ABDE": 3, "ACDE": 3, "ABCE": 3, "BCDE": 2}, ["ABCDE"]),  # no trip has every row
        ({"ABCDE": 10, "ABCXY": 6}, ["ABCDE"]),  # a branch
        ({"ABCD": 20, "GHABCD": 2, "ABXCD": 1, "ACBD": 1}, ["ABCD"]),  # the depot, a detour, rows out of order
        ({"ABCA": 9, "BCA": 2}, ["ABCA"]),
        ({"ABCDE": 10, "EDCBA": 9}, ["ABCDE", "EDCBA"]),
    ],
)
def test_lines_come_from_stop_patterns(patterns, lines):
    assert ["".join(line) for line in find_lines({tuple(stops): n for stops, n in patterns.items()})] == lines


def test_one_time_per_stop_gives_the_dwell_only_if_it_shows(tmp_path):
    rows = without(visits(days=19), "actual_departure_time")
    shown = calibrated(rows, tmp_path).scenario
    assert (shown.dwell.door_s, shown.dwell.boarding_s) == approx((5, 2), abs=0.5)
    assert any(text.startswith("dwell: a door time") for text in shown.assumptions)

    others = without(visits(days=19, seed=9), "actual_departure_time")
    unrelated = [
        row | {"actual_arrival_time": other["actual_arrival_time"]} for row, other in zip(rows, others, strict=True)
    ]
    result = calibrated(unrelated, tmp_path)
    dwell, trip = result.scenario.dwell, sum(links(result.scenario.lines[0]))
    assert "dwell could not be estimated" in str(result)
    on, off = sum(records.MEAN_ON), sum(records.MEAN_ON) - 8.4  # 8.4 alight at the last stop
    true = sum(records.RUN_S) + 5 * records.DOOR + on * records.BOARDING + off * records.ALIGHTING
    assert trip + 5 * dwell.door_s + on * dwell.boarding_s + off * dwell.alighting_s == approx(true, rel=0.015)


def test_separate_doors_and_a_timing_point(tmp_path):
    rows = visits()
    for row in rows:
        seconds = 4 + max(3 * row["boarding_1"], 2 * row["alighting_1"]) + 40 * (row["stop_id"] == "C")
        row["actual_departure_time"] = row["actual_arrival_time"] + datetime.timedelta(seconds=seconds)
    assert calibrated(rows, tmp_path).scenario.dwell == tj.Dwell(
        door_s=4, boarding_s=3, alighting_s=2, doors="separate"
    )


def test_missing_counts_are_assumed_and_said_to_be(tmp_path):
    none = calibrated(without(visits(), "boarding_1", "alighting_1"), tmp_path).scenario
    assert sum(boardings(none)) == approx(40 * 12)
    assert {"demand", "dwell"} <= {text.partition(":")[0] for text in none.assumptions}
    fares = calibrated(without(visits(), "alighting_1"), tmp_path).scenario
    assert boardings(fares) == approx(boardings(records.clean().scenario), abs=0.01)
    assert any(text.startswith("destinations") for text in fares.assumptions)


def test_a_sample_of_trips_is_not_taken_for_the_service(tmp_path):
    rng = random.Random(3)
    kept = {(day, trip) for day in range(11, 16) for trip in range(36) if rng.random() < 0.3}
    rows = [row for row in visits(days=5) if (row["service_date"].day, number(row)) in kept]
    with pytest.warns(UserWarning, match="gaps are not headways"):
        assert any(text.startswith("headway") for text in calibrated(rows, tmp_path).scenario.assumptions)

    base = records.clean().scenario.scaled(demand=0.1)
    trips = [tj.Trip(departure=6.5 * 3600 + 300 * (i + 0.5), trip=f"t{i}") for i in range(36)]
    # The feed's id for the route is not the number on the bus.
    base = base.replace(lines=[base.lines[0].replace(route_id="R-77", trips=trips, dispatch_sd_s=0)])
    with pytest.warns(UserWarning, match="service is kept"):
        found = calibrated(rows, tmp_path, scenario=base).scenario
    assert found.lines[0].trips == base.lines[0].trips
    assert found.lines[0].dispatch_sd_s == approx(30, rel=0.3)
    assert sum(boardings(found)) == approx(sum(PER_HOUR), rel=0.1)


def test_weekends_are_pooled_only_on_request():
    week = pl.DataFrame(visits(days=7, trips=12))

    def trips(**options):
        return tj.calibrate(week, window="06:30-07:30", **options).lines["trips"].item()

    assert trips() == trips(dates="2024-03-11..2024-03-17") == 60
    assert (trips(days="all"), trips(days="sun-tue"), trips(dates="2024-03-16..")) == (84, 36, 24)


def test_proportional_fitting_equals_the_closed_form():
    """With no prior, everyone on board is equally likely to alight, which gives the pairs by recursion."""
    on, off = np.array([10.0, 6, 0, 8, 0]), np.array([0.0, 2, 7, 3, 12])
    expected, riding = np.zeros((5, 5)), np.zeros(5)
    for stop in range(5):
        expected[:, stop] = riding * off[stop] / max(riding.sum(), 1)
        riding -= expected[:, stop]
        riding[stop] = on[stop]
    assert fit_journeys(on, off) == approx(expected, abs=1e-3)
    assert fit_journeys(on, 1.2 * off) == approx(expected, abs=1e-3)
    impossible = fit_journeys(on, np.array([3.0, 20, 0, 0, 4]))
    assert impossible.sum(axis=1) == approx(on)
    assert not np.tril(impossible).any()


def test_dispatch_spread_is_found_when_buses_swap_places():
    planned = 300.0 * np.arange(24)
    starts = planned + np.random.default_rng(0).normal(0, 200, (200, 24))
    assert spread(gaps_within_days(starts.ravel(), np.repeat(np.arange(200), 24)), planned) == approx(200, rel=0.08)


def test_geneva_keeps_short_turns_and_owns_up_to_its_dwell(shared):
    folder = shared / "data" / "stop-visits" / "geneva"
    result = tj.calibrate([folder / "route_5.csv", folder / "stops.csv"], window=WINDOW)
    assert [line.line for line in result.scenario.lines] == ["5-0", "5-0b", "5-1", "5-1b"]
    per_second = np.reshape([1 / line.headway_s for line in result.scenario.lines], (2, 2))
    assert 1 / per_second.sum(axis=1) == approx([250, 250], rel=0.06)
    assert per_second[:, 0] / per_second[:, 1] == approx([2, 2], rel=0.15), "a third of the trips are short"
    assert "dwell could not be estimated" in str(result)
    assert result.lines["rows"].sum() + sum(result.dropped.values()) == 58_482


def test_zurich_gives_a_plausible_dwell_and_a_warning(shared):
    with pytest.warns(UserWarning, match="only some trips of 31-0, 31-1, 32-0, 32-1"):
        dwell = tj.calibrate(shared / "data" / "stop-visits" / "zurich", window=WINDOW).scenario.dwell
    assert 3 < dwell.door_s < 15
    assert 0.2 < dwell.alighting_s < dwell.boarding_s < 3
