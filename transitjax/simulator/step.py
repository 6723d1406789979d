"""One event of a day: the next bus to reach a stop, or to close its doors at a transfer stop.

A step reads the state and returns the rows to rewrite; `World.apply` writes them. The loop writes first
and reads afterwards, because XLA copies a whole array that one iteration reads and then updates.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from transitjax.control.base import Controller, permitted
from transitjax.control.history import History, Note
from transitjax.control.observation import Observation, smallest
from transitjax.model.crowd import Crowd, CrowdChange
from transitjax.model.serve import FOLLOWING_GAP, serve
from transitjax.model.timing import running_time
from transitjax.model.transfers import SAME_INSTANT
from transitjax.model.visit import Order, Visit
from transitjax.runtime import VECTOR
from transitjax.scenario.network import Network
from transitjax.scenario.table import NEVER, Table, put, take, whole
from transitjax.simulator.noise import Noise, lognormal
from transitjax.simulator.records import Counters, Tally, Trajectory, count, tally


class Bus(NamedTuple):
    """A slot's next event."""

    trip: Array
    stop: Array
    arrival: Array
    closing: Array
    speed_ordered: Array
    speed_driven: Array


class Change(NamedTuple):
    bus: Bus
    next_event: Array
    line_next_event: Array
    latest_arrival: Array
    crowd: CrowdChange
    note: Note
    tally: Tally
    counters: Counters
    row: Array
    trajectory: Trajectory


class World(eqx.Module):
    buses: Table[Bus]  # line bus
    next_event: Float[Array, "line bus"]
    line_next_event: Float[Array, " line"]
    """Each line's earliest, so that finding the next event does not scan every bus of a large network."""
    latest_arrival: Float[Array, "line stop"]
    """At the next stop, among the buses that have left this one."""
    crowd: Crowd
    history: History
    tally: Table[Tally]  # line stop
    counters: Counters
    trajectory: Table[Trajectory] | None  # visit

    @classmethod
    def start(cls, network: Network, beliefs: Network, noise: Noise, trajectory: bool) -> Self:
        trip = jnp.arange(network.buses)
        dispatch = dispatch_time(network, noise, jnp.arange(network.shape[0])[:, None], trip)
        zero = jnp.zeros(())
        return cls(
            buses=Table.of(Bus(trip, zero, dispatch, zero, zero, zero)),
            next_event=stop_gradient(dispatch),
            line_next_event=stop_gradient(dispatch.min(axis=1)),
            latest_arrival=jnp.full(network.shape, -NEVER),
            crowd=Crowd.empty(network),
            history=History.start(beliefs),
            tally=Table.zeros(Tally, *network.shape),
            counters=Counters(*[jnp.zeros((), jnp.int32)] * len(Counters._fields)),
            trajectory=Table.zeros(Trajectory, network.visits) if trajectory else None,
        )

    def apply(self, change: Change) -> Self:
        line, _, bus, stop, _, _ = change.note.visit
        return type(self)(
            buses=self.buses.set((line, bus), change.bus),
            next_event=put(self.next_event, (line, bus), change.next_event),
            line_next_event=put(self.line_next_event, line, change.line_next_event),
            latest_arrival=put(self.latest_arrival, (line, stop), change.latest_arrival),
            crowd=self.crowd.apply(change.crowd),
            history=self.history.apply(change.note),
            tally=self.tally.add((line, stop), change.tally),
            counters=jax.tree.map(jnp.add, self.counters, change.counters),
            trajectory=None if self.trajectory is None else self.trajectory.add(change.row, change.trajectory),
        )


def dispatch_time(network: Network, noise: Noise, line: Array, trip: Array) -> Array:
    row = network.trips[line, trip]
    return row.planned + row.dispatch_sd * noise.at(whole(row.first_visit)).dispatch


def earliest(times: Float[Array, " n"]) -> tuple[Array, Array]:
    """The least of `times`, and the first place that has it."""
    count = len(times)
    if count <= 4 * VECTOR:
        (time,), (place,) = smallest(times, 1)
        return time, place
    # XLA scans a long row one element at a time, so it is folded first. The last block may overlap the one before.
    width, places = max(VECTOR, count // VECTOR), np.arange(count, dtype=np.int32)
    best, where = times[:width], jnp.asarray(places[:width])
    for end in range(2 * width, count + width, width):
        block = slice(min(end, count) - width, end)
        sooner = times[block] < best
        best, where = jnp.where(sooner, times[block], best), jnp.where(sooner, places[block], where)
    return best.min(), jnp.where(best == best.min(), where, count).min()


def next_visit(network: Network, world: World) -> tuple[Visit, Bus, Array]:
    """The earliest event, its slot, and the earliest of the line's others."""
    time, line = earliest(world.line_next_event)
    (_, then), (slot, _) = smallest(take(world.next_event, line), 2)
    bus = world.buses[line, slot]
    closing = bus.closing > 0 if network.has_transfers else False
    # After the day's last event, a line past the end makes every write a no-op.
    line = jnp.where(time < NEVER / 2, line, network.shape[0])
    return Visit(line, whole(bus.trip), slot, whole(bus.stop), bus.arrival, closing), bus, then


def observe(beliefs: Network, world: World, visit: Visit) -> Observation:
    return Observation(beliefs, visit.arrival, visit, world.history)


def step(network: Network, beliefs: Network, controller: Controller, noise: Noise, world: World) -> Change:
    visit, bus, then = next_visit(network, world)
    at_stop = (visit.line, visit.stop)
    here, trip = network.stops[at_stop], network.trips[visit.line, visit.trip]
    row = whole(trip.first_visit) + visit.stop
    luck = noise.at(row)
    happening = visit.line < network.shape[0]
    arriving = ~jnp.asarray(visit.closing)

    # Decide. The control room does not learn whether the driver complies.
    observation = observe(beliefs, world, visit)
    order = permitted(controller.decide(observation), observation)
    obeys = luck.obedience < network.compliance
    driven = Order(
        hold_s=jnp.where(obeys, order.hold_s, 0),
        speed_change_kmh=jnp.where(arriving, jnp.where(obeys, order.speed_change_kmh, 0), bus.speed_driven),
        until=order.until,
    )
    order = order._replace(speed_change_kmh=jnp.where(arriving, order.speed_change_kmh, bus.speed_ordered))

    # Alight, board and hold.
    crowd, served = serve(network, world.crowd, visit, here, driven, luck.passengers, trip.measured)
    load = jnp.where(visit.stop > 0, world.crowd.loads[visit.line, visit.bus].people, 0)
    note = world.history.note(beliefs, visit, order, served.departure, load)

    # Depart.
    factor = network.factors_at(*at_stop, served.departure)[1]
    mean = running_time(here, factor, jnp.asarray(driven.speed_change_kmh))
    arrival = served.departure + lognormal(mean, here.run_sd * factor, noise, luck.running)
    ahead = take(world.latest_arrival, at_stop)
    arrival = jnp.where(here.overtaking > 0, arrival, jnp.maximum(arrival, ahead + FOLLOWING_GAP))

    # Schedule the slot's next event: this visit's closing round, the next stop, or the next trip.
    ends = visit.stop >= here.last_stop
    dispatch = dispatch_time(network, noise, visit.line, visit.trip + network.buses)
    arrival = jnp.where(ends, dispatch, arrival)
    following = Bus(
        trip=bus.trip + ends * network.buses,
        stop=jnp.where(ends, 0, bus.stop + served.final),
        arrival=jnp.where(served.final, arrival, visit.arrival),
        closing=(~served.final).astype(float),
        speed_ordered=jnp.asarray(order.speed_change_kmh),
        speed_driven=jnp.asarray(driven.speed_change_kmh),
    )
    event = stop_gradient(jnp.where(served.final, arrival, served.departure + SAME_INSTANT))

    run = jnp.where(ends, 0, arrival - served.departure)
    leader_arrival = take(world.history.stops.arrival, at_stop)
    return Change(
        bus=following,
        next_event=event,
        line_next_event=jnp.minimum(event, then),
        latest_arrival=jnp.where(served.final, arrival, ahead),
        crowd=crowd,
        note=note,
        tally=tally(visit, here, trip, served, driven, run, leader_arrival),
        counters=count(happening & arriving, jnp.asarray(order.status), happening & ends & (dispatch < visit.arrival)),
        row=jnp.where(happening, row, network.visits),
        trajectory=Trajectory(
            arrival=arriving * visit.arrival,
            departure=served.final * served.departure,
            hold=served.hold,
            speed_change=served.final * driven.speed_change_kmh,
            boarded=served.boarded,
            alighted=served.alighted,
            load=served.final * served.load.people,
            left_behind=served.final * crowd.queue.denied,
        ),
    )
