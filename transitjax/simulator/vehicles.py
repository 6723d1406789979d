"""Today's vehicles: how well each complies, and which are absent, whose trips are taken out of the tables."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from transitjax.numerics.table import NEVER, NOWHERE, Table, as_index, put, take
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.simulator.noise import Noise


def trips_that_run(network: NetworkArrays, noise: Noise) -> Bool[Array, "line trip"]:
    planned = jnp.asarray(network.trips.all.planned) < NEVER / 2
    if network.vehicles is None:
        return planned
    vehicles = network.vehicles.all
    return planned & (noise.attendance(as_index(vehicles.number)) >= vehicles.absent_share)


def with_habits(network: NetworkArrays, noise: Noise) -> NetworkArrays:
    """Each vehicle's compliance moves from the mean towards all or nothing, in a way that keeps the mean."""
    assert network.vehicles is not None
    trips = network.trips.all
    willing = noise.willingness(as_index(network.vehicles.all.number)) < trips.compliance
    own = trips.compliance + noise.random * network.limits.compliance_spread * (willing - trips.compliance)
    return dataclasses.replace(network, trips=Table.of(trips._replace(compliance=own)))


def with_only(network: NetworkArrays, running: Bool[Array, "line trip"]) -> NetworkArrays:
    """The running trips, moved up in order. Each keeps its visits' numbers, and so its draws and published times."""
    place = jnp.cumsum(running, axis=1) - 1
    index = jnp.arange(len(running))[:, None], jnp.where(running, place, NOWHERE)

    def moved_up(table: Table[Any]) -> Table[Any]:
        padding = jnp.broadcast_to(table.data[:, -1:], table.data.shape)
        return Table(put(padding, index, table.data), table.row_type)

    blocks = network.blocks
    if blocks is not None:
        rows = blocks.all
        successor = as_index(rows.next_line), as_index(rows.next_trip)
        next_line = jnp.where(take(running, successor), rows.next_line, NOWHERE)
        blocks = moved_up(Table.of(rows._replace(next_line=next_line, next_trip=take(place, successor))))
    return dataclasses.replace(network, trips=moved_up(network.trips), blocks=blocks, vehicles=None)
