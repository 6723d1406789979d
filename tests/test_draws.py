"""Draws are keyed by what they are for, so an edit to a scenario keeps its days paired."""

import jax
import numpy as np
import polars as pl
import pytest
from scipy import stats

import transitjax as tj
from tests import networks
from tests.networks import END, HEADWAY, START, every_pair, line
from transitjax.simulator.draws import Luck

DAYS = 2 * networks.DAYS


def apart(first, *others):
    """Lines that share nothing, though they all call at the hub."""
    lines = [first, *others]
    return networks.single_line(lines=lines, demand=[f for each in lines for f in every_pair(each.line, 20)])


def listed(name, *, ids, shift=0, extra=(), uneven=False):
    starts = [start + uneven * (start * 7919 % 97) for start in range(START - 1800, END + 1800, HEADWAY)]
    trips = [tj.Trip(departure=start + shift, trip=f"{name} {start}" if ids else None) for start in (*starts, *extra)]
    return line(name, trips=trips)


def scores(scenario):
    return networks.run(scenario, replications=DAYS).daily("none")


EDITS = {
    "a trip is added": lambda: [listed("A", ids=False, extra=[START + 4000])],
    "its starts are moved": lambda: [line("A", offset_s=60)],
    "it gets more stops": lambda: [line("A", 6)],
    "it is removed": list,
    "a line is put before it": lambda: [line("C"), line("A")],
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_to_one_line_leaves_an_unconnected_lines_days_exactly_as_they_were(edit):
    def days_of_b(*before):
        scenario = apart(*before, line("B", absent_share=0.05))
        return networks.run(scenario, ["even-headway"], trajectories=8).trajectories.filter(line="B")

    assert days_of_b(*EDITS[edit]()).equals(days_of_b(line("A")))


@pytest.mark.parametrize("change", [{"extra": [START + 4000]}, {"shift": 60}, {"shift": -60}], ids=str)
@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("uneven", [True, False])
def test_days_stay_paired_after_a_trip_is_added_or_the_starts_are_moved(change, ids, uneven):
    before, after = (scores(apart(listed("A", ids=ids, uneven=uneven, **each))) for each in ({}, change))
    assert np.corrcoef(before, after)[0, 1] > 0.8


def test_days_stay_paired_when_an_even_headway_is_moved_or_listed():
    usual = scores(apart(line("A")))
    for edited in (line("A", offset_s=60), listed("A", ids=False, extra=[START + 4000])):
        assert np.corrcoef(usual, scores(apart(edited)))[0, 1] > 0.8
    assert abs(np.corrcoef(usual, scores(apart(line("another"))))[0, 1]) < 0.3


def test_a_closed_stop_leaves_the_other_links_their_running_times():
    def last_links(only):
        flows = [tj.Demand(line="A", origin=1, destination=len(only.stops), per_hour=50)]
        visits = networks.run(networks.single_line(lines=[only], demand=flows)).trajectories.filter("measured")
        runs = visits.with_columns(run=pl.col("arrival_s").shift(-1) - pl.col("departure_s"))
        return runs.filter(stop="A4")["run"]

    stops = line("A").stops
    closed = line("A").replace(stops=[stops[0].replace(distance_m=2000, run_mean_s=240), *stops[2:]])
    np.testing.assert_allclose(last_links(closed), last_links(line("A")), atol=0.01)


def test_a_days_key_is_jaxs():
    np.testing.assert_array_equal(Luck.of_day(7, 3).key, jax.random.key_data(jax.random.fold_in(jax.random.key(7), 3)))


def test_draws_are_uniform_and_independent_between_purposes_rounds_trips_and_stops():
    def uniforms(day):
        luck = Luck.of_day(0, day)
        places = [(5, 9, False), (5, 9, True), (6, 9, False), (5, 10, False), (9, 5, False)]
        return [draw.uniform for place in places for draw in luck.at_visit(*place).passengers]

    found = np.array(jax.jit(jax.vmap(uniforms))(np.arange(20_000)))
    assert min(stats.kstest(each, "uniform").pvalue for each in found) > 1e-4
    for values in (found, np.abs(found - 0.5)):
        assert np.abs(np.corrcoef(values) - np.eye(len(found))).max() < 4.5 / np.sqrt(20_000)
