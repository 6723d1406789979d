"""The queues that a bus meets at a stop, and who from them finds room (eqs. 19-21)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.numerics.smooth import computed_once, positive, ratio
from transitjax.numerics.table import NEVER, NOWHERE, Table, as_index, take
from transitjax.numerics.vectors import summed
from transitjax.passengers.arrivals import Arrivals, Moment, locate
from transitjax.passengers.counts import Draw, apportion
from transitjax.passengers.parts import in_parts, total
from transitjax.passengers.visit import Visit
from transitjax.scenario.arrays.network import NetworkArrays, QueueRow, StopRow


class Queue(NamedTuple):
    """As the last bus left it."""

    served: Array
    """Everyone who came before this time has met a bus. -NEVER before the first."""
    left: Array
    """The latest departure that is final."""
    denied: Array
    denied_changing: Array
    denied_counted: Array
    denied_counted_changing: Array


class Waiting(NamedTuple):
    """A part of the queues that a bus serves. Its own queue comes first."""

    number: Array
    fixed: QueueRow
    state: Queue
    mixes: list[Float[Array, "*queue column"]]
    """Where those go who begin a journey, and those who change lines if any do."""
    unserved: Array
    since: Array

    def at(self, network: NetworkArrays, time: Array) -> Moment:
        return locate(network, self.number, self.fixed, time)


class Changing(NamedTuple):
    """Those who have come to a queue from other buses."""

    people: Array
    counted: Array
    since: Array
    """The sum, over the counted, of their feeder's arrival time."""


class Admitted(NamedTuple):
    queue: Queue
    """With those who are left behind."""
    refused: Array
    """The share who find no room."""
    people: Array
    counted: Array
    riders: Float[Array, "2 column"]
    """Everyone, and the counted."""


def queues_at(network: NetworkArrays, states: Table[Queue], visit: Visit, here: StopRow) -> list[Waiting]:
    def waiting(number: Array, mixes: Array, mix: tuple[Array, ...]) -> Waiting:
        # A line past the end serves none.
        number = jnp.where(visit.line < network.shape[0], number, NOWHERE)
        fixed, state = network.queues[number], states[number]
        # The day's first bus meets one headway's passengers, or all who have come since service or counting began.
        usual = visit.arrival + here.departure - here.arrival - fixed.headway
        first = jnp.minimum(usual, jnp.minimum(fixed.opens, fixed.counted_from))
        unserved = state.served < -NEVER / 2
        kinds = [take(mixes, (*mix, kind)) for kind in range(1 + network.has_transfers)]
        return Waiting(number, fixed, state, kinds, unserved, jnp.where(unserved, first, state.served))

    call = visit.line, visit.stop
    if network.sharing is None:
        return [waiting(network.own_queue(*call), network.destinations, call)]
    numbers, mixes = (in_parts(as_index(field)) for field in network.sharing.members[call])
    return [waiting(number, network.sharing.mixes, (mix,)) for number, mix in zip(numbers, mixes, strict=True)]


def admit(
    queues: list[Waiting], starting: list[Arrivals], changing: list[Changing], room: Array, draw: Draw | None
) -> list[Admitted]:
    """Whoever wants to board is denied with the same chance."""

    def wanting(queue: Waiting, starting: Arrivals, changing: Changing) -> Queue:
        left = queue.state
        return left._replace(
            denied=left.denied + starting.people + changing.people,
            denied_changing=left.denied_changing + changing.people,
            denied_counted=left.denied_counted + starting.counted + changing.counted,
            denied_counted_changing=left.denied_counted_changing + changing.counted,
        )

    everyone = list(map(wanting, queues, starting, changing))
    sizes = [each.denied for each in everyone]
    return list(map(_admit, queues, everyone, apportion(positive(total(sizes) - room), sizes, draw)))


def _admit(queue: Waiting, wanting: Queue, denied: Array) -> Admitted:
    """`wanting` is the queue as it would be left if nobody found room."""
    refused = ratio(denied, wanting.denied)
    pairs = (wanting.denied, wanting.denied_counted), (wanting.denied_changing, wanting.denied_counted_changing)
    people, changing = ((1 - refused)[..., None] * jnp.stack(pair, axis=-1) for pair in pairs)
    kinds = zip(computed_once((people - changing, changing)), queue.mixes, strict=False)
    first, *rest = (kind[..., None] * mix[..., None, :] for kind, mix in kinds)
    return Admitted(
        queue=Queue(wanting.served, wanting.left, denied, *(refused * part for part in wanting[3:])),
        refused=refused,
        people=wanting.denied - denied,
        counted=(1 - refused) * wanting.denied_counted,
        riders=summed(sum(rest, first)) if refused.ndim else sum(rest, first),
    )
