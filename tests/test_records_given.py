"""Whatever form records come in, they read as a clean CSV file does, and all that is given is accounted for."""

import gzip
import zipfile

import polars as pl
import pytest
import xlsxwriter
from pytest import approx

import transitjax as tj
from tests.records import boardings, links
from tests.street import MONDAY, TIMES, WINDOW, street
from tests.test_spoilt_records import calibrated
from transitjax.files import sheets
from transitjax.files.output import new_folder
from transitjax.files.tables import read_table

CLOCKS = pl.col("schedule_departure_time", *TIMES)
ROWS = street(days=3, hours=(6.5, 9.5))


@pytest.fixture(scope="module")
def clean():
    return calibrated(ROWS)[0].scenario


def as_times(rows):
    return rows.with_columns((CLOCKS * 10**9).cast(pl.Time))


def workbook(path, **tables):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("Read me").write_row(0, 0, ["Exported on", "Friday"])
        for name, rows in tables.items():
            rows.write_excel(book, name, position="B3")
    return path


def zipped(path):
    with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
        archive.write(path, f"export/{path.name}")
        archive.writestr("export/notes.pdf", "%PDF-")
    return path.with_suffix(".zip")


def parquet(path, rows):
    rows.write_parquet(path)
    return path


def stamped(rows):
    return rows.with_columns(((CLOCKS + pl.col("service_date").dt.epoch("s")) * 1000).cast(pl.Datetime("ms")))


FORMS = {
    "a workbook of times": lambda folder: workbook(folder / "a.xlsx", visits=as_times(ROWS)),
    "a workbook of timestamps, zipped": lambda folder: zipped(workbook(folder / "a.xlsx", visits=stamped(ROWS))),
    "a sheet a day": lambda folder: workbook(
        folder / "a.xlsx", **{str(day): rows.drop("service_date") for (day,), rows in ROWS.group_by("service_date")}
    ),
    "Parquet, under another name": lambda folder: parquet(folder / "a.csv", stamped(ROWS)),
    "Parquet with durations, zipped": lambda folder: zipped(
        parquet(folder / "a.parquet", ROWS.with_columns((CLOCKS * 1000).cast(pl.Duration("ms")), tags=pl.lit([1, 2])))
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_workbooks_and_parquet_read_as_csv_does(form, clean, tmp_path):
    result, warned = calibrated(FORMS[form](tmp_path))
    assert result.scenario == clean and not warned


def test_a_workbook_keeps_ids_late_hours_and_row_numbers_and_owns_up_to_errors(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(2, 0, ["stop", "time", "load"])
        sheet.write_row(3, 0, ["007", (25 * 3600 + 601) / 86400], book.add_format({"num_format": "[h]:mm:ss"}))
        sheet.write_formula(3, 2, "=1/0", value="#DIV/0!")
    with pytest.warns(UserWarning, match="the first is C4"):
        table = read_table(tmp_path / "a.xlsx", ["stop", "time", "load"])
    assert table.frame.row(0) == (4, "007", "25:10:01", None)


def test_files_past_a_limit_or_damaged_are_refused(tmp_path, monkeypatch):
    with xlsxwriter.Workbook(tmp_path / "stray.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "stop")
        sheet.write("XFD1048576", "x")
    (tmp_path / "cut.parquet").write_bytes(parquet(tmp_path / "a.parquet", ROWS).read_bytes()[:-99])
    (tmp_path / "cut.xlsx").write_bytes(workbook(tmp_path / "a.xlsx", visits=ROWS.head()).read_bytes()[:-99])
    monkeypatch.setattr(sheets, "MAX_PARQUET_ROWS", 100)
    refusals = {
        "stray.xlsx": "XFD1048576, past the limit",
        "cut.parquet": "Parquet file cannot be read",
        "cut.xlsx": "cut short",
        "a.parquet": "past the limit of 100",
        "a.xlsx": "several sheets",
    }
    for name, message in refusals.items():
        with pytest.raises(tj.InputError, match=message):
            read_table(tmp_path / name, ["stop"])


def test_a_folder_is_read_to_any_depth_and_what_is_skipped_is_named(clean, tmp_path):
    first, second, third = ROWS.partition_by("service_date")
    (tmp_path / "old" / "older").mkdir(parents=True)
    (tmp_path / "old" / "older" / "a.csv.gz").write_bytes(gzip.compress(first.write_csv().encode()))
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("b.csv", second.write_csv())
    third.write_csv(tmp_path / "c.csv")
    third.rename({"stop_id": "Halt", "trip_stop_sequence": "Folge"}).write_csv(tmp_path / "d.csv")
    for name in ("more.7z", "notes.docx"):
        (tmp_path / name).write_text("x")
    tj.save_scenario(clean, tmp_path / "fitted")
    result, warned = calibrated(tmp_path)
    assert result.scenario == clean
    assert "more.7z was not read" in warned and "d.csv: stop visits need a column for the stop" in warned
    assert "notes.docx is no table" in str(result) and "fitted is a result" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(("names", "warning"), [("{:%Y%m%d}", ""), ("{:%d.%m.%Y}", ""), ("{:%A}", "3 different days")])
def test_daily_files_without_dates_are_days_of_their_own(names, warning, clean, tmp_path):
    for (day, direction), rows in ROWS.group_by("service_date", "direction_id"):
        rows.drop("service_date").write_csv(tmp_path / f"visits {names.format(day)} way {direction}.csv")
    result, warned = calibrated(tmp_path)
    assert warning in warned and bool(warned) == bool(warning)
    assert [links(line) for line in result.scenario.lines] == [links(line) for line in clean.lines]
    assert boardings(result.scenario) == boardings(clean)


def test_every_unused_column_is_named_and_a_likely_one_draws_a_warning():
    result, warned = calibrated(ROWS.rename({"schedule_departure_time": "CAD Scheduled Time"}).with_columns(weather=1))
    assert "unused columns of visits: CAD Scheduled Time, weather" in str(result)
    assert "--column schedule_departure_time='CAD Scheduled Time'" in warned and "weather" not in warned


def test_directions_without_stops_are_told_apart_by_their_lengths():
    rows = ROWS.filter((pl.col("direction_id") == "0") | (pl.col("trip_stop_sequence") <= 5))
    result, warned = calibrated(rows.drop("stop_id", "direction_id", "route_id", "boarding_1", "alighting_1"))
    short, long = ({stop.stop for stop in line.stops} for line in result.scenario.lines)
    assert (len(short), len(long)) == (5, 8) and short.isdisjoint(long) and "neither stops nor directions" in warned


def test_buses_that_pass_stops_by_get_no_passengers_there():
    number = pl.col("trip_id_performed").str.extract(r"(\d+)$").cast(int)
    express = (number % 3 == 0) & pl.col("trip_stop_sequence").is_between(3, 6)
    rows = ROWS.with_columns(alighting_1=0).filter(~express).drop("departure_load")
    everyone = pl.sum("boarding_1").over("service_date", "trip_id_performed")
    rows = rows.with_columns(alighting_1=pl.when(pl.col("trip_stop_sequence") == 8).then(everyone).otherwise(0))
    result, warned = calibrated(rows, window="06:25-09:25")
    assert sum(boardings(result.scenario)) == approx(rows.filter(direction_id="0")["boarding_1"].sum() / 9, rel=0.02)
    assert not warned


def test_odd_days_can_be_kept_and_quiet_ones_are():
    monday, week = pl.col("service_date") == MONDAY, street(hours=(6.5, 9.5))
    result, warned = calibrated(
        week.filter(~monday | pl.col("trip_id_performed").str.contains("[36]$")), keep_odd_days=True
    )
    assert result.scenario.lines[0].absent_share == approx(0.16, abs=0.03) and not warned
    quiet = week.drop("departure_load").with_columns(pl.col("boarding_1", "alighting_1") // (1 + 2 * monday))
    result, warned = calibrated(quiet)
    assert f"on {MONDAY}, the records show under 60% of the usual boardings" in warned and "5 days" in str(result)


def test_hours_without_records_are_warned_of_and_get_no_factors():
    rows = pl.concat(
        [street(hours=(6, 7)), street(hours=(7, 9), per_hour=60).with_columns(pl.col("trip_id_performed") + "b")]
    )
    result, warned = calibrated(rows, window="06:00-20:00")
    assert "no recorded trip starts from 08:50 to 20:00" in warned
    assert 9 * 3600 < max(period.end for period in result.scenario.factors) <= 10.5 * 3600


@pytest.mark.slow
def test_an_hour_of_events_gives_the_spread_of_the_starts_that_were_seen():
    rows = street(stops=40, hours=(5, 9), run_sd_s=60, dispatch_sd_s=30).drop("schedule_departure_time")
    result, warned = calibrated(rows.filter(pl.col(TIMES[0]).is_between(7 * 3600, 8 * 3600)), window="06:00-08:00")
    assert "were recorded from end to end" in warned
    assert result.lines.filter(line="5-0")["dispatch_sd_s"].item() == approx(30, rel=0.35)


def test_a_calibration_has_the_importers_rules_and_the_records_ids(clean, cli, tmp_path):
    line = clean.lines[0]
    assert (clean.control.faster_kmh, clean.control.latency_s, clean.control.max_trip_hold_s) == (0, 30, 300)
    assert "control: holds at terminals and timepoints, and no order to drive faster" in clean.assumptions
    assert [stop.stop for stop in line.stops if stop.control] == ["E1", "E5"]
    assert any(text.startswith("timepoints: the records show none") for text in clean.assumptions)
    assert [trip.trip for trip in line.trips] == [f"5E{number}" for number in range(18)]

    ROWS.write_csv(tmp_path / "visits.csv")
    flags = "--faster-kmh 2 --latency-s 0 --hold-everywhere --timepoints E3 --no-validation"
    assert (
        cli("calibrate", tmp_path / "visits.csv", "--window", WINDOW, "--out", tmp_path / "out", *flags.split())[0] == 0
    )
    free = tj.load_scenario(tmp_path / "out")
    assert (free.control.faster_kmh, free.control.latency_s) == (2, 0)
    assert "control: holds at every stop, and up to 2 km/h faster" in free.assumptions
    assert [(stop.control, stop.timepoint) for stop in free.lines[0].stops] == [(True, i in (0, 2)) for i in range(8)]
    with pytest.raises(tj.InputError, match="no line calls at E99"):
        tj.calibrate(ROWS, window=WINDOW, timepoints="E99")


@pytest.mark.parametrize("column", ["timepoint", "schedule_departure_time"])
def test_timepoints_are_found_in_the_records(column):
    marked = pl.col("trip_stop_sequence").is_in([1, 3, 6, 8])
    rows = ROWS.with_columns((marked if column == "timepoint" else pl.when(marked).then(column)).alias(column))
    scenario = calibrated(rows)[0].scenario
    assert [stop.stop for stop in scenario.lines[0].stops if stop.timepoint and stop.control] == ["E1", "E3", "E6"]
    assert not any(text.startswith("timepoints") for text in scenario.assumptions)


def test_a_scenarios_misnamed_inputs_are_warned_of(cli, tmp_path):
    tj.save_scenario(tj.load_scenario("town"), tmp_path)
    trips, lines = (tmp_path / "trips.csv"), (tmp_path / "lines.csv")
    trips.write_text(trips.read_text().replace("block", "block_id", 1))
    pl.read_csv(lines).rename({"min_layover_s": "Layover"}).with_columns(colour=1).write_csv(lines)
    (tmp_path / "Factor.xlsx").write_text("x")
    _, out, err = cli("check", tmp_path)
    assert all(name in err for name in ("mean block?", "mean min_layover_s?", "under the name factors.csv"))
    assert "colour" in out and "colour" not in err


def test_check_says_which_layovers_are_too_short(cli, clean, tmp_path):
    """Trips take 126 s a link, and a vehicle has 1800 s from one start to the next."""
    for seconds, expected in ((1800 - 7 * 128, ""), (1000, "less than min_layover_s before 15 of its trips")):
        scenario = clean.replace(lines=[line.replace(min_layover_s=seconds) for line in clean.lines])
        tj.save_scenario(scenario, tmp_path, overwrite=True)
        err = cli("check", tmp_path)[2]
        assert expected in err and bool(err) == bool(expected)


def test_a_draft_is_made_on_the_volume_of_the_folder_that_it_is_for(tmp_path):
    (tmp_path / "old.csv").write_text("old")
    with pytest.raises(tj.InputError, match="free some space"), new_folder(tmp_path, overwrite=True) as draft:
        assert draft.parent == tmp_path
        (draft / "old.csv").write_text("half of the ne")
        raise OSError(28, "No space left on device")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"old.csv": "old"}
