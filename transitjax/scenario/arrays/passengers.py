"""When passengers come and where they go, as padded arrays. Only the simulator has these; controllers do not.

A `queue` is the passengers at a stop who accept the same lines, and its `members` are the queues that one call
serves. A `piece` is a stretch of time in which a queue grows at one rate. The other axes are those of `network.py`.
"""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from transitjax.numerics.table import Table


class QueueRow(NamedTuple):
    first_piece: Array
    last_piece: Array
    headway: Array
    """The headway of all its lines together."""
    opens: Array
    """When service or counting begins, whichever is sooner. It is NEVER if neither does in the simulated day."""


class CountedRow(NamedTuple):
    """What is needed of a queue at the end of a day, to charge for those whom no bus took."""

    start: Array
    """With `end`, the times between which those who come are counted."""
    end: Array
    line: Array
    """With `stop`, the call at which they are reported."""
    stop: Array
    headway: Array
    """That line's headway, which each of them is charged."""


class PieceRow(NamedTuple):
    """Arrivals at a steady rate, and the queue's totals at both ends. `moment` sums the counted's arrival times."""

    start: Array
    end: Array
    rate: Array
    next_rate: Array
    next_end: Array
    counted_rate: Array
    people_at_start: Array
    counted_at_start: Array
    moment_at_start: Array
    people_at_end: Array
    counted_at_end: Array
    moment_at_end: Array


class GridRow(NamedTuple):
    """A queue's time, cut into equal cells."""

    first_cell: Array
    last_cell: Array
    origin: Array
    cells_per_second: Array


class PieceIndex(NamedTuple):
    grids: Table[GridRow]  # queue
    pieces: Int[Array, " cell"]
    """The first piece that reaches into each cell."""


class MemberRow(NamedTuple):
    """One of the queues that a call serves. Padding names the last queue, which is empty."""

    queue: Array
    mix: Array
    """Its row in `PassengerArrays.mixes`."""


class TransferRow(NamedTuple):
    """A connection that leaves a call, or reaches one of its queues, or both. Those that leave come first."""

    connection: Array
    """Its number. Padding names the last connection, which is empty."""
    queue: Array
    """The queue that its passengers join."""
    leaves: Array
    """1 if it leaves this call."""
    walk: Array
    column: Array
    """Where the feeder line counts its passengers in `PassengerArrays.mixes`."""


class Transfers(eqx.Module):
    rows: Int[Array, "line stop"]
    """Each call's row in `by_call`. Calls with no connection share the first, which is all padding."""
    by_call: Table[TransferRow]  # row connection
    queues: Int[Array, " connection"]
    """The queue that each connection's passengers join."""
    most_leaving: int = eqx.field(static=True)
    """The most connections that leave one call."""
    groups: int = eqx.field(static=True)
    """How many feeders' passengers a connection keeps apart. A day that needs more says so."""


class PassengerArrays(eqx.Module):
    queues: Table[QueueRow]  # queue
    """Each call's own, line by line; then those that lines share; then at least one that is empty."""
    counted: Table[CountedRow]  # queue
    members: Table[MemberRow]  # line stop member
    mixes: Float[Array, "mix 2 column"]
    """As `NetworkArrays.destinations_by_kind`, for those of one queue who board one line."""
    transfers: Transfers | None
    pieces: Table[PieceRow]  # piece
    piece_starts: Float[Array, " piece"]
    piece_index: PieceIndex | None
    """It shortens the search where queues have many pieces."""
    search_levels: int = eqx.field(static=True)
    """The halvings that find a piece, from the first of its queue or of its cell."""
