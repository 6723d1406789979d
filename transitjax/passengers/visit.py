"""A bus at a stop, and the order that it gets there."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.numerics.smooth import positive, with_gradient_of
from transitjax.numerics.table import NEVER

_ROUNDING = 1e-3


class Visit(NamedTuple):
    line: Array
    trip: Array
    bus: Array
    stop: Array
    arrival: Array
    closing: ArrayLike = False
    """Where transfers board, a bus is served again as it is about to leave, for feeders that came late."""
    held: ArrayLike = 0.0
    """The seconds for which this trip was held at its earlier stops."""
    early: ArrayLike = 0.0
    """Above zero, the trip has not begun, and the one question is whether to send it up to this much early."""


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
    """An order within the scenario's limits, as a driver gets it."""

    order: Order
    shortest: ArrayLike = 0.0
    """A hold that would come to less is not made."""

    def hold(self, ready: Array) -> Array:
        hold = self.order.hold(ready)
        # The jump at the shortest hold has no derivative, so it is spread over the holds below it.
        return with_gradient_of(jnp.where(hold < self.shortest - _ROUNDING, 0, hold), hold)
