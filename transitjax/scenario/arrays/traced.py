"""Changes to a network's arrays that may be traced, and so batched and differentiated."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from transitjax.numerics.table import NEVER, NOWHERE, Table, as_index, before, take
from transitjax.scenario.arrays.network import NetworkArrays, StopRow


def slowed(stops: StopRow, factors: Any, door: Any) -> Any:
    """`NetworkArrays.slowed`, from NumPy or JAX arrays."""
    service = stops.departure - stops.arrival - door
    return before((factors[:, :, 0] - 1) * service[..., None] + (factors[:, :, 1] - 1) * stops.run_mean[..., None])


def _times(table: Table[Any], factor: ArrayLike, *fields: str) -> Table[Any]:
    rows = table.all
    return Table.of(rows._replace(**{name: getattr(rows, name) * factor for name in fields}))


def scaled(network: NetworkArrays, demand: ArrayLike, running_time: ArrayLike, spread: ArrayLike) -> NetworkArrays:
    """With the usual times to match. Computed published times follow them on lines that have no timed passengers."""
    old, door = network.stops.all, network.dwell.door
    rows = _times(network.stops, demand, "rate", "transfer_rate", "usual_load").all
    service, run = door + (old.departure - old.arrival - door) * demand, old.run_mean * running_time
    arrival = before(service + run)
    rows = rows._replace(
        run_mean=run,
        run_sd=old.run_sd * spread,
        run_variance=old.run_variance * spread**2,
        arrival=arrival,
        departure=arrival + service,
        to_end=jnp.take_along_axis(arrival, as_index(old.last_stop), axis=1) - arrival,
    )
    follows = (old.judged_on_leaving[:, :1] == 0) & ~jnp.any(network.ridership.all.timed > 0, axis=1, keepdims=True)
    moves = jnp.stack([rows.arrival - old.arrival, rows.departure - old.departure, jnp.zeros_like(run)], axis=-1)
    due = network.due.data.at[_visits(network)].add((follows[..., None] * moves)[:, None], mode="drop")
    of_people = [name for name in network.pieces.all._fields if name not in ("start", "end", "next_end")]
    return dataclasses.replace(
        network,
        stops=Table.of(rows),
        due=Table(due, network.due.row_type),
        slowed=slowed(rows, network.factors, door),
        usual_riders=network.usual_riders * demand,
        pieces=_times(network.pieces, demand, *of_people),
        connections=_times(network.connections, demand, "rate"),
        ridership=_times(network.ridership, demand, "own", "shared", "timed"),
    )


def _visits(network: NetworkArrays) -> Array:
    """[line, trip, stop]: each one's number, or NOWHERE."""
    trips, stop = network.trips.all, jnp.arange(network.shape[1])
    real = (trips.planned < NEVER / 2)[..., None] & (stop <= network.stops.all.last_stop)[:, None]
    return jnp.where(real, as_index(trips.first_visit)[..., None] + stop, NOWHERE)


class Shifts(NamedTuple):
    """Moves of the published times. They are right to first order, so they serve to take a gradient at zero."""

    starts: Float[Array, "line trip"]
    stops: Float[Array, "line stop"]
    """Of every trip's time there, from its start."""
    people: Float[Array, " piece"]
    """Who come as a piece begins. Moving a step in a rate by a second adds or removes a second's worth there."""
    counted: Float[Array, " piece"]


def shifted(network: NetworkArrays, shifts: Shifts | None) -> NetworkArrays:
    if shifts is None:
        return network
    trips, pieces, blocks = network.trips.all, network.pieces.all, network.blocks
    moves = shifts.stops[..., None] * jnp.array([1, 1, 0])
    due = network.due.data.at[_visits(network)].add(moves[:, None], mode="drop")
    moments = shifts.counted * jnp.where(pieces.start > -NEVER / 2, pieces.start, 0)
    totals = {"people": shifts.people, "counted": shifts.counted, "moment": moments}
    names = [(f"{total}_at_{end}", jnp.cumsum(added)) for total, added in totals.items() for end in ("start", "end")]
    if blocks is not None:
        rows = blocks.all
        following = take(shifts.starts, (as_index(rows.next_line), as_index(rows.next_trip)))
        blocks = Table.of(rows._replace(next_planned=rows.next_planned + following))
    return dataclasses.replace(
        network,
        trips=Table.of(trips._replace(planned=trips.planned + shifts.starts)),
        due=Table(due, network.due.row_type),
        blocks=blocks,
        pieces=Table.of(pieces._replace(**{name: getattr(pieces, name) + added for name, added in names})),
    )
