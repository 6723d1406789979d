"""Those who begin a journey at a visit. People keep coming while others board, so boarding is a busy period."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.numerics.smooth import later, positive, ratio
from transitjax.passengers.arrivals import Arrivals, Moment, between
from transitjax.passengers.counts import Draw, apportion, arrivals, rounded
from transitjax.passengers.parts import least, total
from transitjax.passengers.queues import Waiting
from transitjax.scenario.arrays.network import NetworkArrays

# Past this, a count's variance is too wide to draw from 16 bits. The mean still follows the whole growth.
_MOST_GROWTH = 8.0
# Seconds. No boarding lasts this long, so a step in the rate that is further off is none.
_FAR = 1e4


class _Inflow(NamedTuple):
    """Arrivals at all of a call's queues from some time on: three rates, and the seconds after which each gives way."""

    rates: tuple[Array, Array, Array]
    steps: tuple[Array, Array]

    def within(self, seconds: Array) -> Array:
        changes = zip(self.rates, self.rates[1:], self.steps, strict=False)
        return sum(((new - old) * positive(seconds - step) for old, new, step in changes), self.rates[0] * seconds)

    def boarded(self, present: Array, boarding_s: Array, room: Array) -> Array:
        """Those present and all who come until the queue is empty or the bus full, taken as a fluid."""
        first, second = self.steps
        spare = [1 - rate * boarding_s for rate in self.rates]
        # The seconds of boarding that are still to do at the start, and at each step.
        work = [present * boarding_s]
        work += [work[0] - spare[0] * first, work[0] - spare[0] * first - spare[1] * (second - first)]
        ends = [
            start + todo / jnp.maximum(share, 1e-3)
            for start, todo, share in zip((jnp.zeros(()), first, second), work, spare, strict=True)
        ]
        seconds = jnp.where(work[1] < 0, ends[0], jnp.where(work[2] < 0, ends[1], ends[2]))
        return present + self.within(jnp.where(present > 0, jnp.minimum(seconds, room * boarding_s), 0))


class Boarding(NamedTuple):
    people: Array
    """Who came between the last departure and the end of boarding, whether or not they find room."""
    meanwhile: Array
    """How many of them are expected to have come while they boarded."""
    before: list[Arrivals]
    """Until `cleared`."""
    cleared: list[Moment]
    """When those who were left over, or changed lines, have boarded."""


def _inflow(moments: list[Moment], time: Array) -> _Inflow:
    """Past the second step, the lower of the two rates holds: a peak of timed passengers does not last."""

    def of_queue(at: Moment) -> _Inflow:
        # Another bus that stands here takes a queue's arrivals until it leaves.
        taken, piece = at.time > time, at.piece
        now, then = jnp.where(taken, 0, piece.rate), jnp.where(taken, piece.rate, piece.next_rate)
        steps = jnp.where(taken, at.time, piece.end), jnp.where(taken, piece.end, piece.next_end)
        first, second = (jnp.minimum(step - time, _FAR) for step in steps)
        return _Inflow((now, then, jnp.minimum(piece.rate, piece.next_rate)), (first, second))

    queues = [of_queue(at) for at in moments]
    first = least(each.steps[0] for each in queues)
    steps_first = [(each, each.steps[0] < first + 1) for each in queues]
    second = least(jnp.where(soon, each.steps[1], each.steps[0]) for each, soon in steps_first)
    then = total(jnp.where(soon, each.rates[1], each.rates[0]) for each, soon in steps_first)
    return _Inflow(
        (total(each.rates[0] for each in queues), then, total(each.rates[2] for each in queues)), (first, second)
    )


def board(
    network: NetworkArrays, queues: list[Waiting], cleared: Array, room: Array, draws: tuple[Draw | None, Draw | None]
) -> Boarding:
    """`room` is what is left once the queues are `cleared` of those who were there already."""
    moments = [queue.at(network, later(queue.since, cleared)) for queue in queues]
    before = [between(queue.at(network, queue.since), at) for queue, at in zip(queues, moments, strict=True)]
    inflow, boarding_s, mean = _inflow(moments, cleared), network.dwell.boarding, total(each.people for each in before)
    people = inflow.boarded(mean, boarding_s, room)
    if draws[0] is not None:
        # Each passenger brings those who come while they board, which multiplies the variance by growth cubed.
        growth = jnp.clip(ratio(people, mean, 1.0), 1, _MOST_GROWTH)
        present = arrivals(mean * growth, draws[0], growth**2) / growth
        people = rounded(inflow.boarded(present, boarding_s, room), draws[1])
    return Boarding(people, inflow.within(boarding_s * jnp.minimum(people, room)), before, moments)


def newcomers(
    network: NetworkArrays,
    queues: list[Waiting],
    on: Boarding,
    departure: Array,
    draws: tuple[Draw | None, Draw | None],
) -> list[Arrivals]:
    """By queue, everyone who has come by the departure: those who boarded, and those who came to a standing bus."""
    pairs = zip(queues, on.cleared, strict=True)
    after = [between(at, queue.at(network, later(at.time, departure))) for queue, at in pairs]
    due_before, due_after = (total(each.people for each in span) for span in (on.before, after))
    # Negative only where the rate stepped often during boarding, and the busy period took too many.
    rest = due_after - on.meanwhile
    idle = jnp.where(rest < 0, -1, 1) * arrivals(jnp.where(rest < 0, -rest, rest), draws[0])
    # Arrivals less their expectation are a martingale, so these weights leave every sum below unbiased.
    early, late = ratio(on.people - on.meanwhile, due_before), ratio(on.meanwhile + idle, due_after)

    def weighted(before: Arrivals, cleared: Moment, after: Arrivals) -> Arrivals:
        before = before._replace(waited=before.waited + before.counted * (departure - cleared.time))
        return Arrivals(*(early * first + late * second for first, second in zip(before, after, strict=True)))

    expected = list(map(weighted, on.before, on.cleared, after))
    people = apportion(positive(on.people + idle), [positive(each.people) for each in expected], draws[1])
    return [
        Arrivals(number, number * jnp.clip(ratio(each.counted, each.people), 0, 1), each.waited)
        for number, each in zip(people, expected, strict=True)
    ]
