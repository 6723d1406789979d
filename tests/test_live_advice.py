"""Advice against arithmetic, against the simulator's own decisions, and from the command line."""

import datetime as dt
import json
import sys
import time

import jax
import numpy as np
import pytest

import transitjax as tj
from benchmarks.live import closed_loop
from tests import networks
from tests.live import NOW, advice_after, adviser_after, bus, by_vehicle, clock, loopback_feed, message, route
from transitjax.control.estimate.replay import no_reports
from transitjax.control.parameters import with_parameters
from transitjax.live.advice.agenda import Question
from transitjax.live.service.simulated import SimulatedAgency


# `a` left stop 2 at -20 s, so it arrived at -30 s. `b` will arrive at +50 s and be ready at +60 s. `c` will arrive
# at +160 s. Eq. 27 has `b` leave midway between -30 s and +160 s, at +65 s.
def three_buses(now=NOW, c=0.5):
    return message(now, bus("a", 2.2), bus("b", 1.5), bus("c", c))


def test_a_bunched_bus_is_held_as_equation_27_says():
    advice = advice_after(three_buses())
    assert advice["b"]["hold_s"] == pytest.approx(5, abs=0.2)
    assert [advice["b"][key] for key in ("line", "stop", "sequence", "speed_kmh")] == ["north", "n2", 3, 36]
    assert (advice["b"]["arrival"], advice["b"]["expires"]) == (NOW + 50, NOW + 90)
    assert (advice["b"]["depart_at"], advice["a"]["hold_s"]) == (NOW + 65, 0)


@pytest.mark.parametrize("now", [clock("03:00"), clock("23:59:50"), clock("08:00", day=28)])
def test_the_time_of_day_does_not_matter(now):
    assert advice_after(three_buses(now))["b"]["hold_s"] == pytest.approx(5, abs=0.2)


def test_a_policy_from_a_file_advises(tmp_path):
    """Its one weight asks for a twentieth of a headway everywhere."""
    policy = tj.Policy(width=2, fastest=False)
    tj.save_controller(with_parameters(policy, {"last": np.eye(len(policy.last))[-1] / 5}), tmp_path / "policy.toml")
    advice = advice_after(three_buses(), controller=str(tmp_path / "policy.toml"))
    assert advice["b"]["hold_s"] == pytest.approx(route().lines[0].headway_s / 20, abs=0.2)


def test_a_bus_on_the_same_link_is_the_leader():
    # They will reach stop 3 at +20 s and +50 s, and `c`, held 10 s on the way, at +280 s. Midway is +150 s.
    advice = advice_after(message(NOW, bus("b", 2.5), bus("a", 2.8), bus("c", 0.5)), notice_s=0)
    assert [advice[name]["hold_s"] for name in "abc"] == pytest.approx([0, 90, 10], abs=0.2)


def test_leader_means_order_on_the_road():
    before = message(NOW - 30, bus("b", 2.45), bus("a", 2.4), bus("c", 0.2))
    advice = advice_after(before, message(NOW, bus("b", 2.5), bus("a", 2.8), bus("c", 0.5)), notice_s=0)
    assert (advice["a"]["hold_s"], advice["b"]["hold_s"]) == (0, pytest.approx(85, abs=0.2))


def test_a_standing_bus_is_told_what_is_left_of_its_hold():
    # Its leader came at -60 s and its follower will at +160 s, so it leaves at +50 s.
    first = message(NOW, bus("a", 2.5), bus("b", 2), bus("c", 0.5))
    later = message(NOW + 30, bus("a", 2.8), bus("b", 2), bus("c", 0.8))
    assert advice_after(first, notice_s=0)["b"]["hold_s"] == pytest.approx(40, abs=0.2)
    left = advice_after(first, later, notice_s=0)["b"]
    assert (left["hold_s"], left["depart_at"], left["at_stop"]) == (pytest.approx(20, abs=0.2), NOW + 50, True)


def test_orders_stay_in_bounds_whatever_the_rule_asks():
    north, south = route().lines
    no_holding = north.replace(stops=[stop.replace(control=stop.stop != "n2") for stop in north.stops])
    scenario = route(control=tj.ControlLimits(max_hold_share=0.1), lines=[no_holding, south])
    # More buses than the line has slots for, several to a link.
    crowd = message(NOW, *(bus(f"v{i}", km) for i, km in enumerate(np.linspace(0.1, 5.9, 30))))
    advice = adviser_after(crowd, scenario=scenario, controller="even-headway:alpha=2,fastest=true").advice()
    assert (len(advice.advice), len(advice.skipped)) == (25, 5) and "already has 25" in advice.skipped[0]["reason"]
    assert all(0 <= row["hold_s"] <= 30 and row["stop"] != "n2" for row in advice.advice)
    assert {row["speed_kmh"] for row in advice.advice if row["stop"] != "n6"} == {38}
    close = message(NOW, bus("b", 2.5), bus("a", 2.8), bus("c", 0.5))
    assert advice_after(close, scenario=scenario)["b"]["hold_s"] == 30


def test_no_hold_at_a_stop_that_the_trip_skips():
    skip = {"trip": {"trip_id": "north11"}, "stop_time_update": [{"stop_id": "n3", "schedule_relationship": "SKIPPED"}]}
    buses = bus("b", 2.5, "north11"), bus("a", 2.8), bus("c", 0.5)
    assert advice_after(message(NOW, *buses, updates=[skip | {"timestamp": NOW - 600}]))["b"]["stop"] == "n4"


def test_loads_come_from_the_gap_ahead_or_from_a_counter():
    def load(counts):
        scenario = route(control=tj.ControlLimits(passenger_counts=counts))
        first = message(NOW, bus("a", 4.5), bus("b", 2.5, occupancy_percentage=50))
        later = message(NOW + 110, bus("a", 5.5), bus("b", 3.5))
        return adviser_after(first, later, scenario=scenario).advice().inputs["b"]["load"]

    # 120 passengers an hour, for the 220 s since the leader; or half of 80 places.
    assert (load(False), load(True)) == (pytest.approx(120 * 220 / 3600, abs=0.1), 40)


def test_visits_noted_side_by_side_give_the_reports_of_noting_them_in_turn(monkeypatch):
    def at(line, stop):
        return bus(f"{line}{stop}", None, {"route_id": line}, current_stop_sequence=stop)

    buses = [at(line, stop) for line, stops in (("A", (2, 3, 5)), ("B", (2, 5))) for stop in stops]
    adviser = adviser_after(message(NOW, *buses), message(NOW + 60, *buses), scenario=networks.two_lines())

    room, tracker = adviser.room, adviser.tracker
    network, fleet = room._today(adviser.buses(), np.ones(2), 0, 0), room._fleet(adviser.buses(), tracker.origin)
    visits = room._agenda.stages(fleet, [Question(1, 0, 5)], tracker.now - tracker.origin)[0].visits

    def noted():
        return room._note(network, (no_reports(network), None), adviser.buses(), fleet, visits)[0]

    together = noted()
    monkeypatch.setattr(room._agenda, "rounds", lambda visits, lanes: np.arange(len(visits))[:, None].repeat(lanes, 1))
    jax.tree.map(np.testing.assert_array_equal, together, noted())
    assert together.riders[..., -8:].sum() > 0 and together.stops.all.alighted.any()


def test_an_order_that_is_not_a_number_is_no_advice():
    class Broken(tj.Controller):
        def decide(self, observation):
            return tj.Order(hold_s=0 / (observation.stop - 2))

    advice = adviser_after(three_buses(), controller=Broken()).advice()
    assert advice.skipped == [{"vehicle": "b", "reason": "the controller found no usable order"}]
    assert len(advice.advice) == 2


def test_advice_expires():
    advice = adviser_after(message(NOW, bus("a", 2.5, timestamp=NOW - 80), bus("b", 1.5))).advice()
    assert [len(advice.at(NOW + wait).advice) for wait in (40, 41, 90, 91)] == [2, 1, 1, 0]
    assert "stale" in advice.at(NOW + 91).withdrawn


def test_the_loop_closed_through_messages_keeps_the_gain():
    # Passengers board at the last stop but one, where only headways matter.
    demand = [tj.Demand(line=name, origin=6, destination=7, per_hour=300) for name in ("north", "south")]
    lines = [each.replace(dispatch_sd_s=90) for each in route().lines]
    scenario, spec = route(demand=demand, lines=lines, end="08:00"), "even-headway:alpha=1,capped=true"
    table = tj.compare(scenario, ["even-headway:alpha=0", spec], replications=1).replications
    none, direct = table["weighted_s"]
    agency = SimulatedAgency(scenario, dt.date(2025, 6, 3), gps_error_m=20)
    reasons = {row["reason"] for advice, _ in closed_loop(agency, spec, 30) for row in advice.skipped}
    assert reasons <= {"it has finished its trip"}
    assert direct < 0.97 * none
    assert (none - agency.score()) / (none - direct) == pytest.approx(1, abs=0.2)


@pytest.fixture
def advise(cli, tmp_path):
    tj.save_scenario(route(), tmp_path / "street")

    def run(*feeds, options=("--json",)):
        names = [feed if isinstance(feed, str) else tmp_path / f"{i}.pb" for i, feed in enumerate(feeds)]
        for name, feed in zip(names, feeds, strict=True):
            if isinstance(feed, bytes):
                name.write_bytes(feed)
        return cli("advise", tmp_path / "street", *names, "-c", "even-headway:capped=true", *options)

    return run


def test_advise_prints_json_or_a_table(advise):
    last = message(NOW, bus("a", 2.2), bus("b", 1.5), bus("c", 0.5), bus("depot\x1b[2J", 1, {}))
    code, out, _ = advise(message(NOW - 10, bus("gone", 5.9)), last)
    result = json.loads(out)
    assert (code, list(by_vehicle(result["advice"]))) == (0, ["a", "b", "c"])
    assert all(row.keys() >= {"vehicle", "line", "stop", "hold_s", "speed_kmh"} for row in result["advice"])
    assert [sorted(row) for row in result["skipped"]] == [["reason", "vehicle"]]
    out = advise(last, options=())[1]
    assert (
        "b north n2 5 36.0 08:01:05 bus ahead is only 80 s away" in " ".join(out.split())
        and "skipped depot?[2J: " in out
    )


@pytest.mark.parametrize(
    ("feeds", "cause"),
    [
        ((three_buses(), b"<html>"), "1.pb is HTML"),
        ((three_buses(), three_buses(NOW - 30)), "1.pb goes back in time"),
        (("missing.pb", three_buses()), "missing.pb cannot be read"),
        (("ftp://127.0.0.1/feed",), "not a valid URL"),
    ],
    ids=["HTML", "order", "missing", "URL"],
)
def test_advise_refuses_bad_input(advise, feeds, cause):
    code, out, err = advise(*feeds)
    assert (code, out) == (2, "") and cause in err.splitlines()[-1]


def test_advise_remembers_earlier_orders_and_takes_a_notice(advise):
    def of_b(*feeds, options=()):
        return by_vehicle(json.loads(advise(*feeds, options=("--json", *options))[1])["advice"])["b"]

    close = message(NOW + 40, bus("a", 2.6), bus("b", 1.9), bus("c", 0.9))
    assert (of_b(close)["stop"], of_b(close, options=("--notice", "5"))["stop"]) == ("n3", "n2")
    assert [of_b(three_buses(), close)[key] for key in ("stop", "depart_at")] == ["n2", NOW + 65]
    code, _, err = advise(close, options=("--notice", "nan"))
    assert code == 2 and "--notice is nan" in err


def test_advise_records_the_visits(advise, tmp_path):
    advise(three_buses(), message(NOW + 100, bus("b", 2.4)), options=("--record", tmp_path / "visits"))
    (_, visit) = (tmp_path / "visits" / "stop_visits.csv").read_text().splitlines()
    assert ",b,n2," in visit


@pytest.mark.filterwarnings("always")
def test_advise_gets_past_a_bad_message_in_a_recording(advise):
    code, out, err = advise(three_buses()[:-3], three_buses())
    assert (code, len(json.loads(out)["advice"])) == (0, 3) and "0.pb is truncated" in err


@pytest.mark.filterwarnings("ignore:the scenario lists only")
def test_a_url_answers_to_the_clock(advise):
    with loopback_feed(three_buses(int(time.time()))) as feed:
        assert len(json.loads(advise(feed.url)[1])["advice"]) == 3
        feed.answer = three_buses(int(time.time()) - 600)
        result = json.loads(advise(feed.url)[1])
    assert (result["advice"], len(result["skipped"])) == ([], 3) and "stale" in result["withdrawn"]


@pytest.mark.parametrize(
    "arguments", [("advise", "metronit", "a.pb"), ("serve", "metronit", "--feed", "x"), ("live-demo",)]
)
def test_a_missing_extra_is_named(cli, monkeypatch, arguments):
    monkeypatch.setitem(sys.modules, "fastapi", None)
    code, _, err = cli(*arguments)
    assert code == 2 and "transitjax[live]" in err
