"""What a control room has seen so far, and what it infers about passengers from that.

The simulator and the live tracker both keep a history by noting visits in it. Each field is an array of
its own, so that the compiler drops whatever a controller does not read.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.model.crowd import Crowd, CrowdChange
from transitjax.model.serve import Draws, serve
from transitjax.model.timing import running_time
from transitjax.model.visit import Order, Visit
from transitjax.scenario.network import Network
from transitjax.scenario.table import NEVER, put, take


class BusLog(NamedTuple):
    """[line, bus]. A trip that has not started has its planned time everywhere; an empty slot has NEVER."""

    next_stop: Array
    planned: Array
    shift: Array
    """The start that would have brought it to its last stop on schedule."""
    due: Array
    """Its departure from the last stop, as expected on arrival."""
    departure: Array
    """The real one. The simulator notes it ahead of time, so only `Observation` may read it."""
    run: Array
    """The mean time to the next stop, under its order."""
    offset: Array
    """The next stop's place in the schedule."""

    @classmethod
    def waiting(cls, planned: Array) -> Self:
        zero = jnp.zeros_like(planned)
        return cls(zero.astype(jnp.int32), planned, planned, planned, planned, zero, zero)


class StopLog(NamedTuple):
    """[line, stop]: the last bus to call. -NEVER before the first."""

    arrival: Array
    planned: Array
    departure: Array
    """As `BusLog.departure`."""


class Note(NamedTuple):
    """The rows that one visit rewrites."""

    visit: Visit
    bus: BusLog
    stop: StopLog
    crowd: CrowdChange


def no_write(shapes: Any) -> Any:
    """A change of these shapes whose indices are past every end, so that applying it does nothing."""

    def filled(leaf: Any) -> Array:
        return jnp.full(leaf.shape, 2**30 if jnp.issubdtype(leaf.dtype, jnp.integer) else 0, leaf.dtype)

    return jax.tree.map(filled, shapes)


class History(eqx.Module):
    buses: BusLog
    stops: StopLog
    crowd: Crowd

    @classmethod
    def start(cls, network: Network) -> Self:
        """Before the first bus. Slot i holds trip i, then trip i + `network.buses`, and so on."""
        lines = jnp.arange(network.shape[0])[:, None]
        never = jnp.full(network.shape, -NEVER)
        planned = network.trips[lines, jnp.arange(network.buses)].planned
        return cls(BusLog.waiting(planned), StopLog(never, never, never), Crowd.empty(network))

    def note(self, network: Network, visit: Visit, order: Order, departure: Array, load: Array) -> Note:
        """What to write down about a visit. `load` is on arrival, and is used only if buses count it."""
        at_stop = (visit.line, visit.stop)
        here = network.stops[at_stop]
        planned = network.trips[visit.line, visit.trip].planned
        estimate = self.crowd.loads[visit.line, visit.bus].people
        counted = network.passenger_counts & ~jnp.asarray(visit.closing)
        load = jnp.where(counted, load, jnp.where((visit.stop > 0) | visit.closing, estimate, 0))
        crowd, expected = serve(network, self.crowd, visit, here, order, Draws(), known_load=load)
        run = running_time(here, network.factors_at(*at_stop, visit.arrival)[1], jnp.asarray(order.speed_change_kmh))
        running = BusLog(
            next_stop=visit.stop + 1,
            planned=planned,
            shift=visit.arrival - here.arrival,
            due=expected.departure,
            departure=departure,
            run=run,
            offset=here.departure + here.run_mean,
        )
        successor = BusLog.waiting(network.trips[visit.line, visit.trip + network.buses].planned)
        bus = jax.tree.map(lambda new, old: jnp.where(visit.stop >= here.last_stop, new, old), successor, running)
        latest = jnp.maximum(departure, take(self.stops.departure, at_stop))
        return Note(visit, bus, StopLog(visit.arrival, planned, latest), crowd)

    def apply(self, note: Note) -> Self:
        line, _, bus, stop, _, closing = note.visit
        # A closing round is no new arrival, and another bus may have come since.
        arrived = (line, jnp.where(closing, self.stops.arrival.shape[1], stop))
        return type(self)(
            buses=jax.tree.map(lambda log, value: put(log, (line, bus), value), self.buses, note.bus),
            stops=StopLog(
                arrival=put(self.stops.arrival, arrived, note.stop.arrival),
                planned=put(self.stops.planned, arrived, note.stop.planned),
                departure=put(self.stops.departure, (line, stop), note.stop.departure),
            ),
            crowd=self.crowd.apply(note.crowd),
        )
