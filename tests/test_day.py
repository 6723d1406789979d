"""`init`, `observe` and `step`: the observation holds no future, and no buffer's size changes a result."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from transitjax.control.estimate.history import History
from transitjax.simulator.noise import Noise, draw_noise
from transitjax.simulator.world import init

import transitjax as tj
from tests import networks, service
from tests.networks import END, START, line, transfer
from transitjax.execution import batch
from transitjax.numerics.indexing import take
from transitjax.simulator.day import end_day, run_day, score
from transitjax.simulator.setting import Setting
from transitjax.simulator.step import observe, step

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")

RULE = tj.EvenHeadway()
# Places among a visit's eight draws.
BOARDING, RUNNING, DISPATCH = 3, 5, 6


class Written(Noise):
    """Noise from a [visit, draw] table of 16-bit numbers, in place of a key."""

    def bits(self, visit):
        halves = take(self.key, visit)
        return [halves[..., i] | halves[..., i + 1] << 16 for i in range(0, 8, 2)]

    def attendance(self, vehicle):
        return draw_noise(3, 0, True).attendance(vehicle)


@pytest.fixture(scope="module")
def setting():
    return Setting.of(service.network(per_hour=25, capacity=40, control=tj.ControlLimits(passenger_counts=True)))


@jax.jit
def world_after(setting, draws, events):
    today, world = init(setting, Written(draws, jnp.asarray(True)), trajectory=True)
    return today, jax.lax.fori_loop(0, events, lambda _, w: step(today, w, RULE.decide(observe(today, w))), world)


def leaves_that_depend_on_the_future(setting):
    """Over many decisions. What is under way is drawn to take longer, which leaves the past as it was."""
    rng, events, found, decisions = np.random.default_rng(0), int(setting.network.events), set(), 0
    draws = rng.integers(0, 2**16, (setting.network.visits, 8), np.uint32)
    day = jax.device_get(world_after(setting, draws, events)[1].trajectory).all
    look = jax.jit(lambda today, world: observe(today, world))
    for count in range(20, events - 60, 3):
        seen = look(*world_after(setting, draws, count))
        if seen.visit.closing:
            continue
        now, other = float(seen.now), draws.copy()
        to_come, standing = day.arrival >= now, (day.arrival < now) & (day.departure > now)
        other[to_come] = rng.integers(0, 2**16, (to_come.sum(), 8))
        other[:, DISPATCH] = np.where(day.arrival > now, 2**16 - 1, draws[:, DISPATCH])
        other[(day.arrival < now) & (np.roll(day.arrival, -1) > now), RUNNING] = 2**16 - 1
        # Doors that are open stay open longer. Where a bus's load is counted, it is counted on arrival.
        other[standing, BOARDING] = 2**16 - 1
        changed = jax.device_get(world_after(setting, other, events)[1].trajectory).all
        assert not np.array_equal(changed.departure, day.departure)
        again = look(*world_after(setting, other, count))
        for (path, leaf), same in zip(jax.tree.leaves_with_path(seen), jax.tree.leaves(again), strict=True):
            found |= set() if np.array_equal(leaf, same) else {jax.tree_util.keystr(path)}
        decisions += 1
    assert decisions > 20
    return found


def test_no_leaf_of_the_observation_depends_on_a_later_draw(setting):
    assert leaves_that_depend_on_the_future(setting) == set()


def test_that_check_notices_departures_that_are_shown_too_soon(setting, monkeypatch):
    world_after(setting, np.zeros((setting.network.visits, 8), np.uint32), 0)
    monkeypatch.setattr(History, "as_of", lambda self, now: self)
    assert leaves_that_depend_on_the_future(setting) == {"._history.buses.departure", "._history.stops.departure"}


def test_controllers_are_not_told_who_is_counted(setting):
    assert np.any(setting.network.trips.all.measured) and np.any(setting.network.pieces.all.counted_rate)
    assert not np.any(setting.beliefs.trips.all.measured) and not np.any(setting.beliefs.pieces.all.counted_rate)


@pytest.mark.slow
def test_stepping_gives_the_day_that_the_loop_does(setting):
    draws = np.random.default_rng(1).integers(0, 2**16, (setting.network.visits, 8), np.uint32)
    # Steps after the last event change nothing.
    stepped = end_day(*world_after(setting, draws, int(setting.network.events) + 50))
    looped = jax.jit(lambda setting: run_day(setting, RULE, Written(jnp.asarray(draws), jnp.asarray(True))))(setting)
    assert score(setting.network, stepped) == pytest.approx(float(score(setting.network, looped)), rel=1e-5)


def test_a_lone_day_reads_its_tables_by_gathers_alone(setting):
    """See `take` for the compiler fault that a mixture of the two kinds can meet."""
    text = world_after.lower(setting, np.zeros((setting.network.visits, 8), np.uint32), 1).as_text()
    assert "stablehlo.gather" in text and "stablehlo.dynamic_slice" not in text


def frequent_feeder():
    trips = [tj.Trip(departure=time) for time in range(START - 3600, END + 3600, 120)]
    lines = [line("A", 3, sd_s=0, headway_s=600, trips=trips), line("B", 3, sd_s=0, offset_s=7)]
    flows = [transfer("A", "B", 60, 300, destination=2, to_origin=2, to_destination=3)]
    return networks.timed_transfer().replace(lines=lines, demand=flows)


def test_a_feeder_that_runs_more_often_than_its_headway_keeps_each_buses_passengers_apart():
    # Feeders come 7, 187, 67, 247 and 127 s before a connecting bus, in turn, once they have walked for 300 s.
    result = tj.compare(frequent_feeder(), ["none"], replications=2, noise=False)
    assert result.replications["wait_per_transfer_s"][0] == pytest.approx(427, abs=0.5)


@pytest.mark.slow
def test_buffers_that_are_too_small_grow_and_change_no_result(monkeypatch):
    """Buses bunch into groups that a 150 s walk cannot keep apart, and long holds need more slots."""
    scenario = networks.two_lines(walk_s=150, lines=[line(name, sd_s=0, dispatch_sd_s=900) for name in "AB"])
    usual, rule = Setting.of(scenario), tj.ForwardHeadway(slack_s=400, alpha=0)
    roomy = Setting(*(network.with_room(buses=32, walking_groups=8) for network in usual))
    shortages = []
    monkeypatch.setattr(Setting, "grown", lambda _, shortage: shortages.append(shortage) or roomy)
    grown, ample = (
        next(batch.run_batch(each, rule, batch.RunStats(), replications=32, seed=0)) for each in (usual, roomy)
    )
    assert shortages[0].slots.any() and shortages[0].walking_groups.any()
    np.testing.assert_array_equal(grown.tally.data, ample.tally.data)
    monkeypatch.undo()
    assert usual.grown(shortages[0]).beliefs.buses == 2 * usual.network.buses
    assert usual.grown(shortages[0]).beliefs.walking_groups == 2 * usual.network.walking_groups


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["predictive", "mpc-terminal"])
def test_spare_slots_change_no_decision(spec):
    """With every slot on the road, the next buses are trips that have no slot yet."""
    usual, days = Setting.of(networks.single_line(lines=[line("A", 7, run_s=50, sd_s=10)])), []
    for buses in (4, 16):
        setting = Setting(*(dataclasses.replace(network, buses=buses) for network in usual))
        days.append(next(batch.run_batch(setting, tj.load_controller(spec), batch.RunStats(), replications=8, seed=0)))
    np.testing.assert_allclose(*(day.tally.data for day in days), rtol=1e-3, atol=0.5)
