"""Calibrating from records with a schedule and blocks, made by a toy that shares no code with the simulator."""

import datetime
import random

import numpy as np
import polars as pl
import pytest
from pytest import approx

import transitjax as tj
from tests import records
from tests.records import MONDAY, WINDOW, boardings, calibrated, links, number, retimed, visits
from transitjax.ingest.records.fit.schedule import dispatch_sd

LAYOVER, DISPATCH_SD, DAYS = 100, 25, 20
STOPS = {"out": "ABCDE", "back": "EDCBA"}


def shuttle(waits=True, slow_from=None, absent=0.1):
    """Four vehicles go out and back. A trip is due to take 720 s and the next to start 900 s after it."""
    rng, rows = random.Random(5), []
    for day, vehicle in ((day, vehicle) for day in range(DAYS) for vehicle in range(4)):
        midnight, free = datetime.datetime.combine(MONDAY + datetime.timedelta(day), datetime.time()), 0
        for turn in range(20) if rng.random() > absent else ():
            way, planned = list(STOPS)[turn % 2], 5.5 * 3600 + 450 * vehicle + 900 * turn
            time, load = max(planned + rng.gauss(0, DISPATCH_SD), free + LAYOVER), 0
            for i, stop in enumerate(STOPS[way]):
                on, off = records.poisson(rng, 3) * (i < 4), load if i == 4 else rng.randint(0, load // 2)
                leaves, load = time + 5 + 2 * on + off, load + on - off
                leaves = max(leaves, planned + 360) if waits and i == 2 else leaves
                times = {"actual_arrival": time, "actual_departure": leaves, "schedule_departure": planned + 180 * i}
                rows.append(
                    {"service_date": midnight.date(), "route_id": "9", "direction_id": way, "stop_id": stop}
                    | {"trip_id_performed": f"{day}/{vehicle}/{turn}", "trip_stop_sequence": i + 1}
                    | {"block_id": f"b{vehicle}", "boarding_1": on, "alighting_1": off}
                    | {f"{name}_time": midnight + datetime.timedelta(seconds=round(at)) for name, at in times.items()}
                )
                pace = 1.15 if slow_from and leaves >= slow_from else 1
                free, time = time, leaves + pace * (140, 140, 200, 200, 0)[i] * rng.lognormvariate(-0.02, 0.2)
    return pl.DataFrame(rows)


@pytest.fixture(scope="module")
def fitted():
    return tj.calibrate(shuttle(), window=WINDOW, days="all")


def test_the_schedule_blocks_layover_absences_and_dispatch_error_come_back(fitted):
    ran = shuttle().select("service_date", "block_id").n_unique() / (4 * DAYS)
    assert not fitted.scenario.factors
    for line in fitted.scenario.lines:
        assert line.whole_service and line.headway_s == 450 and len(line.trips) == 40
        assert [stop.scheduled_s for stop in line.stops] == [0, 180, 360, 540, 720]
        assert [trip.block for trip in line.trips[:5]] == ["b0", "b1", "b2", "b3", "b0"]
        assert line.absent_share == approx(1 - ran, abs=0.01) and line.absent_share > 0.05
        assert (line.min_layover_s, line.dispatch_sd_s) == approx((LAYOVER, DISPATCH_SD), abs=4)
        assert sum(boardings(fitted.scenario, line.line)) == approx(12 * 8 * ran, rel=0.05)


def test_a_wait_at_a_timepoint_is_found_and_is_no_running_time(fitted):
    free = tj.calibrate(shuttle(waits=False), window=WINDOW, days="all")
    assert "drivers wait for their time at C" in str(fitted) and "not seen to wait" in str(free)
    for result, middle in ((fitted, True), (free, False)):
        line = result.scenario.lines[0]
        assert [stop.timepoint for stop in line.stops] == [True, False, middle, False, False]
        assert links(line) == approx([140, 140, 200, 200], rel=0.04)


def test_running_times_vary_by_time_of_day_where_the_records_show_it():
    scenario = tj.calibrate(shuttle(slow_from=8 * 3600), window=WINDOW, days="all").scenario
    line = scenario.lines[0]
    pace = {
        each.start / 3600: each.running_factor * links(line)[3] for each in scenario.factors if each.line == line.line
    }
    assert [pace[6.5], pace[7.5], pace[8], pace[9.5]] == approx([200, 200, 230, 230], rel=0.05)


@pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")
def test_validation_measures_punctuality_and_terminals_on_both_sides(fitted):
    line, table = tj.validate(fitted).lines.row(0, named=True), shuttle()
    planned = pl.col("schedule_departure_time").dt.hour().is_between(7, 8)
    first = table.filter(planned, trip_stop_sequence=1, direction_id=line["line"].partition("-")[2])
    late = (first["actual_departure_time"] - first["schedule_departure_time"]).dt.total_seconds().mean()
    assert line["observed_terminal_lateness_s"] == approx(late, abs=0.01)
    assert line["simulated_terminal_lateness_s"] == approx(late, abs=20)
    assert line["simulated_on_time_pct"] == approx(line["observed_on_time_pct"], abs=6)
    assert line["simulated_terminal_correlation"] == approx(line["observed_terminal_correlation"], abs=0.2)


def test_a_schedule_that_most_trips_do_not_follow_is_not_used():
    with pytest.warns(UserWarning, match="only some trips"):
        result = tj.calibrate(shuttle(absent=0.6), window=WINDOW, days="all")
    assert "it is not used" in str(result) and not result.scenario.lines[0].trips


@pytest.mark.parametrize(("vehicle", "shift_s"), [(True, 8), (False, 0)])
def test_a_trip_under_two_ids_counts_once(vehicle, shift_s, tmp_path):
    rows = [row | {"vehicle_id": f"v{number(row)}" if vehicle else ""} for row in visits()]
    copies = [row | {"trip_id_performed": f"again-{number(row)}"} for row in rows if number(row) % 4 == 0]
    result = calibrated(rows + retimed(copies, lambda time, _: time + datetime.timedelta(seconds=shift_s)), tmp_path)
    assert result.scenario == records.clean().scenario
    assert result.dropped["repeating a trip under another id"] == len(copies)


def test_distances_in_feet_are_told_by_the_coordinates(tmp_path):
    rows = [
        row | {"distance": 1969, "stop_lat": 47 + 0.0045 * row["trip_stop_sequence"], "stop_lon": 8} for row in visits()
    ]
    with pytest.warns(UserWarning, match="read as feet"):
        assert links(calibrated(rows, tmp_path).scenario.lines[0], "distance_m") == [600] * 5


@pytest.mark.parametrize("written", [datetime.UTC, None])
def test_the_hour_that_comes_twice_is_not_folded(written, tmp_path):
    def stamp(time, _):
        instant = (time + (datetime.date(2024, 10, 27) - MONDAY)).replace(tzinfo=datetime.UTC)
        return instant.astimezone(written or datetime.timezone(datetime.timedelta(hours=2 - instant.hour // 1 % 2)))

    rows = [row | {"service_date": "2024-10-27"} for row in retimed(visits(days=1, first_s=0, trips=21), stamp)]
    with pytest.warns(UserWarning, match="clocks went back"):
        result = calibrated(rows, tmp_path, window="02:00-03:00", timezone="Europe/Zurich")
    assert result.scenario.lines[0].headway_s == approx(300, abs=10)


def test_na_is_a_missing_direction(tmp_path):
    rows = [row | {"direction_id": "NA" if number(row) % 3 == 0 else "0"} for row in visits()]
    assert calibrated(rows, tmp_path).scenario == records.clean().scenario


def test_chicago_is_read_with_no_flags(shared):
    scenario = tj.calibrate(shared / "data" / "stop-visits" / "chicago", window=WINDOW).scenario
    assert sorted(len(line.stops) for line in scenario.lines) == [23, 41, 62, 63, 67]
    assert all(
        trip.block for line in scenario.lines for trip in line.trips if scenario.start <= trip.departure < scenario.end
    )


@pytest.mark.parametrize("drivers_wait", [True, False])
def test_the_dispatch_error_is_found_whether_or_not_early_drivers_wait(drivers_wait):
    ready = np.random.default_rng(0).normal(0, 120, 2000)
    began = np.append(np.maximum(ready, 0) if drivers_wait else ready, 3000)
    assert dispatch_sd(began, lateness=began + 10) == approx(120, rel=0.06)
