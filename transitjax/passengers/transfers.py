"""Passengers between two buses: off their feeder, and not yet met by their connection (eqs. 16-17)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from transitjax.passengers.counts import Draw, apportion, some_of
from transitjax.passengers.smooth import positive, ratio, with_gradient_of
from transitjax.passengers.visit import Visit
from transitjax.scenario.network import Network
from transitjax.scenario.table import NEVER, NOWHERE, Table, as_index, take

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


class Inbound(NamedTuple):
    """The connections into the queues that a bus serves."""

    connections: Array
    groups: Groups  # connection group
    joins: Bool[Array, "connection queue"]

    def less(self, share: Array) -> tuple["Inbound", Groups]:
        """Without a share of each group, and what that takes from them, by queue."""
        taken = [field * share for field in self.groups[1:]]
        left = Groups(self.groups.ready, *(field - part for field, part in zip(self.groups[1:], taken, strict=True)))
        totals = (jnp.sum(part.sum(axis=1)[:, None] * self.joins, axis=0) for part in taken)
        return self._replace(groups=left), Groups(jnp.zeros(()), *totals)


class WalkingChange(NamedTuple):
    connections: Array
    groups: Groups
    overflowed: Array


def inbound(
    network: Network, walking: Table[Groups], visit: Visit, queues: Array, unserved: Array, since: Array
) -> Inbound:
    """At a queue's first bus, without those whom earlier buses would have taken, had they been simulated.

    A long feeder line warms up long before a short connecting one. Its passengers would otherwise pile up at
    the stop and overload that line into the measured window. No counted passenger is forgotten.
    """
    connections = take(network.incoming, (visit.line, visit.stop)) if network.has_transfers else jnp.zeros(0, jnp.int32)
    groups, joins = walking[connections], jnp.ones((len(connections), 1), bool)
    if network.sharing is not None:
        joins = as_index(network.connections[connections].queue)[:, None] == queues
    time = jnp.where(joins & unserved, since, -NEVER).max(axis=1, keepdims=True)
    # The oldest group is a merger of many, and bears only the time of its newest part.
    merged = (jnp.arange(network.walking_groups) == 0) & (time > -NEVER / 2)
    stale = (groups.ready < 0) & (groups.counted <= 0) & (merged | (groups.ready < time))
    return Inbound(connections, groups._replace(people=jnp.where(stale, 0, groups.people)), joins)


def caught(groups: Groups, departure: Array) -> Array:
    """1 for each group that is in time, with the gradient of the chance that it is."""
    margin = departure - groups.ready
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
    none, happening = len(network.connections.data) - 1, visit.line < network.shape[0]
    outgoing = jnp.where(visit.closing, none, take(network.outgoing, (visit.line, visit.stop)))
    connection, real = network.connections[outgoing], (outgoing < none) & happening
    bound_for = [jnp.where(real, take(each, as_index(connection.column)), 0) for each in riders]
    share = ratio(bound_for[0].sum(), take(riders[0], visit.stop) - take(riders[0], visit.stop + 1))
    people = apportion(some_of(alighting, alighting * share, draws[0]), bound_for[0], draws[1])
    counted = people * ratio(bound_for[1], bound_for[0]) if len(riders) > 1 else jnp.zeros_like(people)

    groups, incoming = walking[outgoing], met.connections
    if network.sharing is not None:
        # A connection may lead to a queue that this very bus serves, and must be written once.
        same = (outgoing[:, None] == incoming) & real[:, None]
        both, place = same.any(axis=1, keepdims=True), same.argmax(axis=1)
        groups = jax.tree.map(lambda left, old: jnp.where(both, take(left, place), old), met.groups, groups)
        incoming = jnp.where(same.any(axis=0), none, incoming)
    new = Groups(visit.arrival + connection.walk, people, counted, counted * visit.arrival)
    touched = jnp.concatenate([incoming, outgoing])
    return WalkingChange(
        connections=jnp.where((touched < none) & happening, touched, NOWHERE),
        groups=jax.tree.map(lambda *parts: jnp.concatenate(parts), met.groups, _append(groups, new)),
        # Merging groups changes nothing only once both have reached the stop.
        overflowed=jnp.any(real & (groups.ready[:, 1] > visit.arrival)),
    )


def _append(groups: Groups, new: Groups) -> Groups:
    """The two oldest of each connection merge to make room."""

    def shift(field: Array, oldest: Array, newest: Array) -> Array:
        return jnp.concatenate([oldest[:, None], field[:, 2:], newest[:, None]], axis=1)

    ready = jnp.where(groups.people[:, 1] > 0, groups.ready[:, 1], groups.ready[:, 0])
    sums = (shift(old, old[:, 0] + old[:, 1], added) for old, added in zip(groups[1:], new[1:], strict=True))
    return Groups(shift(groups.ready, ready, new.ready), *sums)
