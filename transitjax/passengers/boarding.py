"""Those who begin a journey at a visit. People keep coming while others board, so boarding is a busy period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.smooth import later, positive, ratio, with_gradient_of
from transitjax.numerics.vectors import least, total
from transitjax.passengers.arrivals import Arrivals, Moment, between, locate, locate_span
from transitjax.passengers.counts import Draw, apportion, arrivals, rounded
from transitjax.passengers.queues import Queues
from transitjax.scenario.arrays.passengers import PassengerArrays

# Past this, a count's variance is too wide to draw. The mean still follows the whole growth.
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
        at_start = present * boarding_s
        at_first = at_start - spare[0] * first
        at_second = at_first - spare[1] * (second - first)

        def where_it_ends(before_first: Array | int, before_second: Array, after: Array) -> Array:
            return jnp.where(at_first < 0, before_first, jnp.where(at_second < 0, before_second, after))

        to_do = where_it_ends(at_start, at_first, at_second)
        seconds = where_it_ends(0, first, second) + to_do / jnp.maximum(where_it_ends(*spare), 1e-3)
        seconds = jnp.minimum(seconds, room * boarding_s)
        return present + self.within(with_gradient_of(jnp.where(present > 0, seconds, 0), seconds))


def _inflow(queues: Queues, at: Moment, time: Array) -> _Inflow:
    """Past the second step, the lower of the two rates holds: a peak of timed passengers does not last."""
    # Another bus that stands here takes a queue's arrivals until it leaves.
    taken, piece = at.time > time, at.piece
    now, then = jnp.where(taken, 0, piece.rate), jnp.where(taken, piece.rate, piece.next_rate)
    steps = jnp.where(taken, at.time, piece.end), jnp.where(taken, piece.end, piece.next_end)
    own_first, own_second = (jnp.where(queues.real, jnp.minimum(step - time, _FAR), _FAR) for step in steps)
    first, rate_now, last_rate = along_days(
        (least(own_first), total(now), total(jnp.minimum(piece.rate, piece.next_rate)))
    )
    steps_first = own_first < first + 1
    second, next_rate = along_days(
        (least(jnp.where(steps_first, own_second, own_first)), total(jnp.where(steps_first, then, now)))
    )
    return _Inflow(rates=(rate_now, next_rate, last_rate), steps=(first, second))


class Boarding(NamedTuple):
    people: Array
    """Who came between the last departure and the end of boarding, whether or not they find room."""
    meanwhile: Array
    """How many of them are expected to have come while they boarded."""
    before: Arrivals
    """By queue, who are expected until `cleared`."""
    cleared: Moment
    """When those who were left over, or changed lines, have boarded."""


def board(
    arrays: PassengerArrays, queues: Queues, *, cleared: Array, room: Array, boarding_s: Array, draws: tuple[Draw, Draw]
) -> Boarding:
    """`room` is what is left once the queues are `cleared` of those who were there already."""
    start, end = locate_span(arrays, queues.number, queues.fixed, queues.since, later(queues.since, cleared))
    before, inflow = along_days(between(start, end)), _inflow(queues, end, cleared)
    mean = total(before.people)
    # Each passenger brings those who come while they board, which multiplies the variance by growth cubed.
    growth = computed_once(jnp.clip(ratio(inflow.boarded(mean, boarding_s, room), mean, 1.0), 1, _MOST_GROWTH))
    present = arrivals(mean * growth, draws[0], growth**2) / growth
    people = computed_once(rounded(inflow.boarded(present, boarding_s, room), draws[1]))
    meanwhile = computed_once(inflow.within(boarding_s * jnp.minimum(people, room)))
    return Boarding(people=people, meanwhile=meanwhile, before=before, cleared=end)


def newcomers(
    arrays: PassengerArrays, queues: Queues, on: Boarding, departure: Array, draws: tuple[Draw, Draw]
) -> tuple[Arrivals, Array]:
    """By queue, everyone who has come by the departure, and how many a second come to the standing bus."""
    end = later(on.cleared.time, departure)
    after = along_days(between(on.cleared, locate(arrays, queues.number, queues.fixed, end)))
    due_before, due_after = total(on.before.people), total(after.people)
    # This is negative only where the rate stepped often during boarding, and the busy period took too many.
    rest = due_after - on.meanwhile
    idle = jnp.where(rest < 0, -1, 1) * arrivals(jnp.where(rest < 0, -rest, rest), draws[0])
    # Arrivals less their expectation are a martingale, so these weights leave every sum below unbiased.
    early, late = along_days((ratio(on.people - on.meanwhile, due_before), ratio(on.meanwhile + idle, due_after)))
    before = on.before._replace(waited=on.before.waited + on.before.counted * (departure - on.cleared.time))
    expected = Arrivals(*(early * first + late * second for first, second in zip(before, after, strict=True)))
    expected = along_days(expected)
    people = apportion(positive(on.people + idle), positive(expected.people), draws[1])
    counted = people * jnp.clip(ratio(expected.counted, expected.people), 0, 1)
    # Where nobody has come, a little more time would still bring some. They would share out as the curves do.
    came, due = on.people + idle, due_before + due_after
    people, counted = (
        with_gradient_of(found, jnp.where(came > 0, found, came * jax.lax.stop_gradient(ratio(usual, due))))
        for found, usual in ((people, before.people + after.people), (counted, before.counted + after.counted))
    )
    pace = positive(ratio(late * after.people, end - on.cleared.time))
    counted, pace = along_days((counted, pace))
    return Arrivals(people=people, counted=counted, waited=expected.waited), pace
