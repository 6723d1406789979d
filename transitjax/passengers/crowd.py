"""Where all the passengers are: on buses, left at stops, or changing lines.

The simulator keeps one crowd of whole, random passengers. The controller's estimate is a second one,
of expected numbers, which the same code moves without draws.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from transitjax.numerics.table import NEVER, Table, put
from transitjax.passengers.queues import Queue
from transitjax.passengers.transfers import Groups, Walking, WalkingChange
from transitjax.scenario.arrays.network import NetworkArrays


class Standing(NamedTuple):
    """What the closing round of a visit needs to know of its first."""

    ready: Array
    hold: Array
    departure: Array
    longest_hold: Array
    until: Array
    shortest_hold: Array
    staying: Array
    starting: Array
    changing: Array


class CrowdChange(NamedTuple):
    """The rows that one visit rewrites."""

    line: Array
    bus: Array
    riders: Array
    load: Array
    standing: Standing
    queues: list[tuple[Array, Queue]]
    walking: WalkingChange | None


class Crowd(eqx.Module):
    riders: Float[Array, "line bus count column"]
    """Expected numbers on board, in the columns of `destinations`: everyone, then the counted if any are."""
    loads: Float[Array, "line bus"]
    standing: Table[Standing]  # line bus
    queues: Table[Queue]  # queue
    walking: Walking
    overflowed: Bool[Array, ""]
    """Whether a connection had too few groups. Whoever keeps this crowd then starts again with more."""

    @classmethod
    def empty(cls, network: NetworkArrays, *, counting: bool) -> Self:
        buses = (network.shape[0], network.buses)
        none, nobody = (
            jnp.zeros(len(network.queues.data)),
            jnp.zeros((network.walking_groups, len(network.connections.data))),
        )
        return cls(
            riders=jnp.zeros((*buses, 1 + counting, network.destinations.shape[-1])),
            loads=jnp.zeros(buses),
            standing=Table.zeros(Standing, *buses),
            queues=Table.of(Queue(none - NEVER, none - NEVER, none, none, none, none)),
            walking=Walking.of(Groups(nobody - NEVER, nobody, nobody, nobody)),
            overflowed=jnp.asarray(False),
        )

    def apply(self, change: CrowdChange) -> Self:
        bus, transfers, queues, walking = (change.line, change.bus), change.walking, self.queues, self.walking
        for number, queue in change.queues:
            queues = queues.set(number, queue)
        for connections, groups in [] if transfers is None else transfers.rows:
            walking = walking.set(connections, groups)
        return type(self)(
            riders=put(self.riders, bus, change.riders),
            loads=put(self.loads, bus, change.load),
            standing=self.standing if transfers is None else self.standing.set(bus, change.standing),
            queues=queues,
            walking=walking,
            overflowed=self.overflowed if transfers is None else self.overflowed | transfers.overflowed,
        )
