"""Importing GTFS, against a small feed whose right answers can be worked out by hand."""

import inspect

import pytest

import transitjax as tj
from benchmarks import feeds
from tests.gtfs_feed import KM, add_trip, imported, write_feed
from transitjax.cli.import_gtfs import command

WHEN = ("--date", "2019-05-14", "--window", "07:00-08:00")


def minutes(scenario, line=0):
    return [
        trip.departure / 60 for trip in scenario.lines[line].trips if scenario.start <= trip.departure < scenario.end
    ]


def links(scenario, column, line=0):
    return [getattr(stop, column) for stop in scenario.lines[line].stops[:-1]]


def transfers(scenario):
    return {(f.line, f.destination, f.to_line, f.to_origin): f.walk_s for f in scenario.demand if f.to_line}


def add_column(table, name, value):
    table[0].append(name)
    for row in table[1:]:
        row.append(value(row))


def only_trip(feed, stops, times):
    """Make route T one trip."""
    for table, column in (("trips", 2), ("stop_times", 0)):
        feed[table] = [row for row in feed[table] if row[column] != "t"]
    add_trip(feed, "T", "t", stops, times)


def test_lines_keep_the_feeds_ids_and_timetable(load):
    scenario, notes = load()
    assert not notes
    assert [(line.line, line.route_id, line.direction_id, line.headway_s) for line in scenario.lines] == [
        ("007_0", "007", "0", 600),
        ("007_1", "007", "1", 600),
        ("X", "X", "0", 900),
        ("F", "F", "0", 1800),
    ]
    assert minutes(scenario) == [420, 430, 440, 450, 460, 470]
    assert minutes(scenario, 2) == [420, 435, 450]
    assert scenario.lines[0].trips[0] == tj.Trip(departure="06:50", trip="e410")
    stop = scenario.lines[0].stops[1]
    assert (stop.stop, stop.stop_sequence, stop.name, stop.lat, stop.lon) == ("A2", 10, "Côte, A2", 0, 9.008993)
    assert scenario.timezone == "Africa/Libreville"
    assert links(scenario, "distance_m") == [1150] * 4


def test_running_and_dwell_add_up_to_the_timetable(load):
    scenario, _ = load("007", passengers_per_hour=60, running_cv=0.1)
    # Ten passengers a trip, one for each pair of stops.
    dwell = [5 + 2.5 * on + 1.5 * off for on, off in ((4, 0), (3, 1), (2, 2), (1, 3))]
    running = [scheduled - at_stop for scheduled, at_stop in zip((120, 180, 180, 240), dwell, strict=True)]
    assert links(scenario, "run_mean_s") == pytest.approx(running)
    assert links(scenario, "run_sd_s") == pytest.approx([seconds / 10 for seconds in running], abs=0.051)


@pytest.mark.parametrize(
    "times",
    [[430, None, None, 438], [430, 430, 430, 438], [430, 438, 438, 438], [430, 425, 450, 438], [None, 432, None, 438]],
)
def test_blank_equal_and_backward_times_are_interpolated_by_distance(feed, load, times):
    only_trip(feed, ["A1", "A2", "A4", "A5"], times)
    scenario, _ = load("T", passengers_per_hour=0.01)
    assert links(scenario, "run_mean_s") == pytest.approx([115, 235, 115], abs=0.2)


def test_times_spread_evenly_over_uneven_links_are_shared_by_distance(feed, load):
    only_trip(feed, ["A1", "A2", "A3", "A5", "A4", "A1", "A2"], range(430, 451, 3))
    scenario, notes = load("T", passengers_per_hour=0.01)
    assert links(scenario, "run_mean_s") == pytest.approx([120 * km - 5 for km in (1, 1, 2, 1, 3, 1)], abs=0.2)
    assert "shared by distance" in notes


def test_absurd_speeds_are_evened_out_within_the_trip(feed, load):
    feed["routes"][4][2] = "3"
    only_trip(feed, ["A1", "A3", "A4", "F2"], [430, 430.1, 433, 440])
    scenario, _ = load("T", passengers_per_hour=0.01)
    seconds = links(scenario, "run_mean_s")
    assert sum(seconds) + 3 * 5 == pytest.approx(600, abs=0.5)
    assert all(5.9 < 3.6 * m / s < 100 for m, s in zip(links(scenario, "distance_m"), seconds, strict=True))


@pytest.mark.parametrize("unit_m", [1, 1000, 1609.344, 0.3048])
def test_stated_distances_in_any_unit(feed, load, unit_m):
    along = {"0": 0, "10": 1020, "20": 2050, "30": 3900, "40": 3950}
    add_column(feed["stop_times"], "shape_dist_traveled", lambda row: f"{along[row[4]] / unit_m:.5f}")
    # The last link cannot be 50 m long.
    assert links(load("007")[0], "distance_m") == [1020, 1030, 1850, 1150]


def test_a_loop_is_measured_along_its_shape(feed, load):
    only_trip(feed, ["A1", "A2", "A3", "A2", "A1"], [430, 433, 436, 442, 445])
    add_column(feed["trips"], "shape_id", lambda row: "s")
    corners = [(0, 0), (0, 2), (0.5, 2), (0.5, 1), (0, 1), (0, 0)]
    feed["shapes"] = [["shape_id", "shape_pt_sequence", "shape_pt_lat", "shape_pt_lon"]]
    feed["shapes"] += [["s", str(5 * i), f"{y * KM:.6f}", f"{9 + x * KM:.6f}"] for i, (y, x) in enumerate(corners)][
        ::-1
    ]
    scenario, _ = load("T")
    assert [stop.stop for stop in scenario.lines[0].stops] == ["A1", "A2", "A3", "A2", "A1"]
    assert links(scenario, "distance_m") == [1000, 1000, 2000, 1000]


def test_every_trip_keeps_its_own_stops(feed, load):
    stops = [f"L{i}" for i in range(12)]
    feed["stops"] += [[stop, "", "1", f"{9 + i * KM:.6f}"] for i, stop in enumerate(stops)]
    feed["routes"].append(["L", "", "3"])
    for name, own, starts in [
        ("main", stops, range(420, 480, 10)),
        ("late", stops[1:], [427]),
        ("short", stops[:6], [421, 441, 461]),
        ("back", stops[::-1], [421, 441]),
        ("odd", stops[::3], [433]),
    ]:
        for start in starts:
            add_trip(feed, "L", f"{name}{start}", own, [start + 2 * i for i in range(len(own))], direction="")
    scenario, notes = load("L")
    found = [(line.line, len(line.stops), len(line.trips)) for line in scenario.lines]
    assert found == [("L_a", 12, 6), ("L_b", 6, 3), ("L_c", 12, 2), ("L_d", 11, 1), ("L_e", 4, 1)]
    assert minutes(scenario, 3) == [427] and "left out" not in notes
    assert not transfers(scenario)


def test_a_brief_burst_of_trips_is_not_a_frequent_line(feed, load):
    only_trip(feed, ["A1", "A5"], [470, 480])
    add_trip(feed, "T", "relief", ["A1", "A5"], [471, 481])
    assert load("T")[0].lines[0].headway_s == 1800


def test_calendars_combine_and_late_trips_count(feed, load):
    feed["calendar_dates"].append(["once", "20190513", "1"])
    add_trip(feed, "F", "late", ["F1", "F2", "F3"], [1470, 1475, 1482], service="once")
    add_trip(feed, "F", "wraps", ["F1", "F2", "F3"], [1435, 0, 7], service="once")
    add_trip(feed, "F", "early", ["F1", "F2", "F3"], [50, 55, 62])
    assert minutes(load("F", window="00:00-01:00")[0]) == [30, 50]
    night, _ = load("F", date="2019-05-13", window="23:00-01:00", passengers_per_hour=0.01)
    assert minutes(night) == [1435, 1470, 1490]
    assert links(night, "run_mean_s") == [295, 415]
    del feed["calendar"]
    assert minutes(load("F", window="00:00-01:00")[0]) == [30]


def test_transfers_at_a_shared_stop_and_on_foot(load):
    scenario, _ = load(passengers_per_hour=100, transfer_share=0.2)
    one_way = {("007_0", 3, "X", 2): 0, ("007_1", 3, "X", 2): 0, ("007_0", 4, "F", 2): 111, ("007_1", 2, "F", 2): 111}
    assert transfers(scenario) == one_way | {(*key[2:], *key[:2]): walk for key, walk in one_way.items()}
    for line in scenario.lines:
        own = [flow for flow in scenario.demand if flow.line == line.line]
        assert sum(flow.per_hour for flow in own) == pytest.approx(100, rel=1e-4)
        assert sum(flow.per_hour for flow in own if flow.to_line) == pytest.approx(20, rel=1e-4)
    assert not transfers(load("007,F", walk_m=100)[0])


def test_transfers_txt_forbids_times_and_adds(feed, load):
    add_column(feed["stops"], "parent_station", lambda row: "absent" if row[0] == "F2" else "")
    feed["transfers"] = [
        ["from_stop_id", "to_stop_id", "transfer_type", "min_transfer_time", "to_route_id"],
        ["A3", "A3", "2", "45", "X"],
        ["A3", "A3", "3", "", ""],
        ["A3", "absent", "2", "600", ""],
    ]
    assert {key: walk for key, walk in transfers(load()[0]).items() if key[0] in ("007_0", "X")} == {
        ("007_0", 3, "X", 2): 45,
        ("007_0", 3, "F", 2): 600,
        ("X", 2, "F", 2): 600,
    }


def test_nobody_boards_where_the_feed_forbids_it(feed, load):
    add_column(feed["stop_times"], "pickup_type", lambda row: "1" if row[3] == "A3" else "")
    assert {flow.origin for flow in load()[0].demand if flow.line == "007_0"} == {1, 2, 4}


def test_short_names_and_other_modes(load):
    assert [line.route_id for line in load(["seven", "NA"])[0].lines] == ["007", "007", "X"]
    assert load("Tram", all_modes=True)[0].lines[0].route_id == "T"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"date": "2021-05-14"}, "from 2019-01-14 to 2019-12-31, such as 2019-12-31"),
        ({"date": "2019-05-30"}, "nothing runs on 2019-05-30"),
        ({"date": "5/6/2019"}, "day or the month first"),
        ({"window": "12:00-13:00"}, "the first at 06:50 and the last at 08:05"),
        ({"routes": "Sevn"}, "did you mean 'Seven'"),
        ({"routes": "Tram"}, "--all-modes"),
        ({"routes": " , "}, "no route is named"),
        ({"transfer_share": 12}, "transfer_share"),
        ({"passengers_per_hour": float("nan")}, "passengers_per_hour"),
        ({"passengers_per_hour": 20_000}, "no dwell could serve"),
    ],
)
def test_bad_options_are_explained(load, options, message):
    with pytest.raises(tj.InputError, match=message):
        load(**options)


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("stop_times", 2, 3, "A9", "stop_times.txt, row 3, column stop_id: 'A9' is not in stops.txt"),
        ("stop_times", 2, 4, "0", "row 3, column stop_sequence: trip 'e410' has this number in row 2"),
        ("stop_times", 2, 1, "7:61:00", "row 3, column arrival_time"),
        ("stops", 2, 2, "95", "stops.txt, row 3, column stop_lat"),
        ("stops", 2, 3, "-9", "km apart"),
        ("frequencies", 1, 3, "0", "frequencies.txt, row 2, column headway_secs"),
        ("calendar", 1, 2, "2", "calendar.txt, row 2, column tuesday"),
    ],
)
def test_bad_cells_are_located(feed, load, table, row, column, value, message):
    feed[table][row][column] = value
    with pytest.raises(tj.InputError, match=message):
        load()


def test_zips_and_folders(feed, tmp_path):
    expected = imported(write_feed(feed, tmp_path / "zips" / "feed"), "X")[0]
    for place, inside in (("feed.zip", ""), ("feed.zip", "../../outside/"), ("feed", "inner/")):
        assert imported(write_feed(feed, tmp_path / place, inside), "X")[0] == expected
    assert {path.name for path in tmp_path.iterdir()} == {"zips", "feed.zip", "feed"}
    (tmp_path / "downloads").mkdir()
    write_feed(feed, tmp_path / "downloads" / "city.zip")
    for place, message in (("downloads", "holds 'city.zip'"), ("nowhere", "check the path")):
        with pytest.raises(tj.InputError, match=message):
            imported(tmp_path / place)


def test_the_command_lists_routes_by_frequency(feed, tmp_path, cli):
    code, out, err = cli("import-gtfs", write_feed(feed, tmp_path / "feed.zip"), *WHEN, "--out", tmp_path / "out")
    assert code == 0
    rows = [row.split() for row in out.splitlines()[1:]]
    assert rows == [["007", "12", "10.0", "Seven"], ["X", "3", "20.0", "NA"], ["F", "2", "30.0", "Far"]]
    assert "1 route of other modes" in err
    assert not (tmp_path / "out").exists()


def test_the_command_writes_what_python_returns_and_owns_up(feed, tmp_path, cli):
    path = write_feed(feed, tmp_path / "feed.zip")
    arguments = ("import-gtfs", path, *WHEN, "--routes", "007,X,F", "--out", tmp_path / "out")
    code, out, _ = cli(*arguments)
    assert code == 0
    assert "line 007_0: 6 trips, 5 stops" in out
    assert "Assumed: demand: 40 passengers a trip" in out
    assert tj.load_scenario(tmp_path / "out") == imported(path)[0]
    code, _, err = cli(*arguments)
    assert code == 2
    assert "--overwrite" in err


def test_the_command_and_the_function_have_the_same_defaults():
    options = inspect.signature(command).parameters
    for name, parameter in inspect.signature(tj.import_gtfs).parameters.items():
        assert parameter.default in (parameter.empty, options[name].default)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", feeds.FEEDS)
def test_real_feeds_have_the_known_counts(shared, name):
    assert feeds.counts(feeds.load(shared / "data" / "gtfs", name)) == feeds.FEEDS[name][2]
