"""What a feed means by waits, bans, periods, frequencies and transfer rules comes through the import."""

import numpy as np
import pytest
from pytest import approx

import transitjax as tj
from tests.gtfs_feed import KM, add_trip
from tests.records import links
from transitjax.scenario.arrays.gaps import shared_links
from transitjax.scenario.arrays.queues import Queues

EAST = ["A1", "A2", "A3", "A4", "A5"]


def with_column(table, name, value):
    table[:] = [[*table[0], name], *([*row, value(row)] for row in table[1:])]


@pytest.mark.parametrize("second", ["A3", "bay"])
def test_a_wait_on_two_rows_is_a_wait_and_not_slow_driving(second, feed, load):
    feed["routes"].append(["W", "W", "3"])
    feed["stops"].append(["bay", "Bay", "0.0002", f"{9 + 2 * KM:.6f}"])
    for start in (425, 445):
        add_trip(
            feed, "W", f"wait{start}", ["A1", "A2", "A3", second, "A4", "A5"], np.add(start, [0, 3, 6, 12, 15, 18])
        )
    (line,) = load(routes="W", passengers_per_hour=1)[0].lines
    waiting = [stop.stop for stop in line.stops].index(second)
    assert line.stops[waiting].timepoint and line.stops[waiting].scheduled_s == 720
    assert links(line)[:2] == approx([175, 175], abs=3) and links(line)[-2:] == approx([180, 175], abs=3)


@pytest.mark.parametrize("column", ["pickup_type", "drop_off_type"])
def test_nobody_takes_an_express_where_it_bans_them(column, feed, load, tmp_path):
    feed["routes"].append(["E", "E", "3"])
    for start in (425, 445):
        add_trip(feed, "E", f"fast{start}", ["X1", *EAST, "F3"], np.add(start, [0, 4, 6, 9, 12, 16, 22]))
    with_column(feed["stop_times"], column, lambda row: str(int(row[0].startswith("fast") and row[3] in EAST)))
    tj.save_scenario(load(routes="007,E", transfer_share=0)[0], tmp_path / "saved")
    scenario = tj.load_scenario(tmp_path / "saved")
    assert max(map(len, Queues(scenario, 7).calls)) == 1
    assert bool(shared_links(scenario)) == (column == "drop_off_type")
    allowed = [
        line.replace(stops=[stop.replace(no_pickup=False, no_drop_off=False) for stop in line.stops])
        for line in scenario.lines
    ]
    assert max(map(len, Queues(scenario.replace(lines=allowed), 7).calls)) == 2


def test_running_times_follow_the_timetables_periods(feed, load):
    feed["routes"].append(["P", "P", "3"])
    for start in range(360, 600, 10):
        add_trip(feed, "P", f"p{start}", EAST, start + np.arange(5) * (3 if start < 480 else 4))
    scenario = load(routes="P", window="06:00-10:00", passengers_per_hour=1)[0]

    def trip_s(hour):
        (period,) = (each for each in scenario.factors if each.start <= 3600 * hour < each.end)
        return period.running_factor * sum(links(scenario.lines[0])) + 4 * scenario.dwell.door_s

    assert (trip_s(7), trip_s(9)) == approx((720, 960), abs=6)
    assert not load()[0].factors


def test_the_unit_of_distance_is_the_whole_feeds(feed, load):
    """Route U's one link winds for 3.5 km to get 1 km, which alone could be 1.07 km in feet."""
    feed["routes"].append(["U", "U", "3"])
    add_trip(feed, "U", "u", ["A1", "A2"], [430, 440])
    with_column(
        feed["stop_times"], "shape_dist_traveled", lambda row: str(int(row[4]) * (350 if row[0] == "u" else 110))
    )
    assert links(load(routes="U")[0].lines[0], "distance_m") == [3500]


@pytest.mark.parametrize("exact", ["0", "1"])
def test_service_by_frequency_has_no_times_to_wait_for_or_aim_at(exact, feed, load):
    with_column(feed["frequencies"], "exact_times", lambda _: exact)
    with_column(feed["stop_times"], "timepoint", lambda _: "1")
    scenario = load(routes="X")[0]
    (line,), loose = scenario.lines, exact == "0"
    assert [stop.timepoint for stop in line.stops] == [True, not loose, False] and line.stops[1].control
    assert (line.timed_share == 0) == any("promises only the gap" in text for text in scenario.assumptions) == loose


def test_a_specific_transfer_rule_replaces_a_general_one_and_unused_ones_are_named(feed, load):
    columns = (
        "from_stop_id to_stop_id from_route_id to_route_id from_trip_id to_trip_id transfer_type min_transfer_time"
    )
    rules = ("A3,A3,,,,,2,300", "A3,A3,007,X,,,1,", ",,,,e420,w430,5,")
    feed["transfers"] = [columns.split(), *(rule.split(",") for rule in rules)]
    scenario, warned = load(routes="007,X")
    assert {(flow.line[0], flow.walk_s) for flow in scenario.demand if flow.to_line} == {("0", 0), ("X", 300)}
    assert "1 timed transfer" in warned and "1 rule for single trips is not used" in warned


def test_a_least_layover_that_the_timetable_overrules_is_warned_of(feed, load):
    with_column(feed["trips"], "block_id", lambda row: "b" if row[2] in ("e420", "w430") else "")
    scenario, warned = load(routes="007", min_layover_s=300)
    assert scenario.lines[1].min_layover_s == 180 and "007_1 (180 s, with 1 shorter than asked)" in warned
