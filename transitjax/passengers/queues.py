"""The queues that a bus meets at a stop, and who from them finds room (eqs. 19-21). Arrays are by queue."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from transitjax.numerics.indexing import NEVER, as_index, take
from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.smooth import later, positive, ratio, with_gradient_of
from transitjax.numerics.table import Table
from transitjax.numerics.vectors import folded, total
from transitjax.passengers.arrivals import Arrivals
from transitjax.passengers.counts import Draw, apportion, rounded
from transitjax.passengers.crowd import Call, Queue
from transitjax.scenario.arrays.passengers import PassengerArrays, QueueRow

# The numbers in a table that a processor can keep at hand.
_FITS_THE_CACHE = 2**22


class Queues(NamedTuple):
    """The queues that one call serves."""

    number: Array
    mix: Array
    fixed: QueueRow
    state: Queue
    since: Array
    """The time from which new passengers wait for this bus."""

    @property
    def real(self) -> Array:
        return self.fixed.headway > 0

    @property
    def unserved(self) -> Array:
        return self.state.served < -NEVER / 2

    def come_by(self, time: Array, draw: Draw) -> Array:
        """How many of the denied are there by a time. Some are yet to come while the bus that refused them stands."""
        to_come = stop_gradient(self.state.pace) * positive(self.state.served - time)
        return self.state.denied - rounded(jnp.where(to_come < self.state.denied, to_come, self.state.denied), draw)


def queues_at(arrays: PassengerArrays, states: Table[Queue], call: Call) -> Queues:
    members = arrays.members[call.line, call.stop]
    number = as_index(members.queue)
    if call.detour is not None:
        # The last queue is empty, and those who wait go on waiting.
        number = jnp.where(call.detour.takes_nobody, len(states.data) - 1, number)
    fixed, state = arrays.queues[number], states[number]
    # The day's first bus meets one headway's passengers, or all who have come since service or counting began.
    first = jnp.minimum(call.arrival + call.usual_dwell - fixed.headway, fixed.opens)
    since = along_days(jnp.where(state.served < -NEVER / 2, first, state.served))
    return Queues(number=number, mix=as_index(members.mix), fixed=fixed, state=state, since=since)


class Changing(NamedTuple):
    """Those who have come to a queue from other buses."""

    people: Array
    counted: Array
    since: Array
    """The sum, over the counted, of their feeder's arrival time."""


class Boarded(NamedTuple):
    people: Array
    counted: Array
    changing: Array
    """Those of them who are on a second leg."""
    counted_changing: Array


class Admitted(NamedTuple):
    """Who boards from each queue."""

    left: Queue
    """The queue as the bus leaves it."""
    refused: Array
    """The share who find no room."""
    left_behind: Array
    """How many those are."""
    earlier_share: Array
    """The share of those whom earlier buses denied who board this one."""
    boarded: Boarded


def admit(
    queues: Queues,
    starting: Arrivals,
    changing: Changing,
    *,
    pace: Array,
    room: Array,
    departure: Array,
    draws: tuple[Draw, Draw],
) -> Admitted:
    """Whoever wants to board is denied with the same chance. `pace` is that of those who come to the standing bus."""
    old, there = queues.state, queues.come_by(departure, draws[0])
    wanting = along_days(there + starting.people + changing.people)
    left_behind = apportion(positive(total(wanting) - room), wanting, draws[1])
    refused, there_share = along_days((ratio(left_behind, wanting), ratio(there, old.denied, 1.0)))
    earlier_share = there_share * (1 - refused)

    def boarding(denied_before: Array, new: Array) -> Array:
        return earlier_share * denied_before + (1 - refused) * new

    def remaining(denied_before: Array, new: Array) -> Array:
        return (1 - earlier_share) * denied_before + refused * new

    new_counted, overtakes = starting.counted + changing.counted, departure < queues.since
    left = Queue(
        served=later(queues.since, departure),
        denied=old.denied - there + left_behind,
        denied_changing=remaining(old.denied_changing, changing.people),
        denied_counted=remaining(old.denied_counted, new_counted),
        denied_counted_changing=remaining(old.denied_counted_changing, changing.counted),
        newly_denied=remaining(jnp.where(overtakes, old.newly_denied, 0), new_counted),
        pace=jnp.where(departure > queues.since, pace, old.pace),
    )
    boarded = Boarded(
        people=wanting - left_behind,
        counted=boarding(old.denied_counted, new_counted),
        changing=boarding(old.denied_changing, changing.people),
        counted_changing=boarding(old.denied_counted_changing, changing.counted),
    )
    return Admitted(
        left=left, refused=refused, left_behind=left_behind, earlier_share=earlier_share, boarded=along_days(boarded)
    )


def new_riders(arrays: PassengerArrays, queues: Queues, admitted: Admitted) -> Float[Array, "2 column"]:
    """Those who board keep their queue's usual mix of destinations (eqs. 13-15)."""
    on, kinds = admitted.boarded, 1 + (arrays.transfers is not None)
    by_kind = [[on.people - on.changing, on.counted - on.counted_changing], [on.changing, on.counted_changing]]
    people = computed_once(jnp.stack([each for kind in by_kind[:kinds] for each in kind]))

    def with_mixes(rows: Array) -> Array:
        mixes = computed_once(take(arrays.mixes[:, :kinds], rows))
        parts = (people[2 * kind : 2 * kind + 2].T[..., None] * mixes[:, kind, None] for kind in range(kinds))
        return folded(jnp.add, functools.reduce(jnp.add, parts))

    if arrays.mixes.size <= _FITS_THE_CACHE:
        return with_mixes(queues.mix)
    # Any row serves a queue from which nobody boards, and the first is at hand. A slope needs the queue's own.
    riders = with_gradient_of(
        with_mixes(computed_once(jnp.where(on.people > 0, queues.mix, 0))), with_mixes(queues.mix)
    )
    # Joined to the work that follows, a sum over several queues may not be vectorised.
    return computed_once(riders) if len(queues.mix) > 2 else riders
