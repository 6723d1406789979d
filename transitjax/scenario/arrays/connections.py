"""Transfers as arrays: what leaves and reaches each call, and the partners that an optimiser looks at."""

from collections import defaultdict

import numpy as np

from transitjax.numerics.table import Table
from transitjax.scenario.arrays.network import PartnerRow
from transitjax.scenario.arrays.passengers import TransferRow, Transfers
from transitjax.scenario.arrays.queues import Call, Queues

MOST_PARTNERS = 8
"""No optimiser looks at more lines at one stop."""


def receiving_calls(queues: Queues, shape: tuple[int, int]) -> np.ndarray:
    """By [line, stop], whether anyone changes to that line there."""
    receives = np.zeros(shape, bool)
    for connection in queues.connections:
        for call in queues.calls[connection.queue]:
            receives[call] = True
    return receives


def transfer_tables(queues: Queues, shape: tuple[int, int], starts: list[np.ndarray]) -> Transfers | None:
    """None if nobody changes lines."""
    if not queues.connections:
        return None
    connections = list(queues.connections)
    leaving: dict[Call, list[int]] = defaultdict(list)
    for number, connection in enumerate(connections):
        leaving[connection.source].append(number)
    at_call = defaultdict(list, {call: list(numbers) for call, numbers in leaving.items()})
    for number, connection in enumerate(connections):
        # Passengers who take the first bus may change to a queue that their own line serves.
        for call in set(queues.calls[connection.queue]) - {connection.source}:
            at_call[call].append(number)

    padding = TransferRow(connection=len(connections), queue=-1, leaves=0, walk=0, column=0)  # type: ignore[arg-type]
    table = np.tile(np.array(padding, float), (len(at_call) + 1, max(map(len, at_call.values())), 1))
    rows = np.zeros(shape, np.int32)
    for row, (call, numbers) in enumerate(sorted(at_call.items()), 1):
        rows[call] = row
        for place, number in enumerate(numbers):
            source, queue, walk = connections[number]
            table[row, place] = number, queue, source == call, walk, queues.columns[number]
    return Transfers(
        rows=rows,  # type: ignore[arg-type]
        by_call=Table.of(TransferRow(*np.moveaxis(table, -1, 0))),
        queues=np.array([*(connection.queue for connection in connections), queues.empty], np.int32),  # type: ignore[arg-type]
        most_leaving=max(map(len, leaving.values())),
        groups=_walking_groups(queues, starts),
    )


def partner_table(queues: Queues, alighting_rate: np.ndarray) -> Table[PartnerRow]:
    """A queue that lines share has one partner, its home call, so that no passenger is priced twice.

    `alighting_rate` is the usual number of passengers per second who alight at each [line, stop].
    """
    nobody = (0.0, 0.0, 0.0, 0.0)
    found: dict[Call, dict[Call, list[tuple[float, ...]]]] = defaultdict(dict)
    # Where two connections join the same calls, the heavier comes last, and wins.
    for (connection, rate), column in sorted(
        zip(queues.connections.items(), queues.columns, strict=True), key=lambda item: item[0][1]
    ):
        source, target = connection.source, queues.homes[connection.queue]
        if source[0] != target[0]:
            details = rate, connection.walk, column, rate / max(alighting_rate[source], 1e-12)
            found[target].setdefault(source, [nobody, nobody])[0] = details
            found[source].setdefault(target, [nobody, nobody])[1] = details
    most = min(max(map(len, found.values()), default=0), MOST_PARTNERS)
    table = np.zeros((*alighting_rate.shape, most, len(PartnerRow._fields)))
    for call, others in found.items():
        heaviest = sorted(others.items(), key=lambda item: (-sum(way[0] for way in item[1]), item[0]))
        for rank, (partner, (inbound, outbound)) in enumerate(heaviest[:most]):
            table[*call, rank] = 1, *partner, *inbound, *outbound
    return Table.of(PartnerRow(*np.moveaxis(table, -1, 0)))


def _walking_groups(queues: Queues, starts: list[np.ndarray]) -> int:
    """Groups enough for the feeders that a timetable brings in twice the walk, and a few for bunching."""
    most = 1
    for line, walk in {(connection.source[0], connection.walk) for connection in queues.connections}:
        within = np.searchsorted(starts[line], starts[line] + 2 * walk) - np.arange(len(starts[line]))
        most = max(most, int(within.max(initial=0)))
    return 2 * ((most + 4) // 2)
