"""The optimisation problem that one decision poses, as fixed-shape arrays.

Axes: `stop` is a window of consecutive stops; `bus` is the nearest leader, then the buses in the
order in which they will come; `line` is the deciding bus's own line, then the lines that connect with
it. Every line's window is aligned so that the transfer stop is in the same column.

Any batch axes come last. Each operation then runs along contiguous replications, which is what lets
a CPU use its vector units on such small problems. Times are seconds from now.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float

from transitjax.scenario.arrays.network import Components, DwellTimes

Cells = Float[Array, "stop bus line *batch"]
ByStop = Float[Array, "stop line *batch"]
ByBus = Float[Array, "bus line *batch"]
ByLine = Float[Array, "line *batch"]


class Stops(NamedTuple):
    rate: ByStop
    """Passengers per second, with the transfers that are not followed bus by bus."""
    changing: ByStop
    """The share of those who are transfers."""
    staying: Float[Array, "stop stop+1 line *batch"]
    """The share of those boarding here who are on board on arrival at each stop: the O-D matrix."""
    served: ByStop
    """The last departure ahead of the horizon's buses."""
    denied: ByStop
    run: ByStop
    """The mean running time to the next stop."""
    next_bus: ByStop
    """The forecast departure of the first bus behind the horizon's."""


class Hub(NamedTuple):
    """The transfer stop. Links are the connections into the own line, one per partner, then those out."""

    aboard: Float[Array, "bus link *batch"]
    """Passengers for each link who are on its feeders already."""
    bound_for: Float[Array, "stop link *batch"]
    """The share of the feeder line's boardings at each earlier stop that takes the link."""
    walk: Float[Array, "link *batch"]
    walking: Float[Array, "group link *batch"]
    """Passengers whose feeder has already arrived."""
    walking_ready: Float[Array, "group link *batch"]
    walking_since: Float[Array, "group link *batch"]
    width: Float[Array, "bus+group link *batch"]
    """The logistic scale, in seconds, that smooths eq. 17's indicator. Zero gives the step."""
    denied_changing: ByLine
    staying: Float[Array, "2 stop+1 line *batch"]
    """`Stops.staying` at the hub, apart for new passengers and for transfers."""


class Extras(NamedTuple):
    """Terms that the paper names but does not use."""

    lateness_weight: Array
    crowding_weight: Array
    scheduled: Cells


class LaterCost(Protocol):
    """A price on what lies beyond the horizon. The paper has none, and `cost_to_go/terms.py` has ours."""

    @property
    def by_gap(self) -> ByStop:
        """The share of each stop's waiting that the horizon still prices by the gap on the own line."""

    def cost(self, horizon: "Horizon", actions: "Actions", visits: Any) -> Array: ...

    def own_line(self, first: int) -> Self: ...


class FurtherCost(Protocol):
    """A user's own term. `plan.py` makes one of a function."""

    def cost(self, horizon: "Horizon", actions: "Actions", visits: Any) -> Array: ...


class Horizon(eqx.Module):
    active: Bool[Array, "stop bus line *batch"]
    """Eqs. 1 and 2: the visits that are in the horizon."""
    arrival: ByBus
    """At each bus's first stop in the horizon."""
    riders: Float[Array, "stop+1 bus line *batch"]
    """Of those on board now, how many will be on arrival at each stop."""
    capacity: ByLine
    headway: ByLine
    stops: Stops
    dwell: DwellTimes
    weights: Components
    hub: Hub | None = None
    extras: Extras | None = None
    cost_to_go: LaterCost | None = None
    linked: ArrayLike = False
    """Whether a transfer stop is inside. If not, `own_line` loses nothing."""
    own_cost: FurtherCost | None = None


class Actions(NamedTuple):
    """The decision variables. All zero is no action."""

    hold: Cells
    run_change: Cells
    """Seconds added to the mean running time of the link after each stop."""


def own_line(horizon: Horizon, first: int) -> Horizon:
    """The own line alone, from column `first`: the same problem, if nothing else is in the horizon."""

    def by_stop(field: Array) -> Array:
        return field[first:, ..., :1]

    stops, extras = horizon.stops, horizon.extras
    return dataclasses.replace(
        horizon,
        active=by_stop(horizon.active),
        arrival=horizon.arrival[:, :1],
        riders=by_stop(horizon.riders),
        capacity=horizon.capacity[:1],
        headway=horizon.headway[:1],
        stops=Stops(*map(by_stop, stops._replace(staying=stops.staying[:, first:]))),
        hub=None,
        extras=None if extras is None else extras._replace(scheduled=by_stop(extras.scheduled)),
        cost_to_go=horizon.cost_to_go and horizon.cost_to_go.own_line(first),
    )
