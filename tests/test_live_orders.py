"""Orders that reach a driver in time, and that stand. All share the program of `route` under `even-headway`."""

import pytest

import transitjax as tj
from tests.live import NOW, advice_after, adviser_after, bus, by_vehicle, clock, in_blocks, message, route, street_feed
from tests.test_live_trips import street_from


def limits(**fields):
    return tj.ControlLimits(**{"max_hold_share": 1} | fields)


def controlled_at(*stops, **fields):
    north, south = route().lines
    own = [stop.replace(control=stop.stop in stops) for stop in north.stops]
    return route(lines=[north.replace(stops=own), south], **fields)


def bunched(wait=0, b=1.5, c=0.2):
    """`b` is 30 s behind `a`. By default it will be ready at stop 2 at +60 s."""
    return message(NOW + wait, bus("a", b + 0.3), bus("b", b), bus("c", c))


@pytest.mark.parametrize(
    ("report", "notice", "stop"),
    [
        (bus("b", 1.6), 30, "n2"),
        (bus("b", 1.8), 30, "n3"),
        (bus("b", 1.8), 10, "n2"),
        (bus("b", 1.6, timestamp=NOW - 20), 30, "n3"),
        (bus("b", 1.6), 160, "n4"),
        (bus("b", 2), 30, "n3"),
        (bus("b", 5.9), 30, "n6"),
    ],
)
def test_advice_is_for_the_first_stop_that_can_still_be_told_of(report, notice, stop):
    assert advice_after(message(NOW, report), notice_s=notice)["b"]["stop"] == stop


def test_a_far_control_stop_is_decided_as_if_the_buses_had_got_there():
    # They will reach stop 4 at +130 s, +160 s and +380 s. Midway is +255 s, and `b` is ready at +170 s.
    buses = message(NOW, bus("a", 2.8), bus("b", 2.5), bus("c", 0.5))
    row = advice_after(buses, scenario=controlled_at("n4"), controller="even-headway:fastest=true")["b"]
    assert (row["stop"], row["arrival"], row["depart_at"]) == ("n4", NOW + 160, NOW + 255)
    assert (row["hold_s"], row["speed_from"], row["speed_kmh"]) == (pytest.approx(85, abs=0.2), "n3", 38)


def test_a_doubtful_hold_waits_until_its_stop_is_near():
    def holds(km):
        """For `b` seen for the first time, and after a message in which it needed no hold."""
        before, buses = message(NOW - 10, bus("b", km - 0.1)), (bus("a", km + 0.5), bus("b", km), bus("c", km - 1.4))
        series = [message(NOW, *buses)], [before, message(NOW, *buses)]
        return [advice_after(*each, scenario=controlled_at("n5"))["b"]["hold_s"] > 30 for each in series]

    assert (holds(1.7), holds(4.3)) == ([True, False], [True, True])


def test_no_hold_is_shorter_than_the_shortest():
    buses = message(NOW, bus("a", 2.2), bus("b", 1.5), bus("c", 0.5))
    holds = [advice_after(buses, scenario=route(control=limits(min_hold_s=least)))["b"]["hold_s"] for least in (4, 6)]
    assert holds == [pytest.approx(5, abs=0.2), 0]


def test_an_order_stands_unless_it_is_clearly_wrong():
    def order(*later):
        row = advice_after(bunched(), *later, scenario=route(control=limits(min_hold_s=15)))["b"]
        return row["stop"], round(row["hold_s"]), row["depart_at"] - NOW

    # The leader comes at +20 s and the follower at +190 s.
    assert order() == order(bunched(10, 1.6, 0.2)) == order(bunched(10, 1.55, 0.5)) == ("n2", 45, 105)
    assert order(bunched(10, 1.6, 1.2))[1] == 0
    # Too late to tell the driver anything else.
    assert order(bunched(40, 1.9, 1.5)) == ("n2", 45, 105)
    assert order(bunched(40, 1.9, 1.5), bunched(80, 2, 1.8)) == ("n2", 25, 105)
    assert order(bunched(40, 1.9, 1.5), bunched(100, 2, 1.8))[0] == "n3"


def test_holds_stay_within_the_trips_budget():
    def holds(**fields):
        messages = [message(NOW + 110 * i, bus("a", 1.8 + i), bus("b", 1.5 + i), bus("c", 0.1 + i)) for i in range(3)]
        scenario = route(control=limits(max_hold_share=0.1, **fields))
        return [advice_after(*messages[: i + 1], scenario=scenario)["b"]["hold_s"] for i in range(3)]

    assert (holds(), holds(max_trip_hold_s=50)) == ([30, 30, 30], [30, 20, 0])


def test_buses_at_a_terminal_are_told_when_to_leave():
    buses = message(NOW, bus("a", 2.7, "north11"), bus("b", 0, "north12"), bus("c", 0, "north14"))
    advice = advice_after(buses, controller="even-headway:alpha=0")
    assert [advice[name]["depart_at"] - NOW for name in "bc"] == [10, 610]
    assert (advice["c"]["hold_s"], advice["c"]["at_stop"], advice["c"]["reason"]) == (0, True, "as timetabled")


def test_a_departure_allows_for_the_vehicles_previous_trip():
    def leaves(*messages):
        row = advice_after(*messages, scenario=in_blocks(), controller="even-headway:alpha=0")["a"]
        return row["trip"], row["stop"], row["depart_at"] - NOW, row["reason"]

    # It ends the 07:45 at +50 s, and needs 120 s before the 08:00 back.
    driving_in, expected = (
        message(NOW, bus("a", 5.5, "north9")),
        ("south12", "s0", 170, "3 min late from its last trip"),
    )
    assert leaves(driving_in) == expected
    assert leaves(driving_in, message(NOW + 55, bus("a", 6, "north9"))) == expected
    assert leaves(driving_in, message(NOW + 60, bus("a", 6, "south12"))) == expected
    off_duty = message(NOW + 55, bus("a", 6, "north9")), message(NOW + 70, bus("a", 6, {}))
    assert leaves(driving_in, *off_duty, message(NOW + 90, bus("a", 6, "south12"))) == expected
    assert leaves(message(NOW - 60, bus("a", 6, "north9")))[2] == 10


def test_a_trip_may_be_sent_early_within_the_limit():
    # Its leader left ten minutes ago, and a trip between them is missing.
    cancelled = {"trip": {"trip_id": "north12", "schedule_relationship": "CANCELED"}}
    buses = message(NOW + 100, bus("a", 3.6, "north11"), bus("b", 0, "north13"), updates=[cancelled])
    rows = [
        advice_after(buses, scenario=route(control=limits(early_start_s=early)), controller="even-headway:early=true")[
            "b"
        ]
        for early in (0, 60)
    ]
    assert [(row["hold_s"], row["depart_at"] - NOW) for row in rows] == [(0, 310), (0, 250)]


def test_a_short_trip_follows_only_where_it_runs(tmp_path):
    scenario = route(live_timetable=street_from(street_feed(), tmp_path)[0].live_timetable)

    def gap_behind(km):
        adviser = adviser_after(message(clock("20:01"), bus("a", km, "evening1200")), scenario=scenario)
        advice = adviser.advice()
        return by_vehicle(advice.advice)["a"]["arrival"] + advice.inputs["a"]["gap_behind_s"]

    # The 20:20 reaches stop 1, and the 20:05 from stop 3 reaches stop 4, after 110 s.
    assert (gap_behind(0.5), gap_behind(3.5)) == pytest.approx((clock("20:21:50"), clock("20:06:50")), abs=3)


def test_a_bus_that_passes_a_stop_is_not_said_to_be_at_it():
    def at_stop(*messages):
        return advice_after(bunched(), *messages)["b"]["at_stop"]

    assert at_stop(message(NOW + 50, bus("b", 2.01, speed=0)))
    assert not at_stop(message(NOW + 50, bus("b", 2.01, speed=9, stop_id="n2", current_status="STOPPED_AT")))
    assert not at_stop(message(NOW + 50, bus("b", 2.01)))
