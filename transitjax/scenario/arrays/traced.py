"""Changes to a scenario's arrays that may be traced, and so batched and differentiated."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from transitjax.numerics.indexing import NEVER, NOWHERE, as_index, take
from transitjax.numerics.smooth import ratio
from transitjax.numerics.table import Table, before
from transitjax.scenario.arrays.network import Factors, NetworkArrays, StopRow
from transitjax.scenario.arrays.passengers import PassengerArrays, PieceRow
from transitjax.scenario.arrays.timing import service_time


def with_slowing(stops: StopRow, demand: Any, running: Any, door: Any) -> Factors:
    """Factors by [line, stop, period], with the time that they add. The arrays may be NumPy's or JAX's."""
    service = stops.usual_dwell - door
    slowed = before((demand - 1) * service[..., None] + (running - 1) * stops.run_mean[..., None])
    return Factors(demand=demand, running=running, slowed=slowed)


def multiplied(table: Table[Any], **factors: ArrayLike) -> Table[Any]:
    """The table with some of its fields multiplied."""
    rows = table.all
    return table.replace(**{name: getattr(rows, name) * factor for name, factor in factors.items()})


class Scaling(NamedTuple):
    """Factors, each of which is one number or an array by [line, stop]."""

    demand: ArrayLike = 1.0
    running_time: ArrayLike = 1.0
    spread: ArrayLike = 1.0
    boarding: ArrayLike = 1.0
    capacity: ArrayLike = 1.0


def scaled_network(network: NetworkArrays, by: Scaling) -> NetworkArrays:
    """With the usual times to match. Computed published times follow them on lines that have no timed passengers."""
    old, dwell = network.stops.all, network.dwell._replace(boarding=network.dwell.boarding * by.boarding)
    # Those who change lines come from many stops, and are believed to grow as all demand does.
    overall = ratio(jnp.sum(old.rate * by.demand), old.rate.sum(), 1.0)
    rates = jnp.stack([old.rate * by.demand, old.transfer_rate * overall], axis=-1)
    growth = ratio(rates.sum(axis=-1), old.rate + old.transfer_rate, overall)
    boarders = jnp.sum(rates[..., None] * network.destinations_by_kind, axis=2)
    riders, stop = before(boarders) * old.headway[..., None], jnp.arange(network.shape[1])
    arriving, staying = riders[:, stop, stop], riders[:, stop, jnp.minimum(stop + 1, stop[-1])]

    service = service_time(dwell, alighting=arriving - staying, boarding=rates.sum(axis=-1) * old.headway)
    run, spread = old.run_mean * by.running_time, old.run_sd * by.spread
    arrival = before(service + run)
    rows = old._replace(
        rate=rates[..., 0],
        transfer_rate=rates[..., 1],
        usual_load=staying,
        run_mean=run,
        run_sd=spread,
        run_variance=before(spread**2),
        arrival=arrival,
        departure=arrival + service,
        to_end=jnp.take_along_axis(arrival, as_index(old.last_stop), axis=1) - arrival,
        capacity=old.capacity * by.capacity,
    )
    follows = (old.judged_on_leaving[:, :1] == 0) & ~jnp.any(network.ridership.all.timed > 0, axis=1, keepdims=True)
    moves = follows * (rows.arrival - old.arrival), follows * (rows.departure - old.departure)
    return dataclasses.replace(
        network,
        stops=Table.of(rows),
        dwell=dwell,
        due=_due_moved(network, *moves),
        factors=jnp.stack(with_slowing(rows, network.factors[..., 0], network.factors[..., 1], dwell.door), axis=-1),
        destinations=boarders / jnp.where(rates.sum(axis=-1) > 0, rates.sum(axis=-1), 1)[..., None],
        usual_riders=riders,
        partners=multiplied(network.partners, inbound_rate=overall, outbound_rate=overall),
        ridership=multiplied(network.ridership, own=growth, shared=growth, timed=growth),
    )


class Sources(NamedTuple):
    """By [source], the calls whose demand joins each queue, and the share of the queue that each brings."""

    queue: Int[Array, " source"]
    line: Int[Array, " source"]
    stop: Int[Array, " source"]
    share: Float[Array, " source"]


def scaled_passengers(passengers: PassengerArrays, sources: Sources, factor: ArrayLike) -> PassengerArrays:
    """With demand multiplied by one factor, or by one for each [line, stop]."""
    demand = jnp.asarray(factor)
    if demand.ndim:
        first_pieces, more = passengers.queues.all.first_piece, demand[sources.line, sources.stop] - 1
        by_queue = jnp.ones(len(first_pieces)).at[sources.queue].add(more * sources.share)
        demand = by_queue[jnp.searchsorted(first_pieces, jnp.arange(len(passengers.piece_starts)), "right") - 1]
    of_people = [name for name in PieceRow._fields if name not in ("start", "end", "next_end")]
    return dataclasses.replace(passengers, pieces=multiplied(passengers.pieces, **dict.fromkeys(of_people, demand)))


def _due_moved(network: NetworkArrays, arrival: Array, departure: Array) -> Table[Any]:
    """The published times, with every trip's moved by these seconds at each [line, stop]."""
    trips, stop = network.trips.all, jnp.arange(network.shape[1])
    real = (trips.planned < NEVER / 2)[..., None] & (stop <= network.stops.all.last_stop)[:, None]
    visits = jnp.where(real, as_index(trips.first_visit)[..., None] + stop, NOWHERE)
    moves = jnp.stack([arrival, departure, jnp.zeros_like(arrival)], axis=-1)
    return network.due.with_data(jnp.asarray(network.due.data).at[visits].add(moves[:, None], mode="drop"))


class Shifts(NamedTuple):
    """Moves of the published times. They are right to first order, so they serve to take a gradient at zero."""

    starts: Float[Array, "line trip"]
    visits: Float[Array, " visit"]
    """The move of each trip's time at each stop, counted from its start."""
    people: Float[Array, " piece"]
    """Who come as a piece begins. Moving a step in a rate by a second adds or removes a second's worth there."""
    counted: Float[Array, " piece"]


def shifted_network(network: NetworkArrays, shifts: Shifts) -> NetworkArrays:
    blocks, due = network.blocks, network.due.all
    if blocks is not None:
        rows = blocks.all
        following = take(shifts.starts, (as_index(rows.next_line), as_index(rows.next_trip)))
        blocks = blocks.replace(next_planned=rows.next_planned + following)
    return dataclasses.replace(
        network,
        trips=network.trips.replace(planned=network.trips.all.planned + shifts.starts),
        due=network.due.replace(arrival=due.arrival + shifts.visits, departure=due.departure + shifts.visits),
        blocks=blocks,
    )


def shifted_passengers(passengers: PassengerArrays, shifts: Shifts) -> PassengerArrays:
    pieces, changed = passengers.pieces.all, {}
    moments = shifts.counted * jnp.where(pieces.start > -NEVER / 2, pieces.start, 0)
    for total, added in {"people": shifts.people, "counted": shifts.counted, "moment": moments}.items():
        for name in (f"{total}_at_start", f"{total}_at_end"):
            changed[name] = getattr(pieces, name) + jnp.cumsum(added)
    return dataclasses.replace(passengers, pieces=passengers.pieces.replace(**changed))
