"""A `History` from a list of stop visits, for decisions outside the simulator."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.control.estimate.history import History, Note, SeenBuses, no_write
from transitjax.numerics.table import NEVER, as_index, take
from transitjax.passengers.visit import Instruction, Order, Visit
from transitjax.scenario.arrays.network import NetworkArrays

# A fixed size, so that one compiled program serves any number of visits.
_PAGE = 128


class Entry(NamedTuple):
    """A stop visit to be noted."""

    line: Any
    trip: Any
    stop: Any
    arrival: Any
    departure: Any
    closing: Any = 0
    hold: Any = NEVER
    until: Any = NEVER
    speed_change: Any = 0
    load: Any = -1
    """On arrival, or -1 if it was not counted."""
    held: Any = 0
    early: Any = 0

    def visit(self, network: NetworkArrays) -> Visit:
        trip = as_index(self.trip)
        line, bus, stop = as_index(self.line), trip % network.buses, as_index(self.stop)
        return Visit(line, trip, bus, stop, self.arrival, self.closing > 0, self.held, self.early)


def note_entry(network: NetworkArrays, history: History, entry: Entry) -> Note:
    counting = dataclasses.replace(network, passenger_counts=network.passenger_counts & (entry.load >= 0))
    told = Instruction(Order(entry.hold, entry.speed_change, entry.until))
    return history.note(counting, entry.visit(network), told, entry.departure, jnp.maximum(entry.load, 0))


def in_event_order(visits: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """Rows of `Entry`, with a closing round for the `closed` ones, in the order in which they happened."""
    closing = visits[closed]
    closing[:, Entry._fields.index("closing")] = 1
    times = np.concatenate([Entry(*visits.T).arrival, Entry(*closing.T).departure])
    return np.concatenate([visits, closing])[np.argsort(times, kind="stable")]


def expecting(network: NetworkArrays, history: History, now: Array, next_stop: Array, arrival: Array) -> History:
    """With each [line, slot] bound for a stop, and due there at a time. Trip i is in slot i, and NEVER empties it.

    A live position tells more of the next arrival than the last departure does.
    """
    line, slot, there = jnp.arange(len(arrival))[:, None], jnp.arange(network.buses), arrival < NEVER / 2
    next_stop, never, zero = next_stop * there, jnp.full_like(arrival, NEVER), jnp.zeros_like(arrival)
    offset = network.stops[line, next_stop].arrival
    slowed = network.slowed_at(line, next_stop, now) - network.slowed_at(line, jnp.maximum(next_stop - 1, 0), now)
    buses = SeenBuses(
        trip=jnp.where(there, slot, network.buses),
        next_stop=next_stop,
        start=arrival - offset - slowed,
        next_start=never,
        due=zero + now,
        departure=zero + now,
        run=arrival - now,
        offset=offset,
    )
    starts = None if history.starts is None else jnp.concatenate([buses.start, never[:, :1]], axis=1)
    return dataclasses.replace(history, buses=buses, starts=starts)


empty_history = jax.jit(History.start)


@jax.jit
def _write_page(network: NetworkArrays, history: History, entries: Array, count: Array) -> History:
    def read(history: History, i: Array) -> Note:
        note = jax.vmap(lambda row: note_entry(network, history, Entry(*row)))(take(entries, i))
        if note.crowd.walking is None:
            return note
        walking = note.crowd.walking._replace(overflowed=note.crowd.walking.overflowed.any() & (i < count))
        return note._replace(crowd=note.crowd._replace(walking=walking))

    # Write, then read, as the simulator does: the other way round, XLA copies the history at every visit.
    def step(i: Array, state: tuple[History, Note]) -> tuple[History, Note]:
        history = state[0].apply(state[1])
        return history, read(history, i)

    return jax.lax.fori_loop(0, count + 1, step, (history, no_write(jax.eval_shape(read, history, count))))[0]


def replay(network: NetworkArrays, history: History, rounds: np.ndarray) -> History:
    """The history after [round, lane] rows of `Entry`. A round's visits share no bus, queue or transfer."""
    for first in range(0, len(rounds), _PAGE):
        page = rounds[first : first + _PAGE]
        padded = np.concatenate([page, np.zeros((_PAGE + 1 - len(page), *page.shape[1:]))])
        history = _write_page(network, history, padded, np.int32(len(page)))
    return history


def replay_from_start(network: NetworkArrays, rounds: np.ndarray) -> tuple[NetworkArrays, History]:
    """The network comes back with walking groups enough for these visits."""
    while (history := replay(network, empty_history(network), rounds)).crowd.overflowed:
        network = network.with_room(walking_groups=2 * network.walking_groups)
    return network, history
