"""The calibrate command, and its check of a scenario against records."""

import datetime
import statistics
from itertools import pairwise

import polars as pl
import pytest
from pytest import approx

import transitjax as tj
from tests.records import WINDOW, calibrated, number, save, visits
from transitjax.report.validation import validate

HELD_OUT = "2024-03-14..2024-03-15"
NAME = "$\\קו$"


def week():
    """Thursday's and Friday's buses take a minute longer to the last stop."""
    rows = visits(days=5, route=NAME)
    for row in rows:
        if row["service_date"].day >= 14 and row["stop_id"] == "F":
            row["actual_arrival_time"] += datetime.timedelta(seconds=60)
    return rows


def test_held_out_days_are_measured_and_not_fitted(cli, tmp_path):
    rows, out = week(), tmp_path / "out"
    path = save(rows, tmp_path / "visits.csv")
    code, printed, _ = cli("calibrate", path, "--window", WINDOW, "--check-dates", HELD_OUT, "--out", out)
    assert code == 0
    assert "held-out records: 2 days, 2024-03-14 to 2024-03-15" in printed
    assert (out / "calibration.txt").read_text(encoding="utf-8") in printed
    assert (out / "validation.png").read_bytes().startswith(b"\x89PNG")
    assert tj.load_scenario(out) == calibrated(rows, tmp_path, dates="..2024-03-13").scenario

    def arrivals(day, stop):
        at = [row for row in rows if row["service_date"].day == day and row["stop_id"] == stop]
        return [row["actual_arrival_time"].timestamp() for row in at]

    # Trips 6 to 29 start in the window, and the toy's buses never overtake.
    trips = [
        end - start
        for day in (14, 15)
        for start, end in list(zip(arrivals(day, "A"), arrivals(day, "F"), strict=True))[6:30]
    ]
    sds = [
        statistics.pstdev(b - a for a, b in pairwise(arrivals(day, stop)[5:30]))
        for day in (14, 15)
        for stop in "ABCDEF"
    ]
    boarded = sum(row["boarding_1"] for row in rows if row["service_date"].day >= 14 and 6 <= number(row) < 30)
    line = pl.read_csv(out / "validation.csv").row(0, named=True)
    assert line["observed_trip_s"] == approx(statistics.mean(trips), abs=0.01)
    assert line["observed_headway_sd_s"] == approx(statistics.mean(sds), abs=0.01)
    assert line["observed_boardings"] == approx(boarded / 2)
    assert line["observed_trip_s"] - line["simulated_trip_s"] == approx(60, abs=15)
    assert [line[f"error_pct_{key}"] for key in ("boardings", "load", "headway_sd_s")] == approx([0, 0, 0], abs=15)
    gaps = [[b - a for a, b in pairwise(arrivals(day, stop)[5:30])] for day in (14, 15) for stop in "ABCDEF"]
    waits = [sum(gap**2 for gap in own) / (2 * sum(own)) for own in gaps]
    assert line["observed_excess_wait_s"] == approx(statistics.mean(waits) - 300 / 2, abs=0.01)
    assert line["observed_vehicle_hours"] == approx(sum(trips) / 2 / 3600, abs=0.01)
    assert line["simulated_excess_wait_s"] == approx(line["observed_excess_wait_s"], abs=3)
    kept = tj.load_scenario(out).provenance
    assert kept.held_out and kept.checked[0].observed["trip_s"] == line["observed_trip_s"]
    assert pl.read_csv(out / "validation-stops.csv")["stop"].to_list() == list("ABCDEF")


def test_bunching_big_gaps_and_the_on_time_window_in_records(tmp_path):
    """On one day, trip 15 is 250 s late and trip 22 does not run. The others are 100 s late."""
    rows = [row for row in visits(days=4) if (row["service_date"].day, number(row)) != (11, 22)]
    for row in rows:
        due = datetime.datetime.combine(row["service_date"], datetime.time(6, 32, 30))
        due += datetime.timedelta(seconds=300 * number(row) + 120 * (row["trip_stop_sequence"] - 1))
        late = datetime.timedelta(seconds=100 + 250 * ((row["service_date"].day, number(row)) == (11, 15)))
        late += datetime.timedelta(seconds=10 * ((row["service_date"].day, number(row)) == (11, 23)))
        row |= {"schedule_departure_time": due, "actual_arrival_time": due + late, "actual_departure_time": due + late}
    result = calibrated(rows, tmp_path, on_time=tj.OnTime(late_s=105))
    stops, gaps = result._evidence.observed(result.scenario, None).stops, 4 * 24 - 1
    # Its gaps are 550 s and 50 s around the late bus, and 610 s and 290 s around the missing one.
    excess = (550**2 + 50**2 + 610**2 + 290**2 + 19 * 300**2) / (2 * 7200) - 150
    figures = stops.select("bunched_pct", "big_gap_pct", "excess_wait_s", "on_time_pct").row(2)
    assert figures == approx((100 / gaps, 100 / gaps, excess / 4, 100 - 200 / gaps), abs=0.02)


def test_days_that_were_fitted_cannot_be_called_held_out(tmp_path):
    with pytest.raises(tj.InputError, match="the calibration used 2024-03-14 too"):
        validate(calibrated(week(), tmp_path, dates="..2024-03-14"), HELD_OUT)


def test_the_command_overwrites_nothing_unasked_and_leaves_no_half_result(cli, tmp_path):
    rows = [{name.replace("stop_id", "Halt"): value for name, value in row.items()} for row in visits(days=1)]
    out = tmp_path / "out"
    command = ("calibrate", save(rows, tmp_path / "visits.csv"), "--window", WINDOW, "--no-validation", "--out")
    code, _, error = cli(*command, out, "--column", "Halt")
    assert (code, out.exists(), "like --column stop_id=HALT" in error) == (2, False, True)
    assert cli(*command, out, "--column", "stop_id=halt")[0] == 0
    assert tj.load_scenario(out).lines[0].stops[0].stop == "A"
    assert "--overwrite" in cli(*command, out)[2]
    assert "holds the records" in cli(*command, tmp_path, "--overwrite")[2]
    tj.save_scenario(tj.load_scenario(out).replace(control=tj.ControlLimits()), out, overwrite=True)
    (out / "trips.csv").write_text("line,departure\n7-0,07:00\n")
    (out / "stop_times.csv").write_text("my own")
    assert cli(*command, out, "--overwrite")[0] == 0
    assert (out / "stop_times.csv").read_text() == "my own", "format 1 has no such table"
    (out / "stop_times.csv").unlink()
    assert not tj.load_scenario(out).lines[0].trips
