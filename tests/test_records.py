"""Records however they were exported give the clean file's scenario, or a message that names the cause."""

import datetime
import gzip
import random
import warnings
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import transitjax as tj
from tests import records
from tests.records import WINDOW, calibrated, links, number, retimed, save, visits, without


def essence(scenario):
    return (
        [(line.headway_s, line.dispatch_sd_s, line.stops) for line in scenario.lines],
        scenario.dwell,
        [(flow.origin, flow.destination, flow.per_hour) for flow in scenario.demand],
    )


def assert_clean(result):
    assert essence(result.scenario) == essence(records.clean().scenario)


def seconds(time, row):
    return int((time - datetime.datetime.combine(row["service_date"], datetime.time())).total_seconds())


def renamed(rows, *headers):
    return [dict(zip(headers, row.values(), strict=True)) for row in rows]


def in_utc(rows):
    return retimed(rows, lambda time, _: f"{time - datetime.timedelta(hours=9):%Y-%m-%dT%H:%M:%S}Z")


FORMS = {
    "clock": lambda rows: retimed(rows, lambda time, _: f"{time.hour}:{time:%M:%S}"),
    "am and pm": lambda rows: retimed(rows, lambda time, _: f"{time:%I:%M:%S %p}"),
    "offset": lambda rows: retimed(rows, lambda time, _: f"{time.isoformat()}+01:00"),
    "seconds": lambda rows: retimed(rows, seconds),
    "day first": lambda rows: [row | {"service_date": f"{row['service_date']:%d/%m/%Y}"} for row in rows],
    "date in parts": lambda rows: without(
        [row | {"YR": 24, "MO": 3, "DAY": row["service_date"].day} for row in retimed(rows, seconds)], "service_date"
    ),
    "dates in the times only": lambda rows: without(rows, "service_date"),
    "shuffled and repeated": lambda rows: random.Random(0).sample(rows + rows[::7], len(rows) + len(rows[::7])),
    "no sequence, route or direction": lambda rows: without(rows, "trip_stop_sequence", "route_id", "direction_id"),
    "vehicles for trips": lambda rows: without([row | {"bus": number(row) % 5} for row in rows], "trip_id_performed"),
    "dwell for departure": lambda rows: [
        row
        | {"actual_departure_time": "NA", "dwell": (row["actual_departure_time"] - row["actual_arrival_time"]).seconds}
        for row in rows
    ],
    "two doors": lambda rows: [
        row | {"boarding_1": min(row["boarding_1"], 2), "boarding_2": max(row["boarding_1"] - 2, 0) or "NaN"}
        for row in rows
    ],
    "blank for zero": lambda rows: [
        row | {name: row[name] or "" for name in ("boarding_1", "alighting_1")} for row in rows
    ],
    "other headers": lambda rows: renamed(
        rows, "Date", "Line", "DIR", "tripId", "Stop Seq", "Stop Code", "Arrival", "Departure", "Ons", "Offs"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_layouts_read_as_the_clean_one(form, tmp_path):
    assert_clean(calibrated(FORMS[form](visits()), tmp_path))


def test_a_spreadsheets_export_with_headers_of_its_own(tmp_path):
    rows = [row | {"boarding_1": f"{row['boarding_1']},0", "Bemerkung": "für"} for row in visits()]
    headers = ("Tag", "Linie", "Richtung", "Fahrt", "Folge", "Halt", "an", "ab", "Ein", "Aus", "Notiz")
    path = save(renamed(rows, *headers), tmp_path / "export.csv", delimiter=";")
    path.write_text(f"Bericht\n\n{path.read_text(encoding='utf-8')};;;\n", encoding="utf-16")
    with pytest.raises(tj.InputError, match=r"--column stop_id=HEADER.*Fahrt"):
        tj.calibrate(path, window=WINDOW)
    ours = ("date", "route_id", "direction", "trip", "sequence", "stop_id", "arrival", "departure", "boardings", "offs")
    assert_clean(tj.calibrate(path, window=WINDOW, columns=dict(zip(ours, headers, strict=False))))


def test_tides_tables_in_a_folder_a_zip_or_side_by_side(tmp_path):
    rows = visits() + visits(route="X", trips=12, seed=1)
    trips = [
        {name: row[name] for name in ("service_date", "trip_id_performed", "direction_id")}
        | {"route_id": "7", "trip_type": "Deadhead" if row["route_id"] == "X" else "In service"}
        for row in rows[::6]
    ]
    folder = tmp_path / "tides"
    folder.mkdir()
    save(trips, folder / "trips_performed.csv")
    plain = save(without(rows, "route_id", "direction_id"), tmp_path / "plain.csv")
    (folder / "stop_visits.csv.gz").write_bytes(gzip.compress(plain.read_bytes()))
    (folder / "vehicles.csv").write_text("vehicle_id\n1\n")
    with zipfile.ZipFile(tmp_path / "tides.zip", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, f"export/{file.name}")
    for source in (folder, tmp_path / "tides.zip", folder / "stop_visits.csv.gz"):
        result = tj.calibrate(source, window=WINDOW)
        assert_clean(result)
        assert result.dropped["on trips cancelled or not in service"] == 3 * 12 * 6


def test_listed_trips_without_visits_still_set_the_headway(tmp_path):
    rows = visits()
    trips = [row | {"actual_trip_start": row["actual_departure_time"]} for row in rows[::6]]
    save(without(trips, *list(rows[0])[4:]), tmp_path / "trips_performed.csv")
    save([row for row in rows if number(row) % 2], tmp_path / "stop_visits.csv")
    scenario = tj.calibrate(tmp_path, window=WINDOW).scenario
    assert scenario.lines[0].headway_s == 300
    assert sum(records.boardings(scenario)) == pytest.approx(22 * 12, rel=0.1)


def test_utc_is_converted_or_warned_of(tmp_path):
    assert_clean(calibrated(in_utc(visits()), tmp_path, timezone="Asia/Tokyo"))
    with pytest.warns(UserWarning, match="--timezone"):
        calibrated(in_utc(visits()), tmp_path, window="22:00-24:00", days="all")


@pytest.mark.parametrize(
    "write",
    [
        lambda rows: rows,
        lambda rows: retimed(rows, lambda time, _: time.time()),
        lambda rows: retimed(rows, lambda t, row: f"{seconds(t, row) // 3600}:{t:%M:%S}"),
        lambda rows: [row | {"service_date": row["actual_arrival_time"].date()} for row in rows],
    ],
    ids=["timestamps", "the clock goes back to zero", "past 24:00", "calendar dates"],
)
def test_trips_across_midnight(write, tmp_path):
    assert_clean(calibrated(write(visits(first_s=22.5 * 3600)), tmp_path, window="23:00-01:00"))


def test_directions_come_apart_and_ids_stay_text(tmp_path):
    stops = ("007", "7", "1.0", "NA", "=A1", "תל אביב")
    rows = visits(stops=stops, days=1) + visits(stops=stops[::-1], direction="1", days=1, seed=1)
    scenario = calibrated(without(rows, "direction_id"), tmp_path).scenario
    assert {tuple(stop.stop for stop in line.stops) for line in scenario.lines} == {stops, stops[::-1]}


@pytest.mark.parametrize("metres", [(0, 600, 300, 900, 500, 700), (0, 600, 900, 1800, 2300, 3000)])
def test_distances_by_link_or_from_the_start(metres, tmp_path):
    rows = [row | {"distance": metres[row["trip_stop_sequence"] - 1]} for row in visits(days=1)]
    assert links(calibrated(rows, tmp_path).scenario.lines[0], "distance_m") == [600, 300, 900, 500, 700]


@pytest.mark.parametrize(("text", "message"), [("", "is empty"), ("trip,stop,time\n", "no rows under the header")])
def test_nothing_to_read(text, message, tmp_path):
    (tmp_path / "visits.csv").write_text(text)
    with pytest.raises(tj.InputError, match=message):
        tj.calibrate(tmp_path / "visits.csv", window=WINDOW)


def test_a_few_unreadable_cells_are_counted(tmp_path):
    rows = visits()
    rows[100]["actual_arrival_time"] = "#VALUE!"
    assert "row 102, column actual_arrival_time: '#VALUE!': 1" in str(calibrated(rows, tmp_path))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: without(rows, "actual_arrival_time", "actual_departure_time"), {}, "actual_arrival_time=HEADER"),
        (lambda rows: retimed(rows, lambda *_: ""), {}, "every cell is empty"),
        (lambda rows: retimed(rows, lambda *_: "soon"), {}, "row 2, column actual_arrival_time: 'soon' is not a time"),
        (lambda rows: [row | {"service_date": "03/04/2024"} for row in rows], {}, "--day-first or --month-first"),
        (lambda rows: without(retimed(rows, seconds), "service_date"), {}, "service_date=HEADER"),
        (lambda rows: [row for row in rows[:216] if number(row) == 9], {}, "under two timed trips"),
        (list, {"window": "15:00-16:00"}, "they start from 06:3. to 09:2."),
        (list, {"window": "morning"}, "--window"),
        (list, {"dates": "2020-01-01..2020-01-05"}, "2024-03-11 to 2024-03-13"),
        (list, {"dates": "2024-03-13..2024-03-11"}, "ends before it starts"),
        (list, {"days": "sat"}, "fall on Monday, Tuesday, Wednesday"),
        (list, {"routes": "8"}, "no route '8'; choose from 7"),
        (list, {"columns": {"stop_id": "Halt"}}, "no column 'Halt'"),
        (list, {"columns": {"Halt": "stop_id"}}, "did you mean stop_id=Halt"),
        (list, {"timezone": "Mars/Olympus"}, "not a time zone"),
        (list, {"scenario": "metronit"}, "match no line"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no dates")
def test_refusals_name_the_cause(change, options, message, tmp_path):
    with pytest.raises(tj.InputError, match=message):
        calibrated(change(visits()), tmp_path, **options)


@pytest.mark.filterwarnings("ignore")
def test_agencies_own_layouts_are_read_or_refused_with_the_reason(shared):
    folder = shared / "data" / "stop-visits" / "raw-layouts"
    assert tj.calibrate(folder / "san-francisco.csv", window="08:00-10:00").lines["trips"].item() == 2
    with pytest.raises(tj.InputError, match="29 of line E-A, which has under two timed trips"):
        tj.calibrate(folder / "geneva.csv", window="05:00-07:00")
    with pytest.raises(tj.InputError, match=r"serviceDate: '00:00\.0' is not a date"):
        tj.calibrate(folder / "zurich.csv", window="05:00-07:00")


SMALL = [row | {"load": 5, "distance": 500, "lat": 46.2, "lon": 6.1} for row in visits(days=2, first_s=25200, trips=4)]
JUNK = [
    "",
    "0",
    "-1",
    "1",
    "1e308",
    "inf",
    "NA",
    "x",
    "25:61",
    "07:10",
    "9999-12-31",
    "0001-01-01 00:00",
    "A",
    '"',
    "1,5",
]
CELLS = st.tuples(st.slices(len(SMALL)), st.sampled_from(list(SMALL[0])), st.sampled_from(JUNK))
BYTES = st.tuples(st.integers(0, 5000), st.integers(0, 300), st.binary(max_size=3))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(CELLS, max_size=3),
    st.sets(st.sampled_from(list(SMALL[0])), max_size=3),
    st.lists(BYTES, max_size=1),
    st.booleans(),
)
def test_damaged_records_give_a_scenario_or_a_message(tmp_path_factory, cells, lost, cuts, refine):
    rows = [dict(row) for row in SMALL]
    for some, column, junk in cells:
        for row in rows[some]:
            row[column] = junk
    path = save(without(rows, *lost), tmp_path_factory.getbasetemp() / "damaged.csv")
    for at, length, put in cuts:
        data = path.read_bytes()
        path.write_bytes(data[:at] + put + data[at + length :])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            result = tj.calibrate(path, window=WINDOW, scenario=records.clean().scenario if refine else None)
        except tj.InputError as error:
            assert ";" in str(error), "a message ends with what to do"
        else:
            assert result._evidence.observed(result.scenario, None).stops.height >= 2
            assert cuts or result.lines["rows"].sum() + sum(result.dropped.values()) == len(rows)
