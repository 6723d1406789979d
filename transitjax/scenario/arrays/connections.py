"""Transfers as arrays: what leaves and reaches each call, and the partners that an optimiser looks at."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from transitjax.numerics.table import NOWHERE, Table, host_row
from transitjax.scenario.arrays.network import ConnectionRow, PartnerRow
from transitjax.scenario.arrays.queues import Call, Queues


def connection_table(queues: Queues) -> Table[ConnectionRow]:
    """With an empty connection last, which padding points to."""
    return Table.of(
        host_row(
            ConnectionRow,
            queue=[*(connection.queue for connection in queues.connections), NOWHERE - 1],
            walk=[*(connection.walk for connection in queues.connections), 0],
            rate=[*queues.connections.values(), 0],
            column=[*queues.columns, 0],
        )
    )


def incoming(queues: Queues, shape: tuple[int, ...]) -> np.ndarray:
    return _by_call([queues.calls[connection.queue] for connection in queues.connections], shape)


def outgoing(queues: Queues, shape: tuple[int, ...]) -> np.ndarray:
    return _by_call([[connection.source] for connection in queues.connections], shape)


def rejoining(incoming: np.ndarray, outgoing: np.ndarray, none: int) -> np.ndarray | None:
    """Passengers who take the first bus may change to a queue that their own line serves."""
    same = (outgoing[..., None] == incoming[..., None, :]) & (outgoing < none)[..., None]
    return np.where(same.any(axis=-1), same.argmax(axis=-1), -1).astype(np.int32) if same.any() else None


def _by_call(calls: list[Iterable[Call]], shape: tuple[int, ...]) -> np.ndarray:
    found = defaultdict(list)
    for connection, its_calls in enumerate(calls):
        for call in its_calls:
            found[call].append(connection)
    table = np.full((*shape, max(map(len, found.values()), default=0)), len(calls), np.int32)
    for call, indices in found.items():
        table[*call, : len(indices)] = indices
    return table


def partners(queues: Queues, shape: tuple[int, ...]) -> PartnerRow:
    """A queue that lines share has one partner, its home call, so that no passenger is priced twice."""
    rates = [*queues.connections.values(), 0.0]
    none = len(queues.connections)
    # Call: partner: [inbound, outbound]. Where two connections join the same calls, the heavier wins.
    found: dict[Call, dict[Call, list[int]]] = defaultdict(dict)
    for i, (source, queue, _) in sorted(enumerate(queues.connections), key=lambda item: rates[item[0]]):
        target = queues.homes[queue]
        if source[0] != target[0]:
            found[target].setdefault(source, [none, none])[0] = i
            found[source].setdefault(target, [none, none])[1] = i
    table = np.zeros((5, *shape, max(map(len, found.values()), default=0)))
    table[3:] = none
    for call, others in found.items():
        heaviest = sorted(others.items(), key=lambda item: (-sum(rates[i] for i in item[1]), item[0]))
        for rank, (partner, pair) in enumerate(heaviest):
            table[:, *call, rank] = (1, *partner, *pair)
    return PartnerRow(*table)


def walking_groups(queues: Queues, starts: list[np.ndarray]) -> int:
    """Groups enough for the feeders that a timetable brings in twice the walk, and a few for bunching."""
    most = 1
    for line, walk in {(connection.source[0], connection.walk) for connection in queues.connections}:
        within = np.searchsorted(starts[line], starts[line] + 2 * walk) - np.arange(len(starts[line]))
        most = max(most, int(within.max(initial=0)))
    return 2 * ((most + 4) // 2)
