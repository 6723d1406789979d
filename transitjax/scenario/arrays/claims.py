"""Which calls touch the same things, and which lines hear of each other. A step needs both to take several events."""

from typing import Any, NamedTuple

import numpy as np

from transitjax.numerics.indexing import NOWHERE
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.world import WorldArrays

# A table holds floats, in which so many bits are exact. In a larger cluster, some calls wait needlessly.
_BITS = 24


class ClaimRow(NamedTuple):
    """Two calls are rivals if they touch the same queue, connection, shared link or vehicle. Each is its own rival."""

    cluster: Any
    """A number that rivals share, and so the rivals of rivals too."""
    bit: Any
    """The power of two that stands for this call in its cluster."""
    rivals: Any
    """The sum of its rivals' bits."""
    companions: Any
    """A number that lines share if passengers' choices or vehicles join them, directly or through others."""
    partners: Any
    """The same, if transfers count too."""


def claim_table(network: NetworkArrays, world: WorldArrays, beliefs: NetworkArrays) -> Table[ClaimRow]:
    """On the host."""
    # SciPy is slow to import, and a small network's run never comes here.
    from scipy.sparse import coo_array, hstack

    lines, stops = network.shape
    touches = hstack(
        [
            coo_array((np.ones(len(calls)), (calls, things)), shape=(lines * stops, things.max(initial=0) + 1))
            for calls, things in things_touched(network, world).values()
        ]
    )
    call, rival = (touches @ touches.T).nonzero()
    cluster = _groups(call, rival, lines * stops)
    in_order = np.argsort(cluster, kind="stable")
    place = np.argsort(in_order) - np.searchsorted(cluster[in_order], cluster)
    bit, rivals = 1 << place % _BITS, np.zeros(lines * stops, int)
    np.bitwise_or.at(rivals, call, bit[rival])
    companions, partners = lines_in_touch(beliefs)
    rows = ClaimRow(
        cluster=cluster.reshape(lines, stops),
        bit=bit.reshape(lines, stops),
        rivals=rivals.reshape(lines, stops),
        companions=companions[:, None],
        partners=partners[:, None],
    )
    table = Table.of(rows)
    return table.with_data(table.data.astype(network.stops.data.dtype))


def _groups(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` items, a number that it shares with all those to which these pairs join it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    return connected_components(coo_array((np.ones(len(first)), (first, second)), shape=(count, count)))[1]


def _handovers(network: NetworkArrays) -> np.ndarray:
    """By [2, pair], the lines from which and to which some vehicle goes."""
    if network.blocks is None:
        return np.zeros((2, 0), int)
    next_line = np.asarray(network.blocks.all.next_line, int)
    return np.unique([np.nonzero(next_line < NOWHERE)[0], next_line[next_line < NOWHERE]], axis=1)


def things_touched(network: NetworkArrays, world: WorldArrays) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each kind of thing, pairs of a call and a thing that its events read or write. Calls go line by line."""

    def pairs(call: np.ndarray, thing: Any, *, where: Any = True) -> tuple[np.ndarray, np.ndarray]:
        call, thing, where = np.broadcast_arrays(call, np.asarray(thing, int), where)
        return call[where], thing[where]

    (lines, stops), passengers = network.shape, world.passengers
    call = np.arange(lines * stops).reshape(lines, stops)
    queue, link = np.asarray(passengers.members.all.queue, int), world.stops.all.shared_link
    ends, (giver, taker) = call[:, 0] + np.asarray(network.stops.all.last_stop[:, 0], int), _handovers(network)
    found = {
        "own stop": pairs(call, call),
        "queue": pairs(call[..., None], queue, where=passengers.queues.all.headway[queue] > 0),
        "shared link": pairs(call, link, where=link < NOWHERE),
        # A trip's end gives its slot to a trip of its own line, and its vehicle to a trip of any line.
        "line's next trips": pairs(np.append(ends, ends[giver]), np.append(np.arange(lines), taker)),
    }
    if (transfers := passengers.transfers) is not None:
        rows = transfers.by_call.with_data(transfers.by_call.data[transfers.rows]).all
        found["connection"] = pairs(call[..., None], rows.connection, where=rows.queue >= 0)
    return found


def lines_in_touch(beliefs: NetworkArrays) -> tuple[np.ndarray, np.ndarray]:
    """By line, `ClaimRow.companions` and `ClaimRow.partners`."""
    lines, near = beliefs.shape[0], _handovers(beliefs)
    if (companions := beliefs.companions) is not None:
        line, place = np.nonzero(np.any(np.asarray(companions.stops) >= 0, axis=1))
        near = np.concatenate([near, [line, np.asarray(companions.lines)[line, place]]], axis=1)
    partners = beliefs.partners.all
    exists = np.asarray(partners.exists) > 0
    far = np.concatenate([near, [np.nonzero(exists)[0], np.asarray(partners.line, int)[exists]]], axis=1)
    return _groups(near[0], near[1], lines), _groups(far[0], far[1], lines)
