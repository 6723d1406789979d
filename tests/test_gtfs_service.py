"""Importing the service as published: blocks, times, timepoints, and the faults that real feeds have."""

import itertools
import zipfile

import numpy as np
import pytest

import transitjax as tj
from tests.gtfs_feed import KM, add_trip, imported, write_feed
from tests.test_gtfs import add_column, links, minutes, only_trip
from transitjax.ingest.gtfs import feed as feeds
from transitjax.scenario.arrays.build import build_network
from transitjax.scenario.arrays.trips import plan_trips

EAST = ["A1", "A2", "A3", "A4", "A5"]


def blocks(scenario):
    found = {}
    for trip in sorted((trip for line in scenario.lines for trip in line.trips), key=lambda trip: trip.departure):
        found.setdefault(trip.block, []).append(trip.trip)
    found.pop(None, None)
    return found


def with_blocks(feed, **members):
    add_column(feed["trips"], "block_id", lambda row: next((b for b, own in members.items() if row[2] in own), ""))


def test_all_means_every_bus_route_and_no_bus_is_invented(load):
    scenario, notes = load("all")
    assert [line.route_id for line in scenario.lines] == ["007", "007", "X", "F"] and "1 route of other modes" in notes
    assert scenario.passengers.choice == "first-bus" and all(line.whole_service for line in scenario.lines)
    for line, starts in zip(scenario.lines, plan_trips(scenario), strict=True):
        assert set(starts + scenario.start) <= {trip.departure for trip in line.trips}
    assert len(load("all", all_modes=True)[0].lines) == 5


def test_each_trip_has_its_own_published_times(feed, load):
    add_trip(feed, "007", "slow", EAST, [425, 428, None, 435, 440])
    line = load("007")[0].lines[0]
    assert [stop.scheduled_s for stop in line.stops] == [0, 120, 300, 480, 720]
    (slow,) = [trip for trip in line.trips if trip.scheduled_s]
    assert line.given_times(slow) == pytest.approx([0, 180, 390, 600, 900], abs=10)


def test_timepoints_are_the_feeds_or_are_chosen_aloud_and_holds_keep_to_them(feed, load):
    def marked(field, **options):
        scenario = load("007", **options)[0]
        chosen = any(text.startswith("timepoints") for text in scenario.assumptions)
        return [stop.stop for stop in scenario.lines[0].stops[:-1] if getattr(stop, field)], chosen

    assert marked("timepoint") == marked("control") == (["A1", "A4"], True)
    add_column(feed["stop_times"], "timepoint", lambda row: "" if row[3] in ("A1", "A3", "A5") else "0")
    assert marked("timepoint") == marked("control") == (["A1", "A3"], False)
    for column in ("pickup_type", "drop_off_type"):
        add_column(feed["stop_times"], column, lambda row: "1" if row[3] == "A3" else "0")
    assert marked("control", hold_everywhere=True)[0] == ["A1", "A2", "A4"], "no bus is held where it does not stop"
    assert (load()[0].control.faster_kmh, load(faster_kmh=2)[0].control.faster_kmh) == (0, 2)


def test_a_scheduled_wait_is_a_timepoint_and_no_running_time(feed, load):
    only_trip(feed, ["A1", "A2", "A3"], [430, 433, 441])
    feed["stop_times"][-2][2] = "07:18:00"
    scenario, _ = load("T", passengers_per_hour=0.01)
    assert links(scenario, "run_mean_s") == pytest.approx([175, 180], abs=0.2)
    assert [(stop.scheduled_s, stop.timepoint) for stop in scenario.lines[0].stops][1] == (480, True)


def test_blocks_break_at_other_routes_and_overlaps_and_allow_for_empty_runs(feed, load):
    add_trip(feed, "007", "empty", ["A5", "A1"], [443, 448])
    for column in ("pickup_type", "drop_off_type"):
        add_column(feed["stop_times"], column, lambda row: "1" if row[0] == "empty" else "")
    with_blocks(feed, a=["e410", "w420", "f455", "e470"], b=["e430", "empty", "e450"], c=["e420", "w410"])
    scenario, notes = load("007", min_layover_s=200)
    assert blocks(scenario) == {
        "a": ["e410", "w420"],
        "c": ["w410"],
        "c (2)": ["e420"],
        "b": ["e430", "e450"],
        "a (2)": ["e470"],
    }
    assert "nobody may ride ('empty')" in notes and "blocks 'c'" in notes
    assert [line.min_layover_s for line in scenario.lines] == [180, 180], "no more than the timetable gives"
    assert sorted(set(np.ravel(build_network(scenario).blocks.all.layover))) == [0, 180, 480]


def test_without_blocks_it_offers_to_chain_trips_at_terminals(load):
    assert any("--chain-trips" in text for text in load("007")[0].assumptions)
    chains = blocks(load("007", chain_trips=True)[0])
    assert chains["chained 1"] == ["e410", "w420", "e440", "w450", "e470", "w480"] and len(chains) == 3


def test_the_timed_share_follows_the_headway_unless_it_is_given(load):
    assert [line.timed_share for line in load()[0].lines] == pytest.approx([0.23, 0.23, 0, 0.55], abs=0.011)
    assert {line.timed_share for line in load(timed_share=0.1)[0].lines} == {0.1}


def test_a_break_in_service_ends_a_line(feed, load):
    only_trip(feed, ["A1", "A5"], [370, 380])
    for start in (380, 390, 470, 480, 490):
        add_trip(feed, "T", f"t{start}", ["A1", "A5"], [start, start + 10])
    assert [(len(line.trips), line.headway_s) for line in load("T")[0].lines] == [(3, 600), (3, 600)]


def test_the_bays_of_a_station_are_one_place(feed, load):
    feed["stops"].append(["A1b", "", "0", "9.0001"])
    add_column(feed["stops"], "parent_station", lambda row: "P" if row[0] in ("A1", "A1b") else "")
    for row in feed["stop_times"]:
        row[3] = "A1b" if row[3] == "A1" and row[0] in ("e420", "e440", "e460", "e480") else row[3]
    network = build_network(load("007")[0])
    assert (network.stops.all.headway[0, 0], network.ridership.all.shared_headway[0, 0]) == (1200, 600)


def test_demand_grows_with_the_stops_and_has_the_totals_of_all_pairs(feed, load):
    stops = [f"L{i}" for i in range(60)]
    feed["stops"] += [[stop, "", "1", f"{9 + i * KM:.6f}"] for i, stop in enumerate(stops)]
    only_trip(feed, stops, [430 + 2 * i for i in range(60)])
    pairs = list(itertools.combinations(range(1, 61), 2))
    demand = load("T", passengers_per_hour=len(pairs) / 10)[0].demand
    assert len(demand) <= 4 * 60
    for end, field in enumerate(("origin", "destination")):
        totals = np.bincount([getattr(flow, field) for flow in demand], [flow.per_hour for flow in demand])
        np.testing.assert_allclose(totals, np.bincount([pair[end] for pair in pairs]) / 10, rtol=1e-3)


@pytest.mark.parametrize("unit_m", [1, 1000, 0.3048])
def test_a_winding_road_keeps_its_stated_length(feed, load, unit_m):
    add_column(feed["stop_times"], "shape_dist_traveled", lambda row: f"{190 * int(row[4]) / unit_m:.5f}")
    feed["stop_times"][21][5] = "NaN"
    scenario, notes = load("007")
    assert links(scenario, "distance_m") == [1900] * 4 and "no number in 1 row" in notes


def test_trips_on_demand_or_of_an_unknown_route_are_left_out_aloud(feed, load):
    add_trip(feed, "007", "call", EAST, [425, 427, 430, 433, 437])
    add_trip(feed, "7", "lost", EAST, [435, 437, 440, 443, 447])
    add_column(feed["stop_times"], "start_pickup_drop_off_window", lambda row: "07:00:00" * (row[0] == "call"))
    scenario, notes = load("007")
    assert minutes(scenario) == list(range(420, 480, 10))
    assert "on-demand service, in trips 'call'" in notes and "not in routes.txt ('7')" in notes


@pytest.mark.parametrize(
    ("date", "before", "start"), [("2019-03-10", "20190309", 270), ("2019-11-03", "20191102", 150)]
)
def test_yesterdays_trips_move_when_the_clocks_change(feed, load, date, before, start):
    feed["agency"][1][1] = "America/New_York"
    feed["calendar_dates"].append(["once", before, "1"])
    add_trip(feed, "F", "night", ["F1", "F2", "F3"], [1650, 1655, 1662], service="once")
    assert minutes(load("F", date=date, window="02:00-05:00")[0]) == [start]


def test_a_table_past_the_limit_is_refused_by_its_stated_size(feed, tmp_path, monkeypatch):
    path = write_feed(feed, tmp_path / "feed.zip")
    monkeypatch.setattr(feeds, "MAX_TABLE_BYTES", 1000)
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(tj.InputError, match=r"stop_times.txt: .* past the limit"):
        imported(path)
