"""Arrays padded to one of few sizes, so that an edit to a scenario seldom needs another compiled program.

Tables that are only read grow fourfold at a step, since rows that no event touches cost nothing. What each event
works through grows less. No value changes.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from transitjax.numerics.sizes import round_up, step_up
from transitjax.scenario.arrays.connections import MOST_PARTNERS
from transitjax.scenario.arrays.incidents import IncidentArrays
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.passengers import PassengerArrays, Transfers
from transitjax.scenario.arrays.world import WorldArrays

_BY_COLUMN = ("destinations", "destinations_by_kind", "usual_riders")
_BY_LINE = ("stops", "trips", "blocks", "ridership", "companions", "partners", "factors", *_BY_COLUMN)


def _grown(tree: Any, size: int, axis: int = 0, fill: Any = None) -> Any:
    """Each array, with its last entry along the axis repeated, or with `fill`."""

    def grown(array: np.ndarray) -> np.ndarray:
        if array.shape[axis] == size:
            return array
        widths = [(0, 0)] * array.ndim
        widths[axis] = (0, size - array.shape[axis])
        return np.pad(array, widths, "edge") if fill is None else np.pad(array, widths, constant_values=fill)

    return jax.tree.map(grown, tree)


def _rows(table: Any, least: int, most: int = 2**18, fill: Any = None) -> Any:
    return _grown(table, step_up(len(jax.tree.leaves(table)[0]), least, most, 4), fill=fill)


def padded_network(network: NetworkArrays, *, spare_lines: bool) -> NetworkArrays:
    """Spare lines have no trips. A controller that may count lines should be given none."""
    lines, width = network.shape
    trips, more_columns = step_up(network.no_trip + 1, 128, 256), network.destinations.shape[-1] - width
    columns = width + (more_columns and step_up(more_columns, 16, 32))
    partners = network.partners
    network = dataclasses.replace(
        network,
        **{name: _grown(getattr(network, name), trips, 1) for name in ("trips", "blocks")},
        **{name: _grown(getattr(network, name), columns, -1, 0) for name in _BY_COLUMN},
        partners=_grown(partners, MOST_PARTNERS, 2, 0) if network.most_partners > 2 else partners,
        due=_rows(network.due, 4096, 2**16),
        buses=step_up(network.buses, 16, 32),
    )
    if not spare_lines:
        return network
    fields = {name: _grown(getattr(network, name), step_up(lines + 1, 6, 48)) for name in _BY_LINE}
    # A line's last trip is padding.
    for table in filter(None, (fields["trips"], fields["blocks"])):
        table.data[lines:] = table.data[-1, -1].copy()
    return dataclasses.replace(network, **fields)


def padded_world(world: WorldArrays, like: NetworkArrays) -> WorldArrays:
    """In the sizes of a network that is padded already."""
    lines, waits = like.shape[0], world.shared_published_wait
    return WorldArrays(
        passengers=_padded_passengers(world.passengers, lines, columns=like.destinations.shape[-1]),
        stops=_grown(world.stops, lines),
        trips=_grown(_grown(world.trips, like.no_trip + 1, 1), lines),
        published_wait=_grown(world.published_wait, lines),
        shared_published_wait=_rows(waits, 128, 2048, fill=np.nan) if len(waits) else waits,
        extra_walk=_grown(world.extra_walk, lines),
        walking_weight=world.walking_weight,
        incidents=world.incidents and _padded_incidents(world.incidents, like),
        vehicles_differ=world.vehicles_differ,
        visits=step_up(world.visits, 4096, 2**16, 4),
    )


def _padded_incidents(incidents: IncidentArrays, like: NetworkArrays) -> IncidentArrays:
    old, lines, columns = incidents.destinations, like.shape[0], like.destinations.shape[-1]
    by_column = {name: _grown(getattr(old, name), columns, -1, 0) for name in ("names", "alights_at", "earlier")}
    return dataclasses.replace(
        incidents,
        losses=_grown(_grown(incidents.losses, like.no_trip + 1, 1), lines),
        destinations=_grown(dataclasses.replace(old, **by_column), lines),
    )


def _padded_passengers(passengers: PassengerArrays, lines: int, columns: int) -> PassengerArrays:
    index = passengers.piece_index
    if index is not None:
        index = index._replace(grids=_rows(index.grids, 512, 2**13), pieces=_rows(index.pieces, 2**16))
    return dataclasses.replace(
        passengers,
        queues=_rows(passengers.queues, 512, 2**13),
        counted=_rows(passengers.counted, 512, 2**13),
        members=_grown(passengers.members, lines),
        mixes=_grown(_rows(passengers.mixes, 1024, 2**14), columns, -1, 0),
        transfers=passengers.transfers and _padded_transfers(passengers.transfers, lines),
        pieces=_rows(passengers.pieces, 2**14),
        piece_starts=_rows(passengers.piece_starts, 2**14),
        piece_index=index,
    )


def _padded_transfers(transfers: Transfers, lines: int) -> Transfers:
    def width(size: int) -> int:
        return size if size <= 2 else round_up(size, 4)

    old = np.asarray(transfers.by_call.data)
    # The first row is all padding.
    data = np.tile(old[:1, :1], (step_up(len(old), 128, 2048, 4), width(max(old.shape[1], 2)), 1))
    data[: len(old), : old.shape[1]] = old
    return dataclasses.replace(
        transfers,
        rows=_grown(transfers.rows, lines),
        by_call=transfers.by_call.with_data(data),
        queues=_rows(transfers.queues, 128, 2048),
        most_leaving=width(transfers.most_leaving),
    )
