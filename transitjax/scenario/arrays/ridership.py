"""What controllers are told of how passengers come: at random or by the timetable, for one line or for several.

A stop has a queue for each set of acceptable lines. Controllers pool those that hold the line's chief companions.
"""

import functools
from collections import defaultdict

import numpy as np

from transitjax.numerics.indexing import NEVER
from transitjax.numerics.table import Table, host_row
from transitjax.scenario.arrays.network import Companions, RidershipRow
from transitjax.scenario.arrays.queues import Call, Queues
from transitjax.scenario.schema.description import Scenario

MOST_COMPANIONS = 4
# At a stop, another line is a companion if it serves this share of the passengers that the closest one does.
_LEAST_OVERLAP = 0.5


def ridership(
    scenario: Scenario, queues: Queues, shape: tuple[int, int]
) -> tuple[Table[RidershipRow], Companions | None]:
    frequency = np.array([1 / line.headway_s for line in scenario.lines])
    at_random = np.zeros(len(queues.calls))
    own, shared, timed, timed_shared = np.zeros((4, *shape))
    for (queue, call), rate in queues.sources.items():
        at_random[queue] += rate * (1 - scenario.lines[call[0]].timed_share)
    for connection, rate in queues.connections.items():
        at_random[connection.queue] += rate
    lines, stops = _companions(queues, frequency, shape)

    @functools.cache
    def pooled(queue: int, call: Call) -> bool:
        return any(
            pair in queues.calls[queue] for pair in zip(lines[call[0]].tolist(), stops[call].tolist(), strict=True)
        )

    for queue, call, usual_share in queues.mixes:
        if usual_share < 1 and pooled(queue, call):
            shared[call] += at_random[queue]
        else:
            own[call] += at_random[queue] * usual_share
    for (queue, call), rate in queues.sources.items():
        if aiming := rate * scenario.lines[call[0]].timed_share:
            timed[call] += aiming
            timed_shared[call] += aiming * pooled(queue, call)
    together = 1 / (frequency[:, None] + np.sum((stops >= 0) * frequency[lines][:, None], axis=-1))
    number = np.arange(shape[1])
    ahead = np.minimum.accumulate(np.where((stops >= 0).any(axis=-1), number, shape[1])[:, ::-1], axis=1)[:, ::-1]
    rows = (
        own,
        shared,
        timed,
        timed_shared / np.maximum(timed, 1e-12),
        together,
        np.where(ahead < shape[1], ahead, number),
    )
    brought = np.zeros((shape[0],) * 2)
    for (queue, (source, _)), rate in queues.sources.items():
        for call in queues.calls[queue]:
            brought[call[0], source] += rate * (1 - scenario.lines[source].timed_share) * pooled(queue, call)
    chosen = np.take_along_axis(brought, lines, axis=1) * (stops >= 0).any(axis=1)
    sources = chosen / np.maximum(chosen.sum(axis=1) + brought.diagonal(), 1e-12)[:, None]
    companions = Companions(lines, stops, _hours(scenario), sources)  # type: ignore[arg-type]
    return Table.of(host_row(RidershipRow, *rows)), companions if stops.size else None


def _hours(scenario: Scenario) -> np.ndarray:
    hours = np.tile([-NEVER, NEVER], (len(scenario.lines), 1))
    for row, line in zip(hours, scenario.lines, strict=True):
        if line.whole_service:
            starts = [trip.departure - scenario.start for trip in line.trips]
            row[:] = min(starts) - line.headway_s, max(starts) + line.headway_s / 2
    return hours


def _companions(queues: Queues, frequency: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    rates: dict[int, float] = defaultdict(float)
    for (queue, _), rate in queues.sources.items():
        rates[queue] += rate
    for connection, rate in queues.connections.items():
        rates[connection.queue] += rate
    overlap: dict[tuple[Call, Call], float] = defaultdict(float)
    for queue, rate in rates.items():
        for call in queues.calls[queue]:
            for other in queues.calls[queue]:
                if other[0] != call[0] and rate > 0:
                    overlap[call, other] += rate
    by_line: list[dict[int, float]] = [defaultdict(float) for _ in range(shape[0])]
    for (call, other), rate in overlap.items():
        by_line[call[0]][other[0]] += rate * frequency[other[0]]
    chosen = [sorted(found, key=found.__getitem__, reverse=True)[:MOST_COMPANIONS] for found in by_line]
    count = max(map(len, chosen))
    stops, rate_with = np.full((*shape, count), -1, np.int32), np.zeros((*shape, count))
    for (call, other), rate in overlap.items():
        if other[0] in chosen[call[0]] and rate > rate_with[cell := (*call, chosen[call[0]].index(other[0]))]:
            stops[cell], rate_with[cell] = other[1], rate
    stops[rate_with < _LEAST_OVERLAP * rate_with.max(axis=-1, keepdims=True, initial=0)] = -1
    return np.array([found + [0] * (count - len(found)) for found in chosen], np.int32), stops
