"""Passengers between two buses: off their feeder, and not yet met by their connection (eqs. 16-17)."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from transitjax.passengers.counts import Draw, apportion, some_of
from transitjax.passengers.parts import in_parts
from transitjax.passengers.queues import Changing, Waiting
from transitjax.passengers.smooth import computed_once, positive, ratio, with_gradient_of
from transitjax.passengers.visit import Visit
from transitjax.scenario.network import Network
from transitjax.scenario.table import NEVER, NOWHERE, Table, as_index, stack, take

SAME_INSTANT = 0.05
"""Seconds. A passenger who reaches the stop as the bus leaves is on it, whatever the rounding."""

# A missed connection is a jump. Its gradient is read off those caught with less than this to spare.
_NEAR_MISS_S = 10.0


class Groups(NamedTuple):
    """Those whom each of a connection's latest feeders set down, oldest first."""

    ready: Array
    """When they reach the connecting stop."""
    people: Array
    counted: Array
    since: Array
    """The sum, over the counted, of their feeder's arrival time."""


_IS_TIME = np.array([field == "ready" for field in Groups._fields])


class Inbound(NamedTuple):
    """The connections into the queues that a bus serves."""

    connections: Array
    groups: Table[Groups]  # connection group
    joins: list[Bool[Array, "*queue connection"]]

    def people(self, share: Array) -> Array:
        return _over_groups(self.groups.all.people * share).sum()

    def less(self, share: Array) -> tuple["Inbound", list[Changing]]:
        """Without a share of each group, and what that takes from them, by queue."""
        share = computed_once(share)
        taken = [computed_once(_over_groups(field * share)) for field in self.groups.all[1:]]
        totals = [Changing(*(jnp.sum(part * joins, axis=-1) for part in taken)) for joins in self.joins]
        return self._replace(groups=_scaled(self.groups, 1 - share)), totals


class WalkingChange(NamedTuple):
    rows: list[tuple[Array, Table[Groups]]]
    """Connections and their new groups, to be written in order."""
    overflowed: Array


def _over_groups(values: Array) -> Array:
    """Added one by one: XLA hands a large batch's `sum` to a library on other threads, which costs far more."""
    return functools.reduce(jnp.add, jnp.unstack(values, axis=-1))


def _scaled(groups: Table[Groups], share: Array) -> Table[Groups]:
    """Everything but the times at which they are ready."""
    return Table(jnp.where(_IS_TIME, groups.data, groups.data * share[..., None]), Groups)


def inbound(network: Network, walking: Table[Groups], visit: Visit, queues: list[Waiting]) -> Inbound:
    """At a queue's first bus, without those whom earlier buses would have taken, had they been simulated.

    A long feeder line warms up long before a short connecting one. Its passengers would otherwise pile up at
    the stop and overload that line into the measured window. No counted passenger is forgotten.
    """
    connections = take(network.incoming, (visit.line, visit.stop)) if network.has_transfers else jnp.zeros(0, jnp.int32)
    groups, joins = Table(take(walking.data, connections), Groups), [jnp.ones(len(connections), bool)]
    if network.sharing is not None:
        target = take(network.connections.all.queue, connections)
        joins = [queue.number[..., None] == target for queue in queues]
    time = jnp.full(len(connections), -NEVER)
    for queue, its in zip(queues, joins, strict=True):
        since = jnp.where(its & queue.unserved[..., None], queue.since[..., None], -NEVER)
        time = jnp.maximum(time, since.max(axis=tuple(range(queue.since.ndim))))
    # The oldest group is a merger of many, and bears only the time of its newest part.
    merged, (ready, _, counted, _) = (
        (jnp.arange(network.walking_groups) == 0) & (time[:, None] > -NEVER / 2),
        groups.all,
    )
    stale = (ready < 0) & (counted <= 0) & (merged | (ready < time[:, None]))
    return Inbound(connections, computed_once(_scaled(groups, computed_once(~stale))), joins)


def caught(ready: Array, departure: Array) -> Array:
    """1 for each group that is in time, with the gradient of the chance that it is."""
    margin = departure - ready
    density = 2 / _NEAR_MISS_S * positive(1 - margin / _NEAR_MISS_S)
    in_time = (margin >= -SAME_INSTANT).astype(margin.dtype)
    return with_gradient_of(in_time, stop_gradient(in_time * density) * margin)


def set_down(
    network: Network,
    walking: Table[Groups],
    visit: Visit,
    met: Inbound,
    alighting: Array,
    riders: Float[Array, "count column"],
    draws: tuple[Draw | None, Draw | None],
) -> WalkingChange | None:
    """Send those who change lines on their way. The change also holds what is left of the groups that the bus `met`."""
    if not network.has_transfers:
        return None
    none, happening, call = len(network.connections.data) - 1, visit.line < network.shape[0], (visit.line, visit.stop)
    outgoing = jnp.where(visit.closing, none, take(network.outgoing, call))
    connection, real = network.connections[outgoing], (outgoing < none) & happening
    bound_for = [jnp.where(real, take(riders, (i, as_index(connection.column))), 0) for i in range(len(riders))]
    share = ratio(bound_for[0].sum(), take(riders, (0, visit.stop)) - take(riders, (0, visit.stop + 1)))
    people = jnp.hstack(apportion(some_of(alighting, alighting * share, draws[0]), in_parts(bound_for[0]), draws[1]))
    counted = people * ratio(bound_for[1], bound_for[0]) if len(riders) > 1 else jnp.zeros_like(people)

    groups = take(walking.data, outgoing)
    if network.rejoining is not None:
        place = take(network.rejoining, call)
        groups = jnp.where((place >= 0)[:, None, None], take(met.groups.data, place), groups)
    new = stack(computed_once(Groups(visit.arrival + connection.walk, people, counted, counted * visit.arrival)))
    rows = [
        (jnp.where((met.connections < none) & happening, met.connections, NOWHERE), met.groups),
        (jnp.where(real, outgoing, NOWHERE), Table(_append(groups, new), Groups)),
    ]
    # Merging groups changes nothing only once both have reached the stop.
    return WalkingChange(rows, jnp.any(real & (Table(groups, Groups).all.ready[:, 1] > visit.arrival)))


def _append(groups: Float[Array, "connection group field"], new: Float[Array, "connection field"]) -> Array:
    """The two oldest of each connection merge to make room."""
    oldest, second = groups[:, 0], groups[:, 1]
    ready = jnp.where(Table(second, Groups).all.people[:, None] > 0, second, oldest)
    return jnp.concatenate([jnp.where(_IS_TIME, ready, oldest + second)[:, None], groups[:, 2:], new[:, None]], axis=1)
