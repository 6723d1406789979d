"""Reports that come late: controllers do not see the present, and on a day without noise they hardly need to."""

import numpy as np
import polars as pl
import pytest

import transitjax as tj
from benchmarks.latency import bunched, score_change_pct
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
@pytest.mark.parametrize("spec", ["mpc", "mpc-terminal"])
def test_latency_hardly_changes_what_an_optimiser_makes_of_bunched_buses(spec):
    assert all(abs(score_change_pct(spec, link_s)) < 3 for link_s in (90, 25))


def test_a_bus_just_behind_its_leader_is_held_although_the_leader_is_not_yet_reported():
    def held(latency_s):
        result = tj.compare(bunched(90, latency_s), {"c": OneOf("even-headway")}, noise=False, trajectories=1)
        return result.trajectories.filter(planned_start_s=START + 375)["hold_s"].sum()

    assert held(45) == pytest.approx(held(0), rel=0.05) and held(0) > 200


def test_the_estimate_of_the_crowd_waits_for_the_leaders_report():
    """The leader came 20 s ago and far too soon. Until that is reported, it is taken to be still on its way."""

    def expected_boarders(latency_s):
        scenario = single_line(control=tj.ControlLimits(latency_s=latency_s))
        first, leader, own = ({"line": "A", "planned_start_s": START + start} for start in (0, 300, 600))
        times = [(first, 1, 0), (first, 2, 140), (own, 1, 440), (leader, 1, 500), (leader, 2, 540), (own, 2, 560)]
        visits = [
            trip | {"sequence": stop, "arrival_s": START + time, "departure_s": START + time + 5}
            for trip, stop, time in times
        ]
        observation = tj.observe(scenario, visits)
        return float(observation.expected.demand.by(observation.arrival))

    per_second = 5 * 30 / 3600
    assert expected_boarders(0) == pytest.approx(15 * per_second, rel=0.01)
    assert expected_boarders(45) == pytest.approx((560 - 145) * per_second, rel=0.01)
