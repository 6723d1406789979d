"""Where all the passengers are: on buses, left at stops, or changing lines.

The simulator keeps one crowd of whole, random passengers. The controller's estimate is a second one,
of expected numbers, which the same code moves without draws.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.model.transfers import Groups
from transitjax.scenario.network import Network
from transitjax.scenario.table import NEVER, Table, put


class Load(NamedTuple):
    people: Array
    counted: Array
    """Those whose journey began on a measured trip."""


class Standing(NamedTuple):
    """What the closing round of a visit needs to know of its first."""

    ready: Array
    hold: Array
    departure: Array
    longest_hold: Array
    until: Array
    staying: Array
    starting: Array
    changing: Array


class Queue(NamedTuple):
    """A stop, as the last bus left it."""

    served: Array
    """Everyone who came before this time has met a bus. -NEVER before the first."""
    left: Array
    """The latest departure that is final."""
    denied: Array
    denied_changing: Array
    denied_counted: Array


class CrowdChange(NamedTuple):
    """The rows that one visit rewrites."""

    line: Array
    bus: Array
    stop: Array
    riders: Array
    load: Load
    queue: Queue
    standing: Standing
    connections: Array
    groups: Groups


class Crowd(eqx.Module):
    riders: Float[Array, "line bus column"]
    """Expected numbers on board, in the columns of `Network.destinations`."""
    loads: Table[Load]  # line bus
    standing: Table[Standing]  # line bus
    queues: Table[Queue]  # line stop
    walking: Table[Groups]  # connection group

    @classmethod
    def empty(cls, network: Network) -> Self:
        lines, stops = network.shape
        none = jnp.zeros((lines, stops))
        return cls(
            riders=jnp.zeros((lines, network.buses, network.destinations.shape[-1])),
            loads=Table.zeros(Load, lines, network.buses),
            standing=Table.zeros(Standing, lines, network.buses),
            queues=Table.of(Queue(none - NEVER, none - NEVER, none, none, none)),
            walking=Table.zeros(Groups, len(network.connections.data), network.walking_groups),
        )

    def apply(self, change: CrowdChange) -> Self:
        bus = (change.line, change.bus)
        transfers = change.connections.size > 0
        return type(self)(
            riders=put(self.riders, bus, change.riders),
            loads=self.loads.set(bus, change.load),
            standing=self.standing.set(bus, change.standing) if transfers else self.standing,
            queues=self.queues.set((change.line, change.stop), change.queue),
            walking=self.walking.set(change.connections, change.groups) if transfers else self.walking,
        )
