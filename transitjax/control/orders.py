"""An order, from what a controller asks for to what the scenario's limits let a driver be told."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.control.estimate.observation import Observation
from transitjax.numerics.indexing import NEVER
from transitjax.numerics.smooth import positive, with_gradient_of
from transitjax.scenario.arrays.timing import running_time, speed_change_for
from transitjax.solvers.base import Status

# Seconds. A hold that misses the shortest by less than this has been rounded down.
_ROUNDING = 1e-3


class Order(NamedTuple):
    """What a bus is told as it enters a stop. The defaults are no action."""

    hold_s: ArrayLike = 0.0
    """How long to stay once everyone has been served. Below zero, how early to start a trip that may start early."""
    speed_change_kmh: ArrayLike = 0.0
    """Against the mean speed on the next link."""
    until: ArrayLike = NEVER
    """Ends the hold early, at this time. It lets a rule aim at a departure before the dwell is known."""
    status: ArrayLike = -1
    """The solver's `Status`, or -1 if nothing was solved."""

    def hold(self, ready: Array) -> Array:
        """The hold of a bus whose service ends at `ready`."""
        wanted = positive(self.until - ready)
        return jnp.where(wanted < self.hold_s, wanted, self.hold_s)


class Instruction(NamedTuple):
    """An order within the scenario's limits, as a driver gets it. The defaults are no action."""

    longest_hold: ArrayLike = 0.0
    shortest_hold: ArrayLike = 0.0
    """A hold that would come to less is not made."""
    until: ArrayLike = NEVER
    speed_change_kmh: ArrayLike = 0.0

    def hold(self, ready: Array) -> Array:
        """The hold of a bus whose service ends at `ready`."""
        hold = Order(hold_s=self.longest_hold, until=self.until).hold(ready)
        # The jump at the shortest hold has no derivative, so it is spread over the holds below it.
        return with_gradient_of(jnp.where(hold < self.shortest_hold - _ROUNDING, 0, hold), hold)


class Permitted(NamedTuple):
    """What the limits leave of an order."""

    instruction: Instruction
    waits_for_timetable: Array
    """Whether the hold is a wait at a timepoint for the published time. That is a driver's duty, and no order."""
    head_start: Array
    """How early a trip that may start early is sent."""
    status: Array


def permitted(order: Order, observation: Observation) -> Permitted:
    """Keep an order to the limits. One that is not a number becomes no action, with the status `FAILED`."""
    hold, speed, until = (jnp.asarray(each, float) for each in (order.hold_s, order.speed_change_kmh, order.until))
    broken = jnp.isnan(hold) | jnp.isnan(speed) | jnp.isnan(until) | (jnp.minimum(hold, until) > NEVER / 10)
    slowest, fastest = observation.speed_range
    # Not `clip`, which would halve the gradient of an order that sits on its bound.
    speed = jnp.where(speed > fastest, fastest, jnp.where(speed < slowest, slowest, speed))
    # `Order` is a tuple of four that users unpack, so aiming at the published time is how it states this intent.
    duty = observation.at_timepoint & (jnp.abs(until - observation.published_departure) < 0.01)
    longest = jnp.where(duty, NEVER, observation.hold_left * (observation.here.can_hold > 0))
    return Permitted(
        instruction=Instruction(
            longest_hold=jnp.where(broken | (hold < 0), 0, jnp.where(hold > longest, longest, hold)),
            shortest_hold=jnp.where(duty, 0, observation.min_hold),
            until=jnp.where(broken, NEVER, jnp.clip(until, -2 * NEVER, 2 * NEVER)),
            speed_change_kmh=jnp.where(broken, 0, speed),
        ),
        waits_for_timetable=duty & ~broken,
        head_start=jnp.where(broken, 0, _head_start(hold, observation)),
        status=jnp.where(broken, int(Status.FAILED), jnp.asarray(order.status, jnp.int32)),
    )


def _head_start(hold: Array, observation: Observation) -> Array:
    """Like a hold, an early start needs a control stop, and must be as long as the shortest hold."""
    wanted = positive(-hold)
    allowed = jnp.where(wanted > observation.early_start, observation.early_start, wanted)
    return jnp.where((observation.here.can_hold > 0) & (allowed >= observation.min_hold), allowed, 0)


def slower_by(observation: Observation, speed_change: ArrayLike, seconds: Array) -> Array:
    """The speed order under which the next link takes `seconds` longer than under this one."""
    here, factor = observation.here, observation.factors.running
    usual = here.run_mean * factor
    time = jnp.maximum(running_time(here, factor, jnp.asarray(speed_change)) + seconds, usual / 100)
    return jnp.where(seconds == 0, speed_change, speed_change_for(here, factor, time - usual))
