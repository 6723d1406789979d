"""Those who begin a journey at a visit. People keep coming while others board, so boarding is a busy period."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.passengers.arrivals import Arrivals, Moment, between, locate
from transitjax.passengers.counts import Draw, apportion, arrivals, rounded
from transitjax.passengers.smooth import later, positive, ratio
from transitjax.scenario.network import Network, QueueRow

# Past this, a count's variance is too wide to draw from 16 bits. The mean still follows the whole growth.
_MOST_GROWTH = 8.0
# Seconds. No boarding lasts this long, so a step in the rate that is further off is none.
_FAR = 1e4


class _Inflow(NamedTuple):
    """Arrivals at all of a call's queues from some time on: one rate for `span` seconds, and then another."""

    rate: Array
    span: Array
    next_rate: Array

    def within(self, seconds: Array) -> Array:
        return self.rate * seconds + (self.next_rate - self.rate) * positive(seconds - self.span)

    def boarded(self, present: Array, boarding_s: Array, room: Array) -> Array:
        """Those present and all who come until the queue is empty or the bus full, taken as a fluid."""
        busy, next_busy = self.rate * boarding_s, jnp.minimum(self.next_rate * boarding_s, 0.999)
        work, slack = present * boarding_s, self.span * (1 - busy)
        soon = work < slack
        seconds = jnp.where(soon, work / jnp.where(soon, 1 - busy, 1), self.span + (work - slack) / (1 - next_busy))
        return present + self.within(jnp.where(present > 0, jnp.minimum(seconds, room * boarding_s), 0))


class Boarding(NamedTuple):
    people: Array
    """Who came between the last departure and the end of boarding, whether or not they find room."""
    meanwhile: Array
    """How many of them are expected to have come while they boarded."""
    before: Arrivals
    """Until `cleared`."""
    cleared: Moment
    """When those who were left over, or changed lines, have boarded."""


def _inflow(at: Moment, time: Array) -> _Inflow:
    # Another bus that stands here takes a queue's arrivals until it leaves.
    taken = at.time > time
    rate = jnp.where(taken, 0, at.piece.rate)
    span = jnp.minimum(jnp.where(taken, at.time, at.piece.end) - time, _FAR)
    next_rate = jnp.where(taken, at.piece.rate, at.piece.next_rate)
    first = span.min()
    return _Inflow(rate.sum(), first, jnp.where(span < first + 1, next_rate, rate).sum())


def board(
    network: Network, queue: QueueRow, since: Array, cleared: Array, room: Array, draws: tuple[Draw | None, Draw | None]
) -> Boarding:
    """`since` is by queue. `room` is what is left once the queue is `cleared` of those who were there already."""
    at = locate(network, queue, later(since, cleared))
    before = between(locate(network, queue, since), at)
    inflow, boarding_s, mean = _inflow(at, cleared), network.dwell.boarding, before.people.sum()
    people = inflow.boarded(mean, boarding_s, room)
    if draws[0] is not None:
        # Each passenger brings those who come while they board, which multiplies the variance by growth cubed.
        growth = jnp.clip(ratio(people, mean, 1.0), 1, _MOST_GROWTH)
        present = arrivals(mean * growth, draws[0], growth**2) / growth
        people = rounded(inflow.boarded(present, boarding_s, room), draws[1])
    return Boarding(people, inflow.within(boarding_s * jnp.minimum(people, room)), before, at)


def newcomers(
    network: Network, queue: QueueRow, boarding: Boarding, departure: Array, draws: tuple[Draw | None, Draw | None]
) -> Arrivals:
    """By queue, everyone who has come by the departure: those who boarded, and those who came to a standing bus."""
    before, cleared = boarding.before, boarding.cleared
    after = between(cleared, locate(network, queue, later(cleared.time, departure)))
    # Negative only where the rate stepped twice during boarding, and the busy period took too many.
    rest = after.people.sum() - boarding.meanwhile
    idle = jnp.where(rest < 0, -1, 1) * arrivals(jnp.where(rest < 0, -rest, rest), draws[0])
    # Arrivals less their expectation are a martingale, so these weights leave every sum below unbiased.
    early = ratio(boarding.people - boarding.meanwhile, before.people.sum())
    late = ratio(boarding.meanwhile + idle, after.people.sum())
    expected = early * before.people + late * after.people
    people = apportion(positive(boarding.people + idle), positive(expected), draws[1])
    counted_share = jnp.clip(ratio(early * before.counted + late * after.counted, expected), 0, 1)
    waited = early * (before.waited + before.counted * (departure - cleared.time)) + late * after.waited
    return Arrivals(people, people * counted_share, waited)
