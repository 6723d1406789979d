"""Passengers between two buses: off their feeder, and not yet met by their connection (eqs. 16-17)."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from transitjax.numerics.smooth import computed_once, positive, ratio, with_gradient_of
from transitjax.numerics.table import NEVER, NOWHERE, as_index, put, take
from transitjax.numerics.vectors import folded, summed
from transitjax.passengers.counts import Draw, apportion, some_of
from transitjax.passengers.parts import in_parts
from transitjax.passengers.queues import Changing, Waiting
from transitjax.passengers.visit import Visit
from transitjax.scenario.arrays.network import NetworkArrays

SAME_INSTANT = 0.05
"""Seconds. A passenger who reaches the stop as the bus leaves is on it, whatever the rounding."""

# A missed connection is a jump. Its gradient is read off those caught with less than this to spare.
_NEAR_MISS_S = 10.0


class Groups(NamedTuple):
    """[group, connection]: those whom each of a connection's latest feeders set down, oldest first."""

    ready: Array
    """When they reach the connecting stop."""
    people: Array
    counted: Array
    since: Array
    """The sum, over the counted, of their feeder's arrival time."""


class Walking(eqx.Module):
    """`Groups` by connection, one field after another in a row, so that a row is read and written as whole vectors."""

    rows: Float[Array, "connection field*group"]

    @classmethod
    def of(cls, groups: Groups) -> Self:
        return cls(computed_once(jnp.concatenate(groups)).T)

    @property
    def all(self) -> Groups:
        return Groups(*map(computed_once, jnp.split(self.rows.T, len(Groups._fields))))

    def __getitem__(self, connections: Array) -> Groups:
        return Walking(take(self.rows, connections)).all

    def set(self, connections: Array, groups: "Walking") -> "Walking":
        return Walking(put(self.rows, connections, groups.rows))


class Inbound(NamedTuple):
    """The connections into the queues that a bus serves."""

    connections: Array
    groups: Groups
    joins: list[Bool[Array, "*queue connection"]]

    def people(self, share: Array) -> Array:
        return summed(self.groups.people * share).sum()

    def less(self, share: Array) -> tuple["Inbound", list[Changing]]:
        """Without a share of each group, and what that takes from them, by queue."""
        share = computed_once(share)
        taken = [summed(field * share) for field in self.groups[1:]]
        totals = [Changing(*(jnp.sum(part * joins, axis=-1) for part in taken)) for joins in self.joins]
        return self._replace(groups=_scaled(self.groups, 1 - share)), totals


class WalkingChange(NamedTuple):
    rows: list[tuple[Array, Walking]]
    """Connections and their new groups, to be written in order."""
    overflowed: Array


def _scaled(groups: Groups, share: Array) -> Groups:
    return Groups(groups.ready, *(field * share for field in groups[1:]))


def inbound(network: NetworkArrays, walking: Walking, visit: Visit, queues: list[Waiting]) -> Inbound:
    """At a queue's first bus, without those whom earlier buses would have taken, had they been simulated.

    A long feeder line warms up long before a short connecting one. Its passengers would otherwise pile up at
    the stop and overload that line into the measured window. No counted passenger is forgotten.
    """
    connections = take(network.incoming, (visit.line, visit.stop)) if network.has_transfers else jnp.zeros(0, jnp.int32)
    groups, joins = walking[connections], [jnp.ones(len(connections), bool)]
    if network.sharing is not None:
        target = take(network.connections.all.queue, connections)
        joins = [queue.number[..., None] == target for queue in queues]
    time = jnp.full(len(connections), -NEVER)
    for queue, its in zip(queues, joins, strict=True):
        since = jnp.where(its & queue.unserved[..., None], queue.since[..., None], -NEVER)
        time = jnp.maximum(time, folded(jnp.maximum, since) if queue.since.ndim else since)
    # The oldest group is a merger of many, and bears only the time of its newest part.
    merged = (jnp.arange(network.walking_groups)[:, None] == 0) & (time > -NEVER / 2)
    stale = (groups.ready < 0) & (groups.counted <= 0) & (merged | (groups.ready < time))
    return Inbound(connections, groups._replace(people=computed_once(jnp.where(stale, 0, groups.people))), joins)


def caught(ready: Array, departure: Array) -> Array:
    """1 for each group that is in time, with the gradient of the chance that it is."""
    margin = departure - ready
    density = 2 / _NEAR_MISS_S * positive(1 - margin / _NEAR_MISS_S)
    in_time = (margin >= -SAME_INSTANT).astype(margin.dtype)
    return with_gradient_of(in_time, stop_gradient(in_time * density) * margin)


def set_down(
    network: NetworkArrays,
    walking: Walking,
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

    groups = walking[outgoing]
    if network.rejoining is not None:
        place = take(network.rejoining, call)
        groups = jax.tree.map(
            lambda left, old: jnp.where(place >= 0, take(left, (slice(None), place)), old), met.groups, groups
        )
    new = computed_once(Groups(visit.arrival + connection.walk, people, counted, counted * visit.arrival))
    rows = [
        (jnp.where((met.connections < none) & happening, met.connections, NOWHERE), Walking.of(met.groups)),
        (jnp.where(real, outgoing, NOWHERE), Walking.of(_append(groups, new))),
    ]
    # Merging groups changes nothing only once both have reached the stop.
    return WalkingChange(rows, jnp.any(real & (groups.ready[1] > visit.arrival)))


def _append(groups: Groups, new: Groups) -> Groups:
    """The two oldest of each connection merge to make room."""

    def shift(field: Array, oldest: Array, newest: Array) -> Array:
        return jnp.concatenate([oldest[None], field[2:], newest[None]])

    ready = jnp.where(groups.people[1] > 0, groups.ready[1], groups.ready[0])
    sums = (shift(old, old[0] + old[1], added) for old, added in zip(groups[1:], new[1:], strict=True))
    return Groups(shift(groups.ready, ready, new.ready), *sums)
