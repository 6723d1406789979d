"""Passengers between two buses: off their feeder, and not yet met by their connection (eqs. 16 and 17).

Arrays are by [group, connection], over the connections that reach or leave one call.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from transitjax.numerics.indexing import NEVER, as_index, take
from transitjax.numerics.kernels import along_days
from transitjax.numerics.smooth import positive, ratio, with_gradient_of
from transitjax.numerics.table import Table
from transitjax.numerics.vectors import folded, least, total
from transitjax.passengers.counts import Draw, apportion, some_of
from transitjax.passengers.crowd import Call, Groups
from transitjax.passengers.queues import Changing, Queues
from transitjax.scenario.arrays.passengers import TransferRow, Transfers
from transitjax.scenario.arrays.timing import SAME_INSTANT

# A missed connection is a jump. Its gradient is read off those caught with less than this many seconds to spare.
_NEAR_MISS_S = 10.0


class Connections(NamedTuple):
    """The connections at one call, and the passengers on them."""

    fixed: TransferRow
    groups: Groups
    joins: Bool[Array, "queue connection"]
    """Which of the call's queues each leads to, if any."""
    reaches: Bool[Array, " connection"]
    """Whether it leads to any."""

    def people(self, share: Array) -> Array:
        """How many a share of each group comes to, on the connections that reach this call."""
        return along_days(total(folded(jnp.add, self.groups.people * share) * self.reaches))

    def taking(self, share: Array) -> tuple["Connections", Changing]:
        """What is left when a bus takes a share of each group that reaches it, and by queue what it takes."""
        share, (ready, *amounts) = along_days(share * self.reaches), self.groups
        by_connection = along_days([folded(jnp.add, amount * share) for amount in amounts])
        by_queue = (folded(jnp.add, (amount * self.joins).T, keep=along_days) for amount in by_connection)
        taken = along_days(Changing(*by_queue))
        return self._replace(groups=Groups(ready, *(amount * (1 - share) for amount in amounts))), taken


def connections_at(
    transfers: Transfers, walking: Table[Groups], call: Call, queues: Queues, fixed: TransferRow
) -> Connections:
    """At a queue's first bus, those whom earlier buses would have taken, had they been simulated, are left out.

    A long feeder line warms up long before a short connecting one. Its passengers would otherwise pile up at
    the stop and overload that line into the measured window. No counted passenger is forgotten.
    """
    groups = Groups(*(field.T for field in walking[as_index(fixed.connection)]))
    joins = queues.number[:, None] == fixed.queue
    # For each connection, this is -NEVER if it leads to none of these queues, and -NEVER / 4 if that has had a bus.
    begun = along_days(-least(jnp.where(joins, jnp.where(queues.unserved, -queues.since, NEVER / 4)[:, None], NEVER)))
    # The oldest group is a merger of many, and bears only the time of its newest part.
    merged = (np.arange(transfers.groups)[:, None] == 0) & (begun > -NEVER / 8)
    stale = (groups.ready < 0) & (groups.counted <= 0) & (merged | (groups.ready < begun))
    groups = groups._replace(people=along_days(jnp.where(stale, 0, groups.people)))
    return Connections(fixed=fixed, groups=groups, joins=joins, reaches=begun > -NEVER / 2)


def transfers_at(transfers: Transfers, call: Call) -> TransferRow:
    return transfers.by_call[take(transfers.rows, (call.line, call.stop))]


def caught(ready: Array, departure: Array) -> Array:
    """1 for each group that is in time, with the gradient of the chance that it is."""
    margin = departure - ready
    density = 2 / _NEAR_MISS_S * positive(1 - margin / _NEAR_MISS_S)
    in_time = (margin >= -SAME_INSTANT).astype(margin.dtype)
    return with_gradient_of(in_time, stop_gradient(in_time * density) * margin)


def set_down(
    walking: Table[Groups],
    call: Call,
    connections: Connections,
    *,
    alighting: Array,
    expected_alighting: Array,
    bound_for: Float[Array, "2 connection"],
    draws: tuple[Draw, Draw],
) -> tuple[Table[Groups], Array]:
    """Send those who change lines on their way, and write back the groups. Also say if there were too few of those.

    `bound_for` is how many of everyone, and of the counted, are expected to take each of the first connections.
    """
    fixed, groups = connections.fixed, connections.groups
    leaves = (fixed.leaves > 0) & ~call.closing
    everyone, counted = bound_for * leaves[: bound_for.shape[1]]
    changing = some_of(alighting, alighting * ratio(total(everyone), expected_alighting), draws[0])
    people = apportion(changing, everyone, draws[1])
    spare = (0, len(leaves) - len(people))
    people, counted = along_days((jnp.pad(people, spare), jnp.pad(people * ratio(counted, everyone), spare)))
    new = Groups(ready=call.arrival + fixed.walk, people=people, counted=counted, since=counted * call.arrival)
    rows = Groups(
        *(jnp.where(leaves, moved, old).T for moved, old in zip(_with_newest(groups, new), groups, strict=True))
    )
    # Merging two groups changes nothing only once both have reached the stop.
    too_few = total(jnp.where(leaves & (groups.ready[1] > call.arrival), 1.0, 0.0)) > 0
    return walking.set(as_index(fixed.connection), rows, where=call.real & (fixed.queue >= 0)), too_few


def _with_newest(groups: Groups, new: Groups) -> Groups:
    """The two oldest of each connection merge to make room."""

    def shifted(field: Array, oldest: Array, newest: Array) -> Array:
        return jnp.concatenate([oldest[None], field[2:], newest[None]])

    ready = jnp.where(groups.people[1] > 0, groups.ready[1], groups.ready[0])
    sums = (shifted(old, old[0] + old[1], added) for old, added in zip(groups[1:], new[1:], strict=True))
    return Groups(shifted(groups.ready, ready, new.ready), *sums)
