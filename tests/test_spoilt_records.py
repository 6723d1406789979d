"""Spoilt records give back the scenario that made them, or a warning that names the fault. Clean ones draw none."""

import functools
import random
import warnings

import polars as pl
import pytest
from pytest import approx

import transitjax as tj
from tests import street
from tests.records import boardings, links
from tests.spoilers import PAIRS, SPOILERS, spoilt

# Two faults together may be past mending. These warnings then say what is wrong with the scenario.
GIVING_UP = ("never ran on the same day", "no recorded trip starts", "doubles back")


def calibrated(records, **options):
    """The calibration, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tj.calibrate(records, **{"window": street.WINDOW} | options)
    return result, "\n".join(str(each.message) for each in caught)


@functools.cache
def records(seed):
    return street.street(seed=seed, hours=(6.5, 9.5))


def assert_recovered(scenario, rows):
    """Against the toy's settings, and against sums of its own rows."""
    assert len(scenario.lines) == 2
    assert (scenario.dwell.door_s, scenario.dwell.boarding_s) == approx((street.DOOR, 2.5), abs=0.5)
    for line in scenario.lines:
        side = line.stops[0].stop[0]
        assert [stop.stop for stop in line.stops] == [f"{side}{i + 1}" for i in range(street.STOPS)]
        assert [trip.departure for trip in line.trips] == list(range(23400, 34200, street.HEADWAY))
        assert (line.absent_share, line.dispatch_sd_s) == approx((0, 12), abs=5) and line.absent_share < 0.02
        assert links(line) == approx([street.RUN_S] * 7, abs=6)
        assert sum(links(line, "run_sd_s")) / 7 == approx(6, abs=3.5)
        assert links(line, "distance_m") == [street.METRES] * 7
        own = rows.filter(pl.col("stop_id").str.starts_with(side))
        found = boardings(scenario, line.line)
        assert sum(found) == approx(own["boarding_1"].sum() / own["service_date"].n_unique() / 3, rel=0.1)
        assert found[0] == approx(20, rel=0.35)
        ending = sum(flow.per_hour for flow in scenario.demand if (flow.line, flow.destination) == (line.line, 8))
        assert ending / sum(found) == approx(
            own.filter(trip_stop_sequence=8)["alighting_1"].sum() / own["alighting_1"].sum(), abs=0.07
        )


def check(seed, *names):
    result, warned = calibrated(spoilt(records(seed), *names))
    unmended = [SPOILERS[name].says for name in names if not SPOILERS[name].mended]
    if len(names) == 1:
        assert SPOILERS[names[0]].says in (warned if unmended else f"{warned}\n{result}")
    if unmended:
        assert any(says in warned for says in unmended), warned
    elif len(names) == 1 or not any(says in warned for says in GIVING_UP):
        assert_recovered(result.scenario, records(seed))


@pytest.mark.parametrize("seed", range(3))
def test_clean_records_give_the_scenario_and_no_warning(seed):
    result, warned = calibrated(records(seed))
    assert not warned
    assert_recovered(result.scenario, records(seed))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (i % 2)) for i, name in enumerate(SPOILERS)]
)
def test_each_fault_alone(name):
    check(list(SPOILERS).index(name) % 3, name)


@pytest.mark.slow
@pytest.mark.parametrize("pair", random.Random(0).sample(PAIRS, 150), ids=" and ".join)
def test_faults_in_pairs(pair):
    check(PAIRS.index(pair) % 3, *pair)
