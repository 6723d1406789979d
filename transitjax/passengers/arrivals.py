"""How many join a queue between two times, and how long they wait (eqs. 6, 11 and 12), read off its curve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.numerics.indexing import as_index, take
from transitjax.numerics.kernels import along_days, computed_once
from transitjax.scenario.arrays.passengers import PassengerArrays, PieceRow, QueueRow

# The last halvings of a long search give way to counting, in which no read waits for the one before.
_COUNTED_LEVELS = 2


class Moment(NamedTuple):
    """For each of some queues, a time and the piece of its curve in which that time lies."""

    time: Array
    piece: PieceRow


class Arrivals(NamedTuple):
    """Numbers of passengers, by queue."""

    people: Array
    counted: Array
    waited: Array
    """The seconds for which the counted have waited by the end of the span."""


def locate(arrays: PassengerArrays, number: Array, queue: QueueRow, time: Array) -> Moment:
    """Find a time on the curves of the queues that have these numbers and rows."""
    place, last, counted_levels = as_index(queue.first_piece), as_index(queue.last_piece), 0

    def has_begun(piece: Array) -> Array:
        return (piece <= last) & (take(arrays.piece_starts, piece) <= time)

    if arrays.piece_index is not None:
        grid = arrays.piece_index.grids[number]
        cell = jnp.clip((time - grid.origin) * grid.cells_per_second, 0, grid.last_cell - grid.first_cell)
        place = computed_once(take(arrays.piece_index.pieces, as_index(grid.first_cell) + as_index(cell)))
        counted_levels = min(arrays.search_levels, _COUNTED_LEVELS)
    for level in reversed(range(counted_levels, arrays.search_levels)):
        further = place + 2**level
        place = jnp.where(has_begun(further), further, place)
    place += sum(as_index(has_begun(place + more)) for more in range(1, 2**counted_levels))
    if arrays.search_levels or arrays.piece_index is not None:
        # Otherwise the search would be made again for each field of the piece.
        place = computed_once(place)
    return Moment(time=time, piece=arrays.pieces[place])


def locate_span(arrays: PassengerArrays, number: Array, queue: QueueRow, start: Array, end: Array) -> list[Moment]:
    """As `locate`, for two times in one search."""
    both = locate(arrays, number, queue, along_days(jnp.stack([start, end])))
    return [Moment(time, jax.tree.map(lambda field, i=i: field[i], both.piece)) for i, time in enumerate((start, end))]


def between(start: Moment, end: Moment) -> Arrivals:
    """The expected arrivals in the first piece, the whole pieces and the last. Totals alone would lose precision."""
    first, last = start.piece, end.piece
    spans_pieces = last.start > first.start
    head_end = jnp.where(spans_pieces, first.end, end.time)
    head, tail = head_end - start.time, jnp.where(spans_pieces, end.time - last.start, 0)
    people = jnp.where(spans_pieces, last.people_at_start - first.people_at_end, 0)
    counted = jnp.where(spans_pieces, last.counted_at_start - first.counted_at_end, 0)
    moment = jnp.where(spans_pieces, last.moment_at_start - first.moment_at_end, 0)
    waited = first.counted_rate * head * (end.time - head_end + head / 2) + last.counted_rate * tail**2 / 2
    return Arrivals(
        people=first.rate * head + people + last.rate * tail,
        counted=first.counted_rate * head + counted + last.counted_rate * tail,
        waited=waited + (counted * end.time - moment),
    )
