"""From expected buses to the simulator's own `Reports` and `Observation`, and so to any controller's answers.

The reports are written afresh for every message, from the trips that the tracker remembers. Nothing in them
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

from transitjax.control.asking import ask
from transitjax.control.controller import Controller
from transitjax.control.estimate.replay import Entry, expecting, no_reports, replay
from transitjax.control.estimate.reports import Reports
from transitjax.control.mpc.optimiser import MPC
from transitjax.control.orders import permitted
from transitjax.control.splitting import rejoined, split_controller
from transitjax.execution.devices import cpus
from transitjax.live.advice.agenda import Agenda, Fleet, Question
from transitjax.live.advice.causes import Cause, Surroundings, weightiest
from transitjax.live.advice.memory import Memory
from transitjax.live.tracking.forecast import FOLLOWERS, Bus, layover
from transitjax.live.tracking.track import Told
from transitjax.live.tracking.tracker import ENDED_TRIPS
from transitjax.numerics.forms import Form, in_form
from transitjax.numerics.indexing import NEVER, NOWHERE, as_index
from transitjax.numerics.sizes import round_up
from transitjax.numerics.table import Table, host_row
from transitjax.scenario.arrays.build import build_network
from transitjax.scenario.arrays.network import BlockRow, DueRow, NetworkArrays, TripRow
from transitjax.scenario.arrays.timing import mean_speed
from transitjax.scenario.arrays.traced import Scaling, scaled_network
from transitjax.scenario.schema.description import Scenario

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
    cause: Any = Cause.UNKNOWN
    second_behind: Any = 0.0
    """This field and the rest are those of `Surroundings`."""
    shared_ahead: Any = 0.0
    shared_behind: Any = 0.0
    shared_stop: Any = -1


Settle = Callable[[Question, float, Answer], Told]
"""From a question, the arrival that it was put for, and the answer, to the order that stands."""

Known = tuple[Reports, Any]
"""The reports so far, and the controller's memory."""

_paced = jax.jit(lambda network, slowness: scaled_network(network, Scaling(running_time=slowness[:, None])))


@functools.partial(jax.jit, static_argnames="rest")
def _decide(
    network: NetworkArrays, known: Known, now: Array, entries: Array, slots: Array, arrays: Any, *, rest: Any
) -> Array:
    (reports, memory), (next_stop, arrival, first, last) = known, slots

    def one(controller: Controller, row: Array) -> Array:
        entry = Entry(*row)
        # A short trip is nobody's leader or follower at a stop that it does not reach.
        elsewhere = (np.arange(len(first))[:, None] == entry.line) & ((entry.stop < first) | (entry.stop > last))
        seen = expecting(network, reports, now, as_index(next_stop), jnp.where(elsewhere, NEVER, arrival))
        observation = entry.observation(network, now, seen)
        cause = jnp.asarray(int(Cause.UNKNOWN))
        if isinstance(controller, MPC) and controller._is_ours and controller.chosen_solver.traceable:
            order, *plan = controller.plan(observation)
            cause = weightiest(*plan)  # type: ignore[arg-type]
        else:
            order = ask(controller, observation, memory)[0]
        allowed = permitted(order, observation)
        told, waits = allowed.instruction, allowed.waits_for_timetable
        longest = jnp.where(waits, observation.hold_left, observation.max_hold)
        # `until` is a time to leave at: expect the usual service for this gap.
        ready = observation.expected.ready
        link = jnp.minimum(observation.stop, as_index(observation.here.last_stop) - 1)
        factor = network.factors_at(observation.line, link, now).running
        answer = Answer(
            hold=told._replace(longest_hold=jnp.minimum(told.longest_hold, longest)).hold(ready),
            longest=longest,
            waits=waits,
            head_start=allowed.head_start,
            service=ready - entry.arrival,
            usual_speed=mean_speed(network.stops[observation.line, link], factor),
            speed_change=told.speed_change_kmh,
            status=allowed.status,
            gap_ahead=observation.arrival - observation.leader_arrival,
            gap_behind=observation.follower_arrivals()[0] - observation.arrival,
            load=observation.load,
            cause=cause,
            **Surroundings.of(observation)._asdict(),
        )
        return jnp.stack([jnp.asarray(field, float) for field in answer])

    with in_form(Form.CPU), rejoined(arrays, rest) as controller:
        return jax.vmap(functools.partial(one, controller.prepare(network)))(entries)


class ControlRoom:
    """Times that go in and come out are POSIX; the controller sees them counted from `origin`."""

    def __init__(self, scenario: Scenario, controller: Controller) -> None:
        network = build_network(scenario, disrupted=False)
        # A scenario's window may be the quietest of the day.
        slots = max(round_up(2 * network.buses), _LEAST_SLOTS)
        self.network = dataclasses.replace(network, buses=slots, reports_kept=1, blocks=None)
        self.most_buses = slots - ENDED_TRIPS - FOLLOWERS
        self._scenario, self._agenda = scenario, Agenda(network)
        # Fixed, so that one compiled program serves any number of buses and visits.
        self._lanes = 8 if len(scenario.lines) <= 8 else 32 if len(scenario.lines) <= 64 else 64
        self.service = np.asarray(network.stops.all.usual_dwell, float)
        self._arrays, self._rest = split_controller(controller)
        self._blank = self._with_trips(self.network, [], 0.0, 0.0)
        self._memory = Memory(self._blank, self._arrays, self._rest)

    def compile(self) -> None:
        fleet = self._fleet([], 0.0)
        network = self._today([], np.ones(0), 0.0, 0.0)
        known = no_reports(network), self._memory.lasting
        known = self._note(network, known, [], fleet, np.zeros((1, 3), int))
        self._ask(network, known, fleet, fleet.first, [Question(0, 0, 0)], [0.0], 0.0)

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
        if not questions and self._memory.is_empty:
            return {}
        network, fleet, orders = self._today(buses, slowness, now, origin), self._fleet(buses, origin), {}
        if not self._memory.is_empty:
            self._memory.turn_to(origin)
            fleet = fleet._replace(known_as=self._memory.numbers(buses))
            self._remember(network, buses, fleet, now - origin)
        known, next_stop = (no_reports(network), self._memory.lasting), fleet.first.copy()
        for visits, asked in self._agenda.stages(fleet, questions, now - origin) if questions else ():
            known = self._note(network, known, buses, fleet, visits)
            np.maximum.at(next_stop, tuple(visits.T[:2]), visits[:, 2] + 1)
            arrivals = [
                buses[line][slot].run.start - origin if early else float(fleet.times[line, slot, 2 * stop])
                for line, slot, stop, _, early, _ in asked
            ]
            answers = self._ask(network, known, fleet, next_stop, asked, arrivals, now - origin)
            for question, arrival, answer in zip(asked, arrivals, answers, strict=True):
                orders[question] = told = settle(question, arrival + origin, answer)
                times, phase = fleet.times[question.line, question.slot], 2 * question.stop + (not question.early)
                time = arrival - told.head_start if question.early else max(told.depart_at, now) - origin
                later = max(time, times[phase - 1] if phase else time) - times[phase]
                times[phase:] += later * (times[phase:] < NEVER)
        return orders

    def _fleet(self, buses: list[list[Bus]], origin: float) -> Fleet:
        lines, stops = self.network.shape
        capacities = [line.capacity for line in self._scenario.lines]
        return Fleet.of(buses, (lines, self.network.buses, stops), origin, capacities)

    def _remember(self, network: NetworkArrays, buses: list[list[Bus]], fleet: Fleet, now: float) -> None:
        """Let the lasting memory take in the visits that buses have ended since the last message."""
        visits = fleet.left_by(now)
        # A trip that has no vehicle is only forecast to have left.
        driven = [(bus := buses[line][slot]).aboard or bus.stop is None for line, slot, _ in visits.tolist()]
        visits = visits[np.array(driven, bool)]
        if self._memory.are_new(buses, visits).any():
            _, memory = self._note(network, (no_reports(network), self._memory.lasting), buses, fleet, visits)
            self._memory.keep(memory, buses, visits)

    def _note(
        self, network: NetworkArrays, known: Known, buses: list[list[Bus]], fleet: Fleet, visits: np.ndarray
    ) -> Known:
        """Visits are noted side by side, up to the first that a memory has yet to take in."""
        are_new = np.zeros(len(visits), bool) if self._memory.is_empty else self._memory.are_new(buses, visits)
        entries, first_new = fleet.entries(visits), int(np.argmax(np.append(are_new, True)))
        reports = replay(network, known[0], entries[self._agenda.rounds(visits[:first_new], self._lanes)])
        return self._memory.through(network, reports, known[1], entries[first_new:], are_new[first_new:])

    def _ask(
        self,
        network: NetworkArrays,
        known: Known,
        fleet: Fleet,
        next_stop: np.ndarray,
        questions: list[Question],
        arrivals: list[float],
        now: float,
    ) -> list[Answer]:
        due = np.take_along_axis(fleet.times, 2 * next_stop[..., None], axis=-1)[..., 0]
        slots = np.stack([next_stop, due, fleet.first, fleet.last], dtype=np.float32)
        entries = [
            Entry(
                *(line, slot, stop, arrival, now + 1),
                load=fleet.loads[line, slot, stop],
                held=held,
                early=early,
                known_as=fleet.known_as[line, slot],
            )
            for (line, slot, stop, held, early, _), arrival in zip(questions, arrivals, strict=True)
        ]
        rows = np.array(entries + entries[:1] * (-len(entries) % self._lanes), float)
        pages = rows.reshape(-1, self._lanes, len(Entry._fields))
        found = [_decide(network, known, np.array(now), page, slots, self._arrays, rest=self._rest) for page in pages]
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
        tables: dict[str, Any] = {
            "trips": Table.of(
                host_row(TripRow, planned=planned, headway=headway, first_visit=first_visit, dispatch_sd=0)
            ),
            "due": Table.of(host_row(DueRow, *(field.ravel() for field in published))),
            "blocks": Table.of(BlockRow(*np.moveaxis(blocks, -1, 0))),
        }
        if network.companions is not None:
            tables["companions"] = network.companions._replace(hours=hours)  # type: ignore[arg-type]
        # A message's few decisions are too little work for a GPU.
        return jax.device_put(dataclasses.replace(network, **tables), cpus()[0])
