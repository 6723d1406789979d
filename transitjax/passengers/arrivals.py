"""How many join a queue between two times, and how long they wait (eqs. 6, 11 and 12), read off its curve."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.numerics.smooth import computed_once
from transitjax.numerics.table import as_index, take
from transitjax.scenario.arrays.network import NetworkArrays, PieceRow, QueueRow


class Moment(NamedTuple):
    """A time, and the piece of each queue's curve that it lies in."""

    time: Array
    piece: PieceRow


class Arrivals(NamedTuple):
    """Expected numbers, by queue."""

    people: Array
    counted: Array
    waited: Array
    """By the counted, until the end of the span."""


def locate(network: NetworkArrays, number: Array, queue: QueueRow, time: Array) -> Moment:
    place, last = as_index(queue.first_piece), as_index(queue.last_piece)
    if network.piece_index is not None:
        grid = network.piece_index.grids[number]
        cell = jnp.clip((time - grid.origin) * grid.cells_per_second, 0, grid.last_cell - grid.first_cell)
        place = take(network.piece_index.pieces, as_index(grid.first_cell) + as_index(cell))
    for level in reversed(range(network.search_levels)):
        further = place + 2**level
        place = jnp.where((further <= last) & (take(network.piece_starts, further) <= time), further, place)
    return Moment(time, network.pieces[computed_once(place)])


def between(start: Moment, end: Moment) -> Arrivals:
    """The part in the first piece, whole pieces, and the part in the last. Totals alone would lose precision."""
    first, last = start.piece, end.piece
    spans_pieces = last.start > first.start
    head_end = jnp.where(spans_pieces, first.end, end.time)
    head, tail = head_end - start.time, jnp.where(spans_pieces, end.time - last.start, 0)
    people, counted, moment = (
        jnp.where(spans_pieces, later - earlier, 0)
        for later, earlier in (
            (last.people_at_start, first.people_at_end),
            (last.counted_at_start, first.counted_at_end),
            (last.moment_at_start, first.moment_at_end),
        )
    )
    waited = first.counted_rate * head * (end.time - head_end + head / 2) + last.counted_rate * tail**2 / 2
    return Arrivals(
        people=first.rate * head + people + last.rate * tail,
        counted=first.counted_rate * head + counted + last.counted_rate * tail,
        waited=waited + (counted * end.time - moment),
    )
