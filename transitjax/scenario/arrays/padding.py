"""A network padded to one of few sizes, so that an edit to its scenario seldom needs another compiled program.

Tables that are only read grow fourfold at a step, since rows that no event touches cost nothing. What each event
works through grows less. No value changes.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from transitjax.numerics.table import Table, round_up, step_up
from transitjax.scenario.arrays.network import NetworkArrays, PartnerRow

_BY_LINE = (
    *("stops", "trips", "blocks", "vehicles", "ridership", "companions", "destinations", "usual_riders"),
    *("incoming", "outgoing", "rejoining", "partners", "factors", "slowed"),
)
# An optimiser looks at no more.
_MOST_PARTNERS = 8


def _grown(tree: Any, size: int, axis: int = 0, fill: Any = None) -> Any:
    """Each array, with its last entry along the axis repeated, or with `fill`."""

    def grown(array: np.ndarray) -> np.ndarray:
        if array.shape[axis] == size:
            return array
        widths = [(0, 0)] * array.ndim
        widths[axis] = (0, size - array.shape[axis])
        return np.pad(array, widths, "edge") if fill is None else np.pad(array, widths, constant_values=fill)

    return jax.tree.map(grown, tree)


def _rows(table: Any, least: int, most: int = 2**18) -> Any:
    return _grown(table, step_up(len(jax.tree.leaves(table)[0]), least, most, 4))


def padded(network: NetworkArrays, *, spare_lines: bool) -> NetworkArrays:
    """On the host. Spare lines have no trips; a controller that may count lines should be given none."""
    network = _with_spare_connections(jax.device_get(network))
    lines, width = network.shape
    trips = step_up(network.trips.data.shape[1], 128, 256)
    columns = width + network.has_transfers * step_up(network.destinations.shape[-1] - width, 16, 32)
    index, sharing = network.piece_index, network.sharing
    if index is not None:
        index = index._replace(grids=_rows(index.grids, 512, 2**13), pieces=_rows(index.pieces, 2**16))
    if sharing is not None:
        sharing = sharing._replace(mixes=_grown(_rows(sharing.mixes, 1024, 2**14), columns, -1, 0))
    network = dataclasses.replace(
        network,
        **{name: _grown(getattr(network, name), trips, 1) for name in ("trips", "blocks", "vehicles")},
        **{name: _grown(getattr(network, name), columns, -1, 0) for name in ("destinations", "usual_riders")},
        due=_rows(network.due, 4096, 2**16),
        visits=step_up(network.visits, 4096, 2**16, 4),
        queues=_rows(network.queues, 512, 2**13),
        pieces=_rows(network.pieces, 2**14),
        piece_starts=_rows(network.piece_starts, 2**14),
        piece_index=index,
        sharing=sharing,
        buses=step_up(network.buses, 16, 32),
        reports=network.reports and step_up(network.reports, 128, 2**20, 4),
    )
    return _with_spare_lines(network, step_up(lines + 1, 6, 48)) if spare_lines else network


def _with_spare_lines(network: NetworkArrays, lines: int) -> NetworkArrays:
    fields = {name: _grown(getattr(network, name), lines) for name in _BY_LINE}
    # A line's last trip is padding.
    for table in filter(None, (fields["trips"], fields["blocks"], fields["vehicles"])):
        table.data[network.shape[0] :] = table.data[-1, -1].copy()
    sharing = network.sharing and network.sharing._replace(members=_grown(network.sharing.members, lines))
    return dataclasses.replace(network, **fields, sharing=sharing)


def _with_spare_connections(network: NetworkArrays) -> NetworkArrays:
    if not network.has_transfers:
        return network
    connections = _rows(network.connections, 128, 2048)
    old, none = len(network.connections.data) - 1, len(connections.data) - 1

    def renumbered(numbers: Any) -> Any:
        return np.where(numbers == old, none, numbers).astype(numbers.dtype)

    def width(table: Any) -> int:
        return table.shape[-1] if table.shape[-1] <= 2 else round_up(table.shape[-1], 4)

    partners = network.partners.all
    partners = partners._replace(inbound=renumbered(partners.inbound), outbound=renumbered(partners.outbound))
    if partners.exists.shape[-1] >= 3:
        fills = PartnerRow(*np.array([0, 0, 0, none, none]))
        some = (field[..., :_MOST_PARTNERS] for field in partners)
        partners = PartnerRow(
            *(_grown(field, _MOST_PARTNERS, -1, fill) for field, fill in zip(some, fills, strict=True))
        )
    return dataclasses.replace(
        network,
        connections=connections,
        incoming=_grown(renumbered(network.incoming), width(network.incoming), -1, none),
        outgoing=_grown(renumbered(network.outgoing), width(network.outgoing), -1, none),
        rejoining=_grown(network.rejoining, width(network.outgoing), -1, -1),
        partners=Table.of(partners),
    )
