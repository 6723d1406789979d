"""A day as a state and a step: it can be stopped and edited, it shows no future, and no buffer's size changes it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import transitjax as tj
from tests import networks, service
from tests.networks import END, START, line, transfer
from transitjax.control.learned.features import features
from transitjax.execution import batch
from transitjax.numerics.indexing import NEVER
from transitjax.simulator.day import end_day, run
from transitjax.simulator.draws import Luck
from transitjax.simulator.events import select
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import begin_day, with_plan
from transitjax.simulator.step import observe, step

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")

RULE = tj.EvenHeadway()
STOPS = 5


class Slowed(NamedTuple):
    """A day's luck, but with a long boarding and a long link at some visits."""

    luck: Luck
    trip_keys: np.ndarray
    stop_keys: np.ndarray
    boarding: np.ndarray
    running: np.ndarray
    """These four are by visit."""

    def __getattr__(self, name):
        return getattr(self.luck, name)

    def at_visit(self, trip_key, stop_key, closing):
        usual = self.luck.at_visit(trip_key, stop_key, closing)
        here = (self.trip_keys == trip_key) & (self.stop_keys == stop_key)
        boarding = usual.passengers.boarding
        boarding = boarding._replace(uniform=jnp.where((here & self.boarding).any(), 0.99999, boarding.uniform))
        running = jnp.where((here & self.running).any(), 5.0, usual.running)
        return usual._replace(running=running, passengers=usual.passengers._replace(boarding=boarding))


@pytest.fixture(scope="module")
def setting():
    return Setting.of(service.network(per_hour=25, capacity=40, control=tj.ControlLimits(passenger_counts=True)))


@pytest.fixture(scope="module")
def luck(setting):
    line, trip = np.nonzero(setting.network.trips.all.planned < NEVER / 2)
    trip_keys = setting.world.trips.all.key[line, trip].repeat(STOPS)
    never = np.zeros(len(trip_keys), bool)
    return Slowed(Luck.of_day(3, 0), trip_keys, setting.world.stops.all.key[line, :STOPS].ravel(), never, never)


begin = jax.jit(lambda setting, luck: begin_day(setting, luck, keep_visits=True))
_run = jax.jit(lambda setting, luck, state, until: run(setting, RULE, luck, state, until))


def run_until(setting, luck, until=NEVER, state=None):
    return jax.device_get(_run(setting, luck, state or begin(setting, luck), np.float32(until)))


def visits(state, luck):
    return jax.tree.map(lambda field: field[: len(luck.trip_keys)], state.totals.visits.all)


def test_a_day_that_is_stopped_and_started_again_equals_one_that_was_not(setting, luck):
    whole, state, steps = run_until(setting, luck), None, []
    for until in (-1e6, 1000, 1000, 2500.5, 4000, NEVER, NEVER):
        # Each state goes through the host as plain arrays.
        state = run_until(setting, luck, until, state)
        steps.append(int(state.totals.counters.steps))
        assert visits(state, luck).arrival.max() <= max(until, 0) and state.agenda.next_time >= until
    assert 0 == steps[0] < steps[1] == steps[2] < steps[3] < steps[4] < steps[5] == steps[6]
    jax.tree.map(np.testing.assert_array_equal, state, whole)
    unfinished = jax.jit(lambda state: end_day(setting, state).shortage.unfinished)
    assert not unfinished(state) and unfinished(run_until(setting, luck, 4000))


def test_a_step_with_no_event_due_changes_nothing(setting, luck):
    """Days that run side by side rely on it, since each takes as many steps as the longest."""
    idle = jax.jit(lambda setting, luck, state, until: step(setting, RULE, luck, state, until))
    for until in (-1e6, 1234, 3000, NEVER):
        state = run_until(setting, luck, until)
        jax.tree.map(np.testing.assert_array_equal, idle(setting, luck, state, np.float32(until)), state)
    state = run_until(setting, luck, 3000)
    assert idle(setting, luck, state, np.float32(NEVER)).totals.counters.steps == state.totals.counters.steps + 1


def test_a_trip_is_moved_in_the_middle_of_a_day_by_editing_the_plan(setting, luck):
    state, usual = run_until(setting, luck, 2000), visits(run_until(setting, luck), luck)
    plan = state.plan.all
    trip = np.argmax((plan.planned[1] > 2300) & (plan.planned[1] < NEVER / 2))
    later = plan.dispatch + 200 * (np.arange(3)[:, None] == 1) * (np.arange(plan.planned.shape[1]) == trip)
    moved = visits(run_until(setting, luck, state=with_plan(setting, state, state.plan.replace(dispatch=later))), luck)
    first = int(setting.network.trips.all.first_visit[1, trip])
    assert moved.arrival[first] == pytest.approx(usual.arrival[first] + 200)
    before = usual.departure < usual.arrival[first]
    np.testing.assert_array_equal(moved.departure[before], usual.departure[before])


def all_that_is_shown(setting, state):
    seen, lines = observe(setting, state, select(setting.network, state, NEVER)), jnp.arange(3)
    return {
        "features": features(seen),
        "followers": seen.follower_arrivals(2),
        "leader": (seen.leader_arrival, seen.leader_departure, seen.leader_lateness),
        "expected": seen.expected,
        "fleet": seen.fleet(lines),
        "departures": seen.last_departure(lines[:, None], jnp.arange(STOPS)),
    }


def what_depends_on_the_future(setting, luck):
    """Over many decisions. What is under way is drawn to take longer, which leaves the past as it was."""
    day, found = visits(run_until(setting, luck), luck), set()
    look = jax.jit(lambda setting, state: all_that_is_shown(setting, state))
    for now in np.sort(day.arrival[day.arrival > 0])[10:-10:2]:
        standing = (day.arrival < now) & (day.departure > now)
        other = luck._replace(boarding=standing, running=(day.arrival < now) & (np.roll(day.arrival, -1) > now))
        changed = visits(run_until(setting, other), luck).departure != day.departure
        assert changed.any()
        if (changed & (day.departure < now)).any():
            # The standing bus has filled, and left its passengers to another that has gone since.
            continue
        seen, again = (look(setting, run_until(setting, each, now - 0.002)) for each in (luck, other))
        found |= {name for name in seen if not jax.tree.all(jax.tree.map(np.array_equal, seen[name], again[name]))}
    return found


def test_nothing_that_is_shown_depends_on_a_later_draw(setting, luck):
    assert what_depends_on_the_future(setting, luck) == set()


def test_that_check_notices_departures_that_are_shown_too_soon(setting, luck, monkeypatch):
    run_until(setting, luck)
    monkeypatch.setattr(tj.Observation, "_if_past", lambda self, real, expected: real)
    assert what_depends_on_the_future(setting, luck) >= {"fleet", "departures"}


def test_controllers_are_not_told_who_is_counted():
    """A shorter window that runs the same trips counts fewer passengers, and is the same to a controller."""
    whole, part = (Setting.of(service.network(end=end)) for end in (service.END, service.END - 1800))
    assert whole.world.trips.all.measured.sum() > part.world.trips.all.measured.sum()
    jax.tree.map(np.testing.assert_array_equal, whole.beliefs, part.beliefs)


def test_a_lone_day_reads_its_tables_by_gathers_alone(setting, luck):
    """See `take` for the compiler fault that a mixture of the two kinds can meet."""
    text = _run.lower(setting, luck, begin(setting, luck), np.float32(0)).as_text()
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
    roomy = usual.with_room(buses=32, walking_groups=8)
    shortages = []
    monkeypatch.setattr(Setting, "grown", lambda _, shortage: shortages.append(shortage) or roomy)
    grown, ample = (
        next(batch.run_batch(each, rule, batch.RunStats(), replications=32, seed=0)) for each in (usual, roomy)
    )
    assert shortages[0].slots.any() and shortages[0].walking_groups.any()
    np.testing.assert_array_equal(grown.lines, ample.lines)
    monkeypatch.undo()
    assert usual.grown(shortages[0]).beliefs.buses == 2 * usual.network.buses
    assert usual.grown(shortages[0]).walking_groups == 2 * usual.walking_groups


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["predictive", "mpc-terminal"])
def test_spare_slots_change_no_decision(spec, monkeypatch):
    """With every slot on the road, the next buses are trips that have no slot yet."""
    monkeypatch.setattr(Setting, "padded", lambda self, spare_lines: self)
    usual, days = Setting.of(networks.single_line(lines=[line("A", 7, run_s=50, sd_s=10)])), []
    for buses in (4, 16):
        setting = usual._replace(network=dataclasses.replace(usual.network, buses=buses))
        days.append(next(batch.run_batch(setting, tj.load_controller(spec), batch.RunStats(), replications=8, seed=0)))
    np.testing.assert_allclose(*(day.lines for day in days), rtol=1e-3, atol=0.5)
