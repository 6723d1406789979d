"""Passengers whom a bus sets down short of their stop. They keep their destinations, and take the next bus there.

On a bus, riders are counted by how many are still on board at each stop. Here they are counted by where they alight.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from transitjax.numerics.indexing import take
from transitjax.numerics.kernels import in_any
from transitjax.numerics.smooth import positive, ratio, with_gradient_of
from transitjax.passengers.counts import Draw, rounded
from transitjax.scenario.arrays.incidents import Destinations

# Fewer passengers than this are rounding.
_NOBODY = 1e-3


class Waiting(NamedTuple):
    """A group is all who have been put off at one place, and are still there."""

    place: Int[Array, " group"]
    """It is -1 if the group is empty."""
    people: Float[Array, "group 2 name"]
    """Everyone, and the counted."""
    longest: Float[Array, "group name"]
    """The longest ride that they accept."""
    since: Float[Array, " group"]
    """The mean time at which the counted were put off."""
    call: Int[Array, "group 2"]
    """The line and the stop at which the last were."""

    @classmethod
    def nobody(cls, arrays: Destinations) -> Self:
        return cls(
            place=jnp.full(arrays.groups, -1, jnp.int32),
            people=jnp.zeros((arrays.groups, 2, arrays.count)),
            longest=jnp.zeros((arrays.groups, arrays.count)),
            since=jnp.zeros(arrays.groups),
            call=jnp.zeros((arrays.groups, 2), jnp.int32),
        )


class Detour(NamedTuple):
    """What a bus that leaves its usual service does at a stop."""

    destinations: Destinations
    takes_nobody: Array
    passes: Array
    """Whether it does not even stop."""
    next_served: Array
    """Those bound for a stop between this one and that are put off."""
    headway: Array


class Exchanged(NamedTuple):
    """Those whom a bus puts off, and those whom it takes on from other buses."""

    off: Array | float = 0.0
    counted_off: Array | float = 0.0
    on: Array | float = 0.0
    counted_on: Array | float = 0.0
    since: Array | float = 0.0
    """The mean time at which the latter were put off."""


class Visitor(NamedTuple):
    line: Array
    stop: Array
    arrival: Array
    room: Array
    riders: Float[Array, "2 column"]
    """Those who have not reached their stop."""


def exchange(
    waiting: Waiting, detour: Detour, bus: Visitor, *, where: Array, draw: Draw
) -> tuple[Waiting, Float[Array, "2 column"], Exchanged]:
    """Give those who wait afterwards, the bus's riders, and how many have moved. A bus never does both at one stop."""
    place = take(detour.destinations.places, (bus.line, bus.stop))
    puts_off = where & (detour.next_served > bus.stop + 1)
    takes_on = where & ~detour.takes_nobody & jnp.any(waiting.place == place)

    def moved(waiting: Waiting) -> tuple[Waiting, Array, Exchanged]:
        return _exchange(waiting, detour, bus, place=place, puts_off=puts_off, takes_on=takes_on, draw=draw)

    def unmoved(waiting: Waiting) -> tuple[Waiting, Array, Exchanged]:
        return waiting, bus.riders, Exchanged._make([jnp.zeros(())] * len(Exchanged._fields))

    # It happens at a few of a day's visits, and costs more than all the rest of one.
    return jax.lax.cond(in_any(puts_off | takes_on), moved, unmoved, waiting)


def _exchange(
    waiting: Waiting, detour: Detour, bus: Visitor, *, place: Array, puts_off: Array, takes_on: Array, draw: Draw
) -> tuple[Waiting, Array, Exchanged]:
    arrays = detour.destinations
    names, alights_at, earlier, reach = (
        take(table, bus.line) for table in (arrays.names, arrays.alights_at, arrays.earlier, arrays.reach)
    )
    is_ahead, ride_s = alights_at > bus.stop, take(reach, alights_at) - take(reach, bus.stop)
    group = jnp.argmax(2 * (waiting.place == place) + (waiting.place < 0))
    there, longest, since = (take(table, group) for table in (waiting.people, waiting.longest, waiting.since))

    def by_name(amounts: Array) -> Array:
        return jnp.zeros_like(there).at[:, names].add(amounts)

    on_board = _by_destination(bus.riders, alights_at, stops=len(reach)) * is_ahead
    leaving, staying = _split(on_board, puts_off & (alights_at < detour.next_served), draw)

    goes_there = takes_on & is_ahead & (earlier <= bus.stop) & (ride_s <= take(longest, names))
    willing, unwilling = _split(there, by_name(jnp.stack([goes_there * 1.0] * 2))[0] > 0, draw)
    boarding = willing * jnp.minimum(ratio(bus.room, willing[0].sum()), 1)
    left = unwilling + (willing - boarding)

    (off, counted_off), (on, counted_on) = leaving.sum(axis=1), boarding.sum(axis=1)
    people, counted_left = left + by_name(leaving), left[1].sum()
    is_empty = people[0].sum() < _NOBODY
    row = Waiting(
        place=jnp.where(is_empty, -1, place),
        people=jnp.where(is_empty, 0, people),
        longest=jnp.where(is_empty, 0, longest.at[names].max((leaving[0] > 0) * (ride_s + detour.headway / 2))),
        since=since + (bus.arrival - since) * ratio(counted_off, counted_off + counted_left),
        call=jnp.where(puts_off, jnp.stack([bus.line, bus.stop]), take(waiting.call, group)),
    )
    happens = puts_off | takes_on
    written = jnp.where(happens, group, arrays.groups)
    waiting = jax.tree.map(lambda old, new: old.at[written].set(new.astype(old.dtype), mode="drop"), waiting, row)
    riders = _as_riders(staying + boarding[:, names] * goes_there, alights_at, stops=len(reach))
    moved = Exchanged(off=_whole(off, draw), counted_off=counted_off, on=_whole(on, draw), counted_on=counted_on)
    return waiting, jnp.where(happens, riders, bus.riders), moved._replace(since=since)


def _whole(number: Array, draw: Draw) -> Array:
    """A sum of shares that is a whole number but for rounding."""
    return with_gradient_of(jnp.where(draw.random, jnp.round(number), number), number)


def _split(
    amounts: Float[Array, "2 kind"], chosen: Bool[Array, " kind"], draw: Draw
) -> tuple[Float[Array, "2 kind"], Float[Array, "2 kind"]]:
    """The chosen kinds and the others, each scaled to a whole number of people that is right on average."""
    some, others = amounts * chosen, amounts * ~chosen
    everyone, wanted, unwanted = _whole(amounts[0].sum(), draw), some[0].sum(), others[0].sum()
    count = jnp.where(unwanted < _NOBODY, everyone, jnp.minimum(rounded(wanted, draw), everyone))
    count = jnp.where(wanted < _NOBODY, 0, count)
    return some * ratio(count, wanted), others * ratio(everyone - count, unwanted)


def _by_destination(riders: Array, alights_at: Array, *, stops: int) -> Array:
    """A stop's column then holds those whose journey ends there. A connection's stays as it is."""
    passing, changing = riders[:, :stops], riders[:, stops:]
    alighting = passing - jnp.pad(passing[:, 1:], ((0, 0), (0, 1)))
    return jnp.concatenate([positive(alighting.at[:, alights_at[stops:]].add(-changing)), changing], axis=1)


def _as_riders(amounts: Array, alights_at: Array, *, stops: int) -> Array:
    """The other way round."""
    still_on_board = alights_at >= np.arange(stops)[:, None]
    return jnp.concatenate([(amounts[:, None] * still_on_board).sum(axis=-1), amounts[:, stops:]], axis=1)
