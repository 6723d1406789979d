"""Changes to a scenario's arrays that may be traced, and so batched and differentiated."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from transitjax.numerics.indexing import NEVER, NOWHERE, as_index, take
from transitjax.numerics.table import Table, before
from transitjax.scenario.arrays.network import Factors, NetworkArrays, StopRow
from transitjax.scenario.arrays.passengers import PassengerArrays, PieceRow


def with_slowing(stops: StopRow, demand: Any, running: Any, door: Any) -> Factors:
    """Factors by [line, stop, period], with the time that they add. The arrays may be NumPy's or JAX's."""
    service = stops.usual_dwell - door
    slowed = before((demand - 1) * service[..., None] + (running - 1) * stops.run_mean[..., None])
    return Factors(demand=demand, running=running, slowed=slowed)


def multiplied(table: Table[Any], **factors: ArrayLike) -> Table[Any]:
    """The table with some of its fields multiplied."""
    rows = table.all
    return table.replace(**{name: getattr(rows, name) * factor for name, factor in factors.items()})


def scaled_network(
    network: NetworkArrays, *, demand: ArrayLike = 1.0, running_time: ArrayLike = 1.0, spread: ArrayLike = 1.0
) -> NetworkArrays:
    """With the usual times to match. Computed published times follow them on lines that have no timed passengers."""
    old, door = network.stops.all, network.dwell.door
    service, run = door + (old.usual_dwell - door) * demand, old.run_mean * running_time
    arrival = before(service + run)
    rows = old._replace(
        rate=old.rate * demand,
        transfer_rate=old.transfer_rate * demand,
        usual_load=old.usual_load * demand,
        run_mean=run,
        run_sd=old.run_sd * spread,
        run_variance=old.run_variance * spread**2,
        arrival=arrival,
        departure=arrival + service,
        to_end=jnp.take_along_axis(arrival, as_index(old.last_stop), axis=1) - arrival,
    )
    follows = (old.judged_on_leaving[:, :1] == 0) & ~jnp.any(network.ridership.all.timed > 0, axis=1, keepdims=True)
    moves = follows * (rows.arrival - old.arrival), follows * (rows.departure - old.departure)
    return dataclasses.replace(
        network,
        stops=Table.of(rows),
        due=_due_moved(network, *moves),
        factors=jnp.stack(with_slowing(rows, network.factors[..., 0], network.factors[..., 1], door), axis=-1),
        usual_riders=network.usual_riders * demand,
        partners=multiplied(network.partners, inbound_rate=demand, outbound_rate=demand),
        ridership=multiplied(network.ridership, own=demand, shared=demand, timed=demand),
    )


def scaled_passengers(passengers: PassengerArrays, demand: ArrayLike) -> PassengerArrays:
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
    stops: Float[Array, "line stop"]
    """The moves of every trip's time at a stop, counted from its start."""
    people: Float[Array, " piece"]
    """Who come as a piece begins. Moving a step in a rate by a second adds or removes a second's worth there."""
    counted: Float[Array, " piece"]


def shifted_network(network: NetworkArrays, shifts: Shifts) -> NetworkArrays:
    blocks = network.blocks
    if blocks is not None:
        rows = blocks.all
        following = take(shifts.starts, (as_index(rows.next_line), as_index(rows.next_trip)))
        blocks = blocks.replace(next_planned=rows.next_planned + following)
    return dataclasses.replace(
        network,
        trips=network.trips.replace(planned=network.trips.all.planned + shifts.starts),
        due=_due_moved(network, shifts.stops, shifts.stops),
        blocks=blocks,
    )


def shifted_passengers(passengers: PassengerArrays, shifts: Shifts) -> PassengerArrays:
    pieces, changed = passengers.pieces.all, {}
    moments = shifts.counted * jnp.where(pieces.start > -NEVER / 2, pieces.start, 0)
    for total, added in {"people": shifts.people, "counted": shifts.counted, "moment": moments}.items():
        for name in (f"{total}_at_start", f"{total}_at_end"):
            changed[name] = getattr(pieces, name) + jnp.cumsum(added)
    return dataclasses.replace(passengers, pieces=passengers.pieces.replace(**changed))
