"""A controller's memory in live advice.

In a simulated day, a controller is asked once at each stop visit. Live, it is asked again at every message, about
visits that are still to come. So the memory that lasts takes in each visit once, when its bus has left. For each
message, a copy goes on through the forecast visits before those in question, and is then thrown away.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.control.asking import ask, first_memory
from transitjax.control.estimate.replay import Entry, in_pages, reports_of
from transitjax.control.estimate.reports import Reports
from transitjax.control.splitting import Remainder, rejoined
from transitjax.live.tracking.forecast import Bus
from transitjax.numerics.forms import Form, in_form
from transitjax.numerics.indexing import commit, take
from transitjax.scenario.arrays.network import NetworkArrays


@functools.partial(jax.jit, static_argnames="rest")
def _first_memory(network: NetworkArrays, arrays: Any, *, rest: Remainder) -> Any:
    with in_form(Form.CPU), rejoined(arrays, rest) as controller:
        return first_memory(controller.prepare(network), network)


@functools.partial(jax.jit, static_argnames="rest")
def _recall_page(
    network: NetworkArrays, start: tuple[Reports, Any], page: Array, count: Array, arrays: Any, *, rest: Remainder
) -> tuple[Reports, Any]:
    def one_visit(i: Array, carried: tuple[Reports, Any]) -> tuple[Reports, Any]:
        (reports, memory), (*fields, is_new) = carried, take(page, i)
        entry = Entry(*fields)
        _, changed = ask(prepared, entry.observation(network, entry.arrival, reports), memory)
        memory = jax.tree.map(lambda new, old: jnp.where(is_new > 0, new, old), changed, memory)
        return commit(reports_of(network, reports, entry)), memory

    with in_form(Form.CPU), rejoined(arrays, rest) as controller:
        prepared = controller.prepare(network)
        return jax.lax.fori_loop(0, count, one_visit, start)


class Memory:
    """What a controller remembers of one service day, and which visits that has taken in."""

    def __init__(self, network: NetworkArrays, arrays: Any, rest: Remainder) -> None:
        self._arrays, self._rest, self._shape = arrays, rest, (network.shape[0], network.buses)
        self._first = self.lasting = _first_memory(network, arrays, rest=rest)
        self.is_empty = not jax.tree.leaves(self._first)
        self._origin: float | None = None
        self._next_stops: dict[object, int] = {}
        self._numbers: dict[object, int] = {}

    def turn_to(self, origin: float) -> None:
        """Each service day begins afresh."""
        if origin != self._origin:
            self.lasting, self._origin, self._next_stops, self._numbers = self._first, origin, {}, {}

    def numbers(self, buses: list[list[Bus]]) -> np.ndarray:
        """By [line, slot], `Observation.bus`. Slots change from message to message, and these stay with their trips."""
        found = np.zeros(self._shape, int)
        kept: dict[object, int] = {}
        for line, on_line in enumerate(buses):
            used = {self._numbers.get(bus.run.key) for bus in on_line}
            free = (number for number in range(self._shape[1]) if number not in used)
            for slot, bus in enumerate(on_line):
                number = self._numbers.get(bus.run.key)
                found[line, slot] = kept[bus.run.key] = next(free) if number is None else number
        self._numbers = kept
        return found

    def are_new(self, buses: list[list[Bus]], visits: np.ndarray) -> np.ndarray:
        """Which rows of line, slot and stop the lasting memory has not taken in."""
        next_stops = np.zeros(self._shape, int)
        for line, on_line in enumerate(buses):
            next_stops[line, : len(on_line)] = [self._next_stops.get(bus.run.key, 0) for bus in on_line]
        return visits[:, 2] >= next_stops[visits[:, 0], visits[:, 1]]

    def keep(self, memory: Any, buses: list[list[Bus]], visits: np.ndarray) -> None:
        """Make a memory last, which has taken in these visits."""
        self.lasting = memory
        for line, slot, stop in visits.tolist():
            self._next_stops[buses[line][slot].run.key] = stop + 1

    def through(
        self, network: NetworkArrays, reports: Reports, memory: Any, entries: np.ndarray, are_new: np.ndarray
    ) -> tuple[Reports, Any]:
        """The reports after some rows of `Entry`, one by one, and the memory after the new ones."""
        for page, count in in_pages(np.column_stack([entries, are_new])):
            reports, memory = _recall_page(network, (reports, memory), page, count, self._arrays, rest=self._rest)
        return reports, memory
