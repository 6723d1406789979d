"""From expected buses to the simulator's own `History` and `Observation`, and so to any controller's answers.

The history is written afresh for every message, from the trips that the tracker remembers. Nothing in it
ages, drifts or grows, and a bus that is lost or found needs no undoing.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.control.base import Controller, head_start, keeps_timetable, permitted
from transitjax.control.estimate.history import History
from transitjax.control.estimate.observation import Observation
from transitjax.control.estimate.replay import Entry, empty_history, expecting, note_entry, replay
from transitjax.execution.batch import join_controller, split_controller
from transitjax.live.advice.agenda import Agenda, Fleet, Question
from transitjax.live.tracking.forecast import FOLLOWERS, Bus, layover
from transitjax.live.tracking.track import Told
from transitjax.live.tracking.tracker import ENDED_TRIPS
from transitjax.numerics.table import NEVER, NOWHERE, Table, as_index, host_row, round_up
from transitjax.passengers.timing import mean_speed
from transitjax.passengers.visit import Instruction
from transitjax.scenario.arrays.build import build_network
from transitjax.scenario.arrays.network import BlockRow, DueRow, NetworkArrays, TripRow
from transitjax.scenario.arrays.traced import scaled
from transitjax.scenario.arrays.trips import plan_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.setting import as_believed

_LEAST_SLOTS = 32


class Answer(NamedTuple):
    """An order in plain units, and what it was based on."""

    hold: Any
    longest: Any
    waits: Any
    """Whether the hold is a wait for the published time."""
    head_start: Any
    service: Any
    """How long passengers are expected to take."""
    usual_speed: Any
    speed_change: Any
    status: Any
    gap_ahead: Any
    gap_behind: Any
    load: Any


Settle = Callable[[Question, float, Answer], Told]
"""From a question, the arrival that it was put for, and the answer, to the order that stands."""

_paced = jax.jit(lambda network, slowness: scaled(network, 1.0, slowness[:, None], 1.0))


@functools.partial(jax.jit, static_argnames="rest")
def _decide(
    network: NetworkArrays, history: History, now: Array, entries: Array, slots: Array, arrays: Any, *, rest: Any
) -> Array:
    controller = join_controller(arrays, rest).prepare(network)
    next_stop, arrival, first, last = slots

    def one(row: Array) -> Array:
        entry = Entry(*row)._replace(closing=0)
        # A short trip is nobody's leader or follower at a stop that it does not reach.
        elsewhere = (np.arange(len(first))[:, None] == entry.line) & ((entry.stop < first) | (entry.stop > last))
        seen = expecting(network, history, now, as_index(next_stop), jnp.where(elsewhere, NEVER, arrival))
        observation = Observation.of(network, now, entry.visit(network), seen)
        wanted = controller.decide(observation)
        order, shortest = permitted(wanted, observation)
        waits = keeps_timetable(order, observation)
        longest = jnp.where(waits, observation.hold_left, observation.max_hold)
        # `until` is a time to leave at: expect the usual service for this gap.
        ready = note_entry(network, history, entry).crowd.standing.ready
        link = jnp.minimum(observation.stop, as_index(observation.here.last_stop) - 1)
        factor = network.factors_at(observation.line, link, now)[1]
        answer = Answer(
            hold=Instruction(order._replace(hold_s=jnp.minimum(order.hold_s, longest)), shortest).hold(ready),
            longest=longest,
            waits=waits,
            head_start=head_start(wanted, observation),
            service=ready - entry.arrival,
            usual_speed=mean_speed(network.stops[observation.line, link], factor),
            speed_change=order.speed_change_kmh,
            status=order.status,
            gap_ahead=observation.arrival - observation.leader_arrival,
            gap_behind=observation.follower_arrivals()[0] - observation.arrival,
            load=observation.load,
        )
        return jnp.stack([jnp.asarray(field, float) for field in answer])

    return jax.vmap(one)(entries)


def _at_any_hour(scenario: Scenario) -> NetworkArrays:
    """Passengers come at all hours, and in the estimate of loads, evenly. Controllers still know who aims at a trip."""

    def built(**fields: Any) -> NetworkArrays:
        lines = tuple(line.model_copy(update={"whole_service": False, **fields}) for line in scenario.lines)
        return build_network(scenario.model_copy(update={"lines": lines}), disrupted=False, starts=starts)

    starts = plan_trips(scenario)
    network = built(timed_share=0)
    if any(line.timed_share for line in scenario.lines):
        timed = built()
        network = dataclasses.replace(network, ridership=timed.ridership, companions=timed.companions)
    return as_believed(network)


class ControlRoom:
    """Times that go in and come out are POSIX; the controller sees them counted from `origin`."""

    def __init__(self, scenario: Scenario, controller: Controller) -> None:
        network = _at_any_hour(scenario)
        # A scenario's window may be the quietest of the day.
        slots = max(round_up(2 * network.buses), _LEAST_SLOTS)
        self.network = dataclasses.replace(network, buses=slots, visits=0, reports=0, blocks=None, vehicles=None)
        self.most_buses = slots - ENDED_TRIPS - FOLLOWERS
        self._scenario, self._agenda = scenario, Agenda(network)
        # Fixed, so that one compiled program serves any number of buses and visits.
        self._lanes = 8 if len(scenario.lines) <= 8 else 32 if len(scenario.lines) <= 64 else 64
        stops = jax.device_get(network.stops).all
        self.service = np.asarray(stops.departure - stops.arrival, float)
        self._arrays, self._rest = split_controller(controller)
        self._blank = self._with_trips(self.network, [], 0.0, 0.0)

    def compile(self) -> None:
        fleet = self._fleet([], 0.0)
        network = self._today([], np.ones(0), 0.0, 0.0)
        history = self._note(network, empty_history(network), fleet, np.zeros((1, 3), int))
        self._ask(network, history, fleet, fleet.first, [Question(0, 0, 0)], [0.0], 0.0)

    def orders(
        self,
        buses: list[list[Bus]],
        questions: list[Question],
        settle: Settle,
        slowness: np.ndarray,
        now: float,
        origin: float,
    ) -> dict[Question, Told]:
        """Questions are put in the order in which the buses will arrive, each knowing the orders before it."""
        if not questions:
            return {}
        network, fleet, orders = self._today(buses, slowness, now, origin), self._fleet(buses, origin), {}
        history, next_stop = empty_history(network), fleet.first.copy()
        for visits, asked in self._agenda.stages(fleet, questions, now - origin):
            history = self._note(network, history, fleet, visits)
            np.maximum.at(next_stop, tuple(visits.T[:2]), visits[:, 2] // 2 + 1)
            arrivals = [
                buses[line][slot].run.start - origin if early else float(fleet.times[line, slot, 2 * stop])
                for line, slot, stop, _, early, _ in asked
            ]
            answers = self._ask(network, history, fleet, next_stop, asked, arrivals, now - origin)
            for question, arrival, answer in zip(asked, arrivals, answers, strict=True):
                orders[question] = told = settle(question, arrival + origin, answer)
                times, phase = fleet.times[question.line, question.slot], 2 * question.stop + (not question.early)
                time = arrival - told.head_start if question.early else max(told.depart_at, now) - origin
                later = max(time, times[phase - 1] if phase else time) - times[phase]
                times[phase:] += later * (times[phase:] < NEVER)
        if history.crowd.overflowed:
            self.network = self.network.with_room(walking_groups=2 * network.walking_groups)
            self._blank = self._blank.with_room(walking_groups=self.network.walking_groups)
            return self.orders(buses, questions, settle, slowness, now, origin)
        return orders

    def _fleet(self, buses: list[list[Bus]], origin: float) -> Fleet:
        lines, stops = self.network.shape
        capacities = [line.capacity for line in self._scenario.lines]
        return Fleet.of(buses, (lines, self.network.buses, stops), origin, capacities)

    def _note(self, network: NetworkArrays, history: History, fleet: Fleet, visits: np.ndarray) -> History:
        line, slot, phase = visits.T
        stop = phase // 2
        arrival, departure = fleet.times[line, slot, 2 * stop], fleet.times[line, slot, 2 * stop + 1]
        # Holding "until" the departure makes the estimate board everyone who comes before it.
        entry = Entry(line, slot, stop, arrival, departure, phase % 2, until=departure)
        entry = entry._replace(load=fleet.loads[line, slot, stop])
        rows = np.stack(np.broadcast_arrays(*entry), axis=1)
        return replay(network, history, rows[self._agenda.rounds(visits, self._lanes)])

    def _ask(
        self,
        network: NetworkArrays,
        history: History,
        fleet: Fleet,
        next_stop: np.ndarray,
        questions: list[Question],
        arrivals: list[float],
        now: float,
    ) -> list[Answer]:
        due = np.take_along_axis(fleet.times, 2 * next_stop[..., None], axis=-1)[..., 0]
        slots = np.stack([next_stop, due, fleet.first, fleet.last], dtype=np.float32)
        entries = [
            Entry(line, slot, stop, arrival, now + 1, load=fleet.loads[line, slot, stop], held=held, early=early)
            for (line, slot, stop, held, early, _), arrival in zip(questions, arrivals, strict=True)
        ]
        rows = np.array(entries + entries[:1] * (-len(entries) % self._lanes), float)
        pages = rows.reshape(-1, self._lanes, len(Entry._fields))
        found = [_decide(network, history, np.array(now), page, slots, self._arrays, rest=self._rest) for page in pages]
        return [Answer(*row) for row in np.concatenate(jax.device_get(found))[: len(entries)].tolist()]

    def _today(self, buses: list[list[Bus]], slowness: np.ndarray, now: float, origin: float) -> NetworkArrays:
        slowness = np.pad(slowness, (0, self.network.shape[0] - len(slowness)), constant_values=1)
        return self._with_trips(_paced(self._blank, slowness), buses, now, origin)

    def _with_trips(self, network: NetworkArrays, buses: list[list[Bus]], now: float, origin: float) -> NetworkArrays:
        """The network with a trip for each [line, slot], its published times, and its vehicle's next trip."""
        # The last column stays empty: it is the trip that follows each one in its slot.
        lines, slots, stops = network.shape[0], network.buses + 1, network.shape[1]
        planned, headway = np.full((lines, slots), NEVER), np.ones((lines, slots))
        due, blocks = np.zeros((lines, slots, stops)), np.zeros((lines, slots, len(BlockRow._fields)))
        blocks[..., 1], hours = NOWHERE, np.tile([NEVER, -NEVER], (lines, 1))
        places = {bus.run.key: slot for on_line in buses for slot, bus in enumerate(on_line)}
        for line, on_line in enumerate(buses):
            headway[line] = self._scenario.lines[line].headway_s
            for slot, bus in enumerate(on_line):
                run = bus.run
                planned[line, slot], headway[line, slot] = run.planned - origin, run.headway
                due[line, slot, : len(run.course.due)] = run.course.due
                if bus.stop is not None and run.start < now + run.headway:
                    hours[line] = -NEVER, NEVER
                if bus.track and bus.aboard and (then := bus.track.then):
                    after = then.course.line, places.get(then.key, slots - 1), then.start - origin
                    blocks[line, slot] = 0, *after, layover(self._scenario, then)
            # A last stop's published time is an arrival.
            last = len(self._scenario.lines[line].stops) - 1
            due[line, :, last] += self.service[line, last]
        first_visit = stops * np.arange(lines * slots).reshape(lines, slots)
        published = np.broadcast_arrays(due - self.service[:, None], due, headway[..., None])
        compliance = self._scenario.control.compliance
        tables = {
            "trips": Table.of(host_row(TripRow, planned, headway, 0, first_visit, 0, compliance)),
            "due": Table.of(host_row(DueRow, *(field.ravel() for field in published))),
            "blocks": Table.of(BlockRow(*np.moveaxis(blocks, -1, 0))),
        }
        if network.companions is not None:
            network = dataclasses.replace(network, companions=network.companions._replace(hours=jax.device_put(hours)))
        return dataclasses.replace(network, **jax.device_put(tables))
