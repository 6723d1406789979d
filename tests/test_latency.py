"""Reports that come late: controllers do not see the present, and on a day without noise they hardly need to."""

import functools

import numpy as np
import polars as pl
import pytest

import transitjax as tj
from benchmarks.latency import bunched, delayed_into_pairs, score_change_pct
from benchmarks.one_of import OneOf
from tests import networks
from tests.networks import START, line, single_line


class Witness(tj.Controller):
    """Tells, in a speed order too small to matter, how long ago the last bus was reported at this stop."""

    def decide(self, observation):
        reported = observation.last_arrival(observation.line, observation.stop)
        return tj.Order(speed_change_kmh=-(observation.now - reported) / 1e4)


def bunching(latency_s):
    return single_line(lines=[line("A", 7, sd_s=35, dispatch_sd_s=200)], control=tj.ControlLimits(latency_s=latency_s))


@pytest.mark.parametrize("latency_s", [30, 400])
def test_controllers_see_other_buses_as_they_were(latency_s):
    visits = networks.run(bunching(latency_s), {"c": Witness()}).trajectories.filter(pl.col("sequence") < 7)
    hidden = 0
    for _, at_stop in visits.group_by("sequence"):
        times = np.sort(at_stop["arrival_s"])
        for arrival, speed in at_stop.filter("measured").select("arrival_s", "speed_change_kmh").rows():
            assert -1e4 * speed == pytest.approx(arrival - times[times <= arrival - latency_s].max(), abs=0.1)
            hidden += np.any((times < arrival) & (times > arrival - latency_s))
    assert hidden > 5


@pytest.mark.parametrize("link_s", [90, 25])
@pytest.mark.parametrize("rule", ["even-headway", "forward-headway", "predictive", "self-equalising", "linear"])
def test_latency_hardly_changes_what_a_rule_makes_of_bunched_buses(rule, link_s):
    assert abs(score_change_pct(OneOf(rule), link_s)) < 3


@pytest.mark.slow
@pytest.mark.parametrize("case", [2, 3, 8])
def test_a_late_bus_does_not_take_the_follower_that_is_being_held_for_its_leader(case):
    assert abs(score_change_pct(OneOf("even-headway"), 25, functools.partial(delayed_into_pairs, case))) < 3


def test_a_followers_hold_counts_once_it_should_have_reached_its_next_stop():
    """This rule holds every bus at every stop, so a forecast from the last report alone would be early by a hold."""
    rule = OneOf("self-equalising:everywhere=true")
    without, under = (
        tj.compare(bunched(90, latency_s), {"c": rule}, noise=False, trajectories=1).trajectories
        for latency_s in (0, 45)
    )
    first = pl.col("planned_start_s") == START - 1440
    np.testing.assert_allclose(under.filter(first)["hold_s"][:9], without.filter(first)["hold_s"][:9], atol=2)


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["mpc", "mpc-terminal"])
def test_latency_hardly_changes_what_an_optimiser_makes_of_bunched_buses(spec):
    assert all(abs(score_change_pct(spec, link_s)) < 3 for link_s in (90, 25))


def test_a_bus_just_behind_its_leader_is_held_although_the_leader_is_not_yet_reported():
    """The bus of 07:06 is overtaken by the one that left 15 s after it."""

    def held(latency_s):
        result = tj.compare(bunched(90, latency_s), {"c": OneOf("even-headway")}, noise=False, trajectories=1)
        return result.trajectories.filter(planned_start_s=START + 360)["hold_s"].sum()

    assert held(45) == pytest.approx(held(0), rel=0.05) and held(0) > 200


class CrowdWitness(tj.Controller):
    """Tells, in the same way, how many it expects to find waiting."""

    def decide(self, observation):
        return tj.Order(speed_change_kmh=-observation.expected.demand.by(observation.arrival) / 1e5)


@pytest.mark.slow
def test_the_estimate_of_the_crowd_waits_for_the_leaders_report():
    """One link is slow for one bus alone, which comes to the next stop only 20 s before its follower."""

    def expected_crowd(latency_s):
        slow = tj.Period(start=START, end=START + 100, line="A", last_stop=1, running_factor=1 + 280 / 120)
        scenario = single_line(
            lines=[line("A", 7, sd_s=0)],
            dwell=tj.Dwell(door_s=0, boarding_s=0, alighting_s=0),
            disruptions=[slow],
            control=tj.ControlLimits(latency_s=latency_s),
        )
        visits = networks.run(scenario, {"c": CrowdWitness()}, noise=False).trajectories
        return -1e5 * visits.filter(planned_start_s=START + 300, sequence=2)["speed_change_kmh"][0]

    per_second = 5 * 30 / 3600
    assert expected_crowd(0) == pytest.approx(20 * per_second, rel=0.02)
    # All that is known is that the leader had not come 45 s ago.
    assert expected_crowd(45) == pytest.approx(45 * per_second, rel=0.02)
