"""From tracked buses to the simulator's own `History` and `Observation`, and so to any controller's orders.

The history is written afresh for every message, from the trips that the tracker remembers. Nothing in it
ages, drifts or grows, and a bus that is lost or found needs no undoing.
"""

import dataclasses
import functools
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.control.base import Controller, keeps_timetable, permitted
from transitjax.control.history import History, SeenBuses
from transitjax.control.observation import Observation
from transitjax.control.replay import Entry, in_event_order, note_entry, replay, replay_from_start
from transitjax.live.timetable import FOLLOWERS
from transitjax.live.tracker import ENDED_TRIPS, TrackedBus
from transitjax.passengers.timing import mean_speed
from transitjax.passengers.visit import Instruction
from transitjax.scenario.build import build_network, due_table
from transitjax.scenario.description import Scenario
from transitjax.scenario.network import Network, TripRow
from transitjax.scenario.published import Publisher
from transitjax.scenario.table import NEVER, NOWHERE, Table, as_index, host_row, round_up
from transitjax.simulator.batch import join_controller, split_controller
from transitjax.simulator.setting import as_believed

# Fixed sizes, so that one compiled program serves any number of buses and visits.
_LANES = 64
_LEAST_SLOTS = 32


class LiveOrder(NamedTuple):
    """An order in plain units, and what it was based on."""

    hold: Any
    ready: Any
    """When service at the stop is expected to end."""
    speed: Any
    speed_change: Any
    status: Any
    gap_ahead: Any
    gap_behind: Any
    load: Any


@jax.jit
def _correct(history: History, arrival: Array) -> History:
    """A live position tells more of the next arrival than the last departure does. NEVER empties a slot."""
    log = history.buses
    log = log._replace(run=arrival - log.departure, start=jnp.where(log.next_stop == 0, arrival, log.start))
    empty = SeenBuses.waiting(log.trip, *[jnp.full_like(arrival, NEVER)] * 2)
    buses = jax.tree.map(lambda kept, none: jnp.where(arrival < NEVER / 2, kept, none), log, empty)
    return dataclasses.replace(history, buses=buses)


@functools.partial(jax.jit, static_argnames="rest")
def _decide(network: Network, history: History, now: Array, entries: Array, arrays: Any, *, rest: Any) -> LiveOrder:
    controller = join_controller(arrays, rest).prepare(network)

    def one(row: Array) -> LiveOrder:
        entry = Entry(*row)._replace(closing=0)
        observation = Observation.of(network, now, entry.visit(network), history)
        order, shortest = permitted(controller.decide(observation), observation)
        longest = jnp.where(keeps_timetable(order, observation), NEVER, observation.max_hold)
        # `until` is a time to leave at, and a driver is told seconds: expect the usual service for this gap.
        ready = note_entry(network, history, entry).crowd.standing.ready
        link = jnp.minimum(observation.stop, as_index(observation.here.last_stop) - 1)
        usual = mean_speed(network.stops[observation.line, link], network.factors_at(observation.line, link, now)[1])
        return LiveOrder(
            hold=Instruction(order._replace(hold_s=jnp.minimum(order.hold_s, longest)), shortest).hold(ready),
            ready=ready,
            speed=usual + order.speed_change_kmh,
            speed_change=order.speed_change_kmh,
            status=order.status,
            gap_ahead=observation.arrival - observation.leader_arrival,
            gap_behind=observation.follower_arrivals()[0] - observation.arrival,
            load=observation.load,
        )

    return jax.vmap(one)(entries)


def _shared_rows(network: Network) -> list[list[list[object]]]:
    """What a visit to each [line, stop] rewrites besides its bus: the queues and the connections there."""
    none, transfers = len(network.connections.data) - 1, np.concatenate([network.incoming, network.outgoing], -1)
    queues = np.arange(transfers.shape[0] * transfers.shape[1]).reshape(*network.shape, 1)
    if network.sharing is not None:
        queues = np.asarray(network.sharing.members.all.queue, int)
    return [
        [
            [*(f"queue {q}" for q in own[own < NOWHERE]), *row[row < none].tolist()]
            for own, row in zip(*line, strict=True)
        ]
        for line in zip(queues, transfers, strict=True)
    ]


class ControlRoom:
    """Times that go in and come out are POSIX; the controller sees them counted from `origin`."""

    def __init__(self, scenario: Scenario, controller: Controller) -> None:
        network = as_believed(build_network(scenario, disrupted=False))
        # A scenario's window may be the quietest of the day.
        slots = max(round_up(2 * network.buses), _LEAST_SLOTS)
        self.network = dataclasses.replace(network, buses=slots, visits=0, reports=0, blocks=None, vehicles=None)
        self.most_buses = slots - ENDED_TRIPS - FOLLOWERS
        self._lines, self._compliance = scenario.lines, scenario.control.compliance
        stops = jax.device_get(network.stops).all
        self._receives = np.asarray(stops.receives) > 0
        self._publisher = Publisher(scenario, np.asarray(stops.departure - stops.arrival, float))
        self._shared = _shared_rows(network)
        self._arrays, self._rest = split_controller(controller)

    def compile(self) -> None:
        nobody: list[list[Any]] = [[] for _ in self._lines]
        network, history = self._history(nobody, nobody, 0.0)
        self._write(network, history, np.zeros((1, len(Entry._fields))))
        self._decide(network, history, 0.0, [Entry(0, 0, 0, 0, 0)])

    def orders(
        self, buses: list[list[TrackedBus]], coming: list[list[float]], now: float, origin: float
    ) -> list[tuple[TrackedBus, LiveOrder]]:
        """Buses are decided in the order in which they will arrive, each knowing the orders before it."""
        network, history = self._history(buses, coming, origin)
        queue = [
            (
                bus,
                Entry(
                    line,
                    slot,
                    bus.track.stop,
                    bus.arrival - origin,
                    now - origin + 1,
                    load=self._load(bus, bus.track.stop),
                ),
            )
            for line, on_line in enumerate(buses)
            for slot, bus in enumerate(on_line)
            if bus.advised and bus.arrival is not None
        ]
        queue.sort(key=lambda item: item[1].arrival)
        decided = []
        while queue:
            batch, queue = _next_batch(queue)
            decisions = self._decide(network, history, now - origin, [entry for _, entry in batch])
            given = []
            for (bus, entry), decision in zip(batch, decisions, strict=True):
                hold = 0.0 if bus.skips_stop else decision.hold
                given.append(entry._replace(hold=hold, speed_change=decision.speed_change))
                decided.append((bus, decision._replace(hold=hold, ready=decision.ready + origin)))
            if queue:
                history = self._write(network, history, np.array(given))
                if history.crowd.overflowed:
                    self.network = self.network.with_room(walking_groups=2 * network.walking_groups)
                    return self.orders(buses, coming, now, origin)
        return decided

    def _decide(self, network: Network, history: History, now: float, entries: list[Entry]) -> list[LiveOrder]:
        rows = np.array(entries + entries[:1] * (_LANES - len(entries)), float)
        columns = _decide(network, history, np.array(now), rows, self._arrays, rest=self._rest)
        return [LiveOrder(*row) for row in np.array(jax.device_get(columns), float).T[: len(entries)].tolist()]

    def _write(self, network: Network, history: History, entries: np.ndarray) -> History:
        return replay(network, history, entries[self._rounds(entries)])

    def _rounds(self, entries: np.ndarray) -> np.ndarray:
        """[round, lane]: visits that share no bus, queue or transfer, and so can be noted side by side.

        The result is that of noting them one by one, in far fewer steps. Spare lanes repeat a visit.
        """
        rounds: list[list[int]] = []
        free_from: dict[object, int] = defaultdict(int)
        for i, (line, slot, stop) in enumerate(entries[:, :3].astype(int).tolist()):
            touched = [(line, slot), *self._shared[line][stop]]
            number = max([free_from[each] for each in touched])
            while number < len(rounds) and len(rounds[number]) == _LANES:
                number += 1
            if number == len(rounds):
                rounds.append([])
            rounds[number].append(i)
            for each in touched:
                free_from[each] = number + 1
        return np.array([lanes + lanes[:1] * (_LANES - len(lanes)) for lanes in rounds], int).reshape(-1, _LANES)

    def _history(
        self, buses: list[list[TrackedBus]], coming: list[list[float]], origin: float
    ) -> tuple[Network, History]:
        # The last column stays empty: it is the trip that follows each one in its slot.
        planned = np.full((len(buses), self.network.buses + 1), NEVER)
        headway = np.array([[line.headway_s] for line in self._lines]) + np.zeros_like(planned)
        arrival, entries = planned[:, :-1].copy(), [np.zeros((0, len(Entry._fields)))]
        for line, (on_line, starts) in enumerate(zip(buses, coming, strict=True)):
            for slot, bus in enumerate(on_line):
                planned[line, slot], headway[line, slot] = bus.track.planned - origin, bus.track.headway
                arrival[line, slot] = NEVER if bus.arrival is None else bus.arrival - origin
                entries.append(self._entries(bus, slot, origin))
            slots = slice(len(on_line), len(on_line) + len(starts))
            planned[line, slots] = arrival[line, slots] = np.array(starts) - origin
        rows = np.concatenate(entries)
        line_of, _, stop_of = rows[:, :3].astype(int).T
        rows = in_event_order(rows, self._receives[line_of, stop_of])
        network, history = replay_from_start(self._with_trips(planned, headway), rows[self._rounds(rows)])
        self.network = self.network.with_room(walking_groups=network.walking_groups)
        return network, _correct(history, arrival)

    def _with_trips(self, planned: np.ndarray, headway: np.ndarray) -> Network:
        """The network with these [line, slot] trips, and their published times."""
        stops, filled = np.array([[len(line.stops)] for line in self._lines]), planned < NEVER
        visits = stops * filled
        first_visit = np.cumsum(visits).reshape(visits.shape) - visits
        times = [self._publisher.times(line, starts[filled[line]]) for line, starts in enumerate(planned)]
        trips = Table.of(host_row(TripRow, planned, headway, 0, first_visit, 0, self._compliance))
        trips, due = jax.device_put((trips, due_table(times, int(stops.sum()) * planned.shape[1])))
        return dataclasses.replace(self.network, trips=trips, due=due)

    def _entries(self, bus: TrackedBus, slot: int, origin: float) -> np.ndarray:
        """The visits that are over; a trip's number is its slot. One under way is noted once it has its order."""
        times, line = np.array(bus.track.times) - origin, bus.track.line
        if len(times) % 2:
            times = np.append(times, times[-1]) if bus.arrival is None else times[:-1]
        stops = np.arange(len(times) // 2)
        loads = [self._load(bus, stop) for stop in stops.tolist()] if bus.track.loads else -1
        # Holding "until" the real departure makes the estimate board everyone who came before it.
        entry = Entry(line, slot, stops, times[::2], times[1::2], until=times[1::2], load=loads)
        rows = np.empty((len(stops), len(entry)))
        for column, values in enumerate(entry):
            rows[:, column] = values
        return rows

    def _load(self, bus: TrackedBus, stop: int) -> float:
        share = bus.track.loads.get(stop)
        return -1 if share is None else share * self._lines[bus.track.line].capacity


_Queue = list[tuple[TrackedBus, Entry]]


def _next_batch(queue: _Queue) -> tuple[_Queue, _Queue]:
    """Of two buses bound for one stop, the second waits for a batch in which the first is its leader."""
    batch: dict[tuple[int, int], tuple[TrackedBus, Entry]] = {}
    rest = []
    for bus, entry in queue:
        if len(batch) < _LANES and (entry.line, entry.stop) not in batch:
            batch[entry.line, entry.stop] = (bus, entry)
        else:
            rest.append((bus, entry))
    return list(batch.values()), rest
