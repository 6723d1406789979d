"""When passengers come: a cumulative curve for each queue, straight between steps in its rate.

Random arrivals, timed ones, factors by time of day, hours of service and who is counted are all such steps.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from transitjax.errors import InputError
from transitjax.numerics.indexing import NEVER, NOWHERE
from transitjax.numerics.sizes import round_up
from transitjax.numerics.table import Table, host_row
from transitjax.scenario.arrays.passengers import CountedRow, GridRow, PieceIndex, PieceRow, QueueRow
from transitjax.scenario.arrays.published import LineTimes
from transitjax.scenario.arrays.queues import Queues
from transitjax.scenario.arrays.trips import Window
from transitjax.scenario.schema.description import Scenario

# Tables up to this size are padded to what any demand could need, so that demand does not decide their shape.
_SMALL = 4096
_MOST_LEVELS_UNAIDED = 4
_CELLS_PER_PIECE = 4


class Steps(NamedTuple):
    """[step]: the changes of rate tied to a trip's published time at a stop, and the pieces that they begin."""

    piece: np.ndarray
    line: np.ndarray
    trip: np.ndarray
    stop: np.ndarray
    rate: np.ndarray
    counted_rate: np.ndarray


class Spans(NamedTuple):
    """By [2, stop], the times between which a line's passengers come, and between which they are counted."""

    coming: np.ndarray | None = None
    counted: np.ndarray | None = None


class Curves(NamedTuple):
    queues: Table[QueueRow]
    counted: Table[CountedRow]
    pieces: Table[PieceRow]
    piece_index: PieceIndex | None
    search_levels: int
    steps: Steps
    spans: list[Spans]
    """By line."""


class _Hours(NamedTuple):
    """By stop: when service begins, and between which times those who come are counted."""

    opens: np.ndarray
    counted_from: np.ndarray
    counted_until: np.ndarray


def _line_steps(
    scenario: Scenario,
    index: int,
    starts: np.ndarray,
    times: LineTimes,
    breaks: np.ndarray,
    factors: np.ndarray,
    window: Window,
    given: Spans,
) -> tuple[np.ndarray, _Hours, Spans]:
    """[stop, step, (time, change of rate, change of counted rate, its trip or -1)] for a passenger a second."""
    line = scenario.lines[index]
    count, column = len(line.stops), np.ones((len(line.stops), 1))
    published = (starts[:, None] + times.departure).T
    order, due = np.argsort(published, axis=1, kind="stable"), np.sort(published, axis=1)
    # A trip's passengers are those who come between its own edge and the one before.
    edges = np.concatenate([due[:, :1] - line.headway_s, due], axis=1) if len(starts) else NEVER * column
    before, through = np.searchsorted(starts, window)
    low, high, first, last = edges[:, [before]], edges[:, [through]], edges[:, :1], edges[:, -1:]
    listed = [trip.departure - scenario.start for trip in line.trips]
    opens = first if line.whole_service and not (len(starts) and starts[0] > min(listed) + 0.5) else -NEVER * column
    closes = last if line.whole_service and not (len(starts) and starts[-1] < max(listed) - 0.5) else NEVER * column
    opens, closes = (opens, closes) if given.coming is None else given.coming[..., None]
    low, high = (low, high) if given.counted is None else given.counted[..., None]

    # Before the first simulated trip and after the last, there is no trip to aim at.
    other_hours = () if given.coming is None else (opens, np.where(closes < NEVER, closes, last))
    knots = np.concatenate([-NEVER * column, breaks * column, *other_hours, first, last, low, high], axis=1)
    tied = np.full(knots.shape, -1)
    if len(starts):
        tied[:, -4:] = order[:, np.maximum([0, len(starts) - 1, before - 1, through - 1], 0)]
    knots, tied = (np.take_along_axis(each, np.argsort(knots, axis=1), axis=1) for each in (knots, tied))
    factor = np.take_along_axis(factors[:count], np.searchsorted(breaks, knots, "right"), axis=1)
    rate = factor * (1 - line.timed_share * ((knots >= first) & (knots < last))) * ((knots >= opens) & (knots < closes))
    changes = [np.diff(each, prepend=0) for each in (rate, rate * ((knots >= low) & (knots < high)))]
    steps = [np.stack([knots, *changes, tied], axis=-1)]

    if line.timed_share and len(starts):
        grid = np.concatenate([[edges.min()], np.clip(breaks, edges.min(), edges.max()), [edges.max()]])
        so_far = np.cumsum(np.pad(factors[:count] * np.diff(grid), [(0, 0), (1, 0)]), axis=1)
        people = line.timed_share * np.diff([np.interp(edges[i], grid, so_far[i]) for i in range(count)])
        span = np.minimum(np.diff(edges), scenario.passengers.timed_early_s)
        peak = people / np.maximum(span, 1e-9)
        counted = peak * np.diff(np.clip(edges, low, high)) / np.maximum(np.diff(edges), 1e-9)
        steps += [
            np.stack([due - span, peak, counted, order], axis=-1),
            np.stack([due, -peak, -counted, order], axis=-1),
        ]
    counts = through > before if given.counted is None else np.any(high > low)
    span_counted = (low, high) if counts else (NEVER * column, -NEVER * column)
    spans = Spans(coming=np.stack([opens, closes])[..., 0], counted=np.stack([low, high])[..., 0])
    hours = (np.where(opens > -NEVER, opens, NEVER), *span_counted)
    return np.concatenate(steps, axis=1), _Hours(*(each[:, 0] for each in hours)), spans


def _running_sum(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Cumulative sums that begin afresh with each queue. `first` is the place of each entry's queue's first."""
    sums = np.cumsum(values, axis=0, dtype=np.longdouble)
    return (sums - sums[first] + values[first]).astype(float)


def _pieces(queue: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, PieceRow, np.ndarray]:
    """From steps in any order: the queue of each piece, the pieces in order, and the piece that each step begins."""
    order = np.lexsort((steps[:, 0], queue))
    queue, steps = queue[order], steps[order]
    distinct = np.flatnonzero(np.append(True, (np.diff(queue) > 0) | (np.diff(steps[:, 0]) > 1e-6)))
    begun = np.empty_like(order)
    begun[order] = np.searchsorted(distinct, np.arange(len(order)), "right") - 1
    queue, start, changes = queue[distinct], steps[distinct, 0], np.add.reduceat(steps[:, 1:3], distinct)
    first, last = np.searchsorted(queue, queue), np.append(np.diff(queue) > 0, True)
    rates = _running_sum(changes, first)
    rate, counted_rate = np.where(rates > 1e-10, rates, 0).T
    end = np.where(last, NEVER, np.roll(start, -1))
    # The first and last pieces have no far end, and only differences of totals are ever read.
    span = np.where(last | (start == -NEVER), 0, end - start)
    gained = np.stack([rate * span, counted_rate * span, counted_rate * span * (start + span / 2)], axis=-1)
    at_end = _running_sum(gained, first)
    at_start = np.where((start == -NEVER)[:, None], 0, np.roll(at_end, 1, axis=0))
    following = (np.where(last, each, np.roll(each, -1)) for each in (rate, end))
    return queue, host_row(PieceRow, start, end, rate, *following, counted_rate, *at_start.T, *at_end.T), begun


def _index(starts: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[PieceIndex, int]:
    """Also the levels of search that are left within a cell."""
    # Tables hold their numbers as floats, so there are fewer cells where they would not be exact.
    density = min(_CELLS_PER_PIECE, (NOWHERE - len(first)) / len(starts))
    cells = (density * (last - first)).astype(int) + 1
    origin = np.where(last > first, starts[np.minimum(first + 1, last)], 0)
    width = np.maximum(starts[last] - origin, 1) / cells
    places, most = [], 3
    for low, high, count, begin, step in zip(first, last, cells, origin, width, strict=True):
        # With a margin, since compiled code finds the cell in single precision.
        edges, margin, knots = begin + step * np.arange(count + 1), 0.05 + step / 100, starts[low + 1 : high + 1]
        earliest, latest = np.searchsorted(knots, [edges[:-1] - margin, edges[1:] + margin])
        places.append(low + earliest)
        most = max(most, int((latest - earliest).max()))
    ends, pieces = np.cumsum(cells), np.concatenate(places).astype(np.int32)
    grids = Table.of(host_row(GridRow, ends - cells, ends - 1, origin, 1 / width))
    padded: Any = np.pad(pieces, (0, round_up(len(pieces), _SMALL) - len(pieces)))
    return PieceIndex(grids, padded), most.bit_length()


def arrival_curves(
    scenario: Scenario,
    queues: Queues,
    starts: list[np.ndarray],
    times: list[LineTimes],
    breaks: np.ndarray,
    factors: np.ndarray,
    periods: int,
    window: Window,
    spans: Mapping[int, Spans],
) -> Curves:
    """`factors` multiply demand, by [line, stop, period]. `periods` is their number with padding.

    A line's passengers come and are counted by its own trips, unless `spans` gives it other times.
    """
    lines = [
        _line_steps(scenario, i, starts[i], times[i], breaks, factors[i], window, spans.get(i, Spans()))
        for i in range(len(starts))
    ]
    count = len(queues.calls) + 1 if len(queues.calls) == factors[..., 0].size else round_up(len(queues.calls) + 1)
    hours = np.array([[NEVER, NEVER, -NEVER]] * count)
    owners, steps = [np.arange(count)], [np.array([[-NEVER, 0, 0, -1]] * count)]
    for (queue, (line, stop)), rate in queues.sources.items():
        unit, (opens, low, high) = lines[line][0][stop], (each[stop] for each in lines[line][1])
        unit = unit[unit[:, 1:3].any(axis=1)]
        owners.append(np.full(len(unit), queue))
        steps.append(unit * [1, rate, rate, 1])
        hours[queue] = min(hours[queue, 0], opens), min(hours[queue, 1], low), max(hours[queue, 2], high)
    every = np.concatenate(steps)
    owner, pieces, begun = _pieces(np.concatenate(owners), every)
    calls = np.repeat([(0, 0), *(call for _, call in queues.sources)], list(map(len, steps)), axis=0).T
    tied = Steps(
        *(each[every[:, 3] >= 0] for each in (begun, calls[0], every[:, 3].astype(int), calls[1], *every.T[1:3]))
    )
    if len(owner) >= NOWHERE:
        raise InputError(
            f"scenario {scenario.name!r}: {len(owner):,} changes in the rates at which passengers come is past "
            f"the limit of {NOWHERE:,}; shorten the window, or drop lines or timed passengers"
        )

    first, last = np.searchsorted(owner, np.arange(count)), np.searchsorted(owner, np.arange(count), "right") - 1
    spare = count - len(queues.calls)
    headway = [1 / sum(1 / scenario.lines[line].headway_s for line, _ in calls) for calls in queues.calls]
    opens, counted_from, counted_until = hours.T
    rows = host_row(
        QueueRow,
        first_piece=first,
        last_piece=last,
        headway=headway + [0] * spare,
        opens=np.minimum(opens, counted_from),
    )
    line, stop = np.array(queues.homes + [(0, 0)] * spare).T
    own_headway = np.array([each.headway_s for each in scenario.lines])[line]
    counted = host_row(CountedRow, start=counted_from, end=counted_until, line=line, stop=stop, headway=own_headway)
    size = round_up(max(len(owner), min(count * (periods + 2), _SMALL)))
    levels, index = max(int((last - first).max()), periods + 1).bit_length(), None
    if levels > _MOST_LEVELS_UNAIDED:
        index, levels = _index(np.asarray(pieces.start), first, last)
    padded = PieceRow(*(np.pad(field, (0, size - len(owner)), "edge") for field in pieces))  # type: ignore[arg-type]
    return Curves(
        Table.of(rows), Table.of(counted), Table.of(padded), index, levels, tied, [own for _, _, own in lines]
    )
