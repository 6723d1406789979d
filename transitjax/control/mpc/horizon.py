"""The optimisation problem that one decision poses, as fixed-shape arrays.

Axes: `stop` is a window of consecutive stops; `bus` is the nearest leader, then the buses in the
order in which they will come; `line` is the deciding bus's own line, then the lines that connect with
it. Every line's window is aligned so that the transfer stop is in the same column.

Any batch axes come last. Each operation then runs along contiguous replications, which is what lets
a CPU use its vector units on such small problems. Times are seconds from now.
"""

import dataclasses
from typing import NamedTuple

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


class OnwardConnections(NamedTuple):
    """Connections of the deciding bus that `Hub` does not follow. A margin is its time less the other bus's."""

    departure: Float[Array, "stop connection *batch"]
    """1 at the stop whose departure moves the margin."""
    run_change: Float[Array, "stop connection *batch"]
    """1 there too, unless that is the transfer stop itself."""
    margin: Float[Array, "connection *batch"]
    """What is added to those two."""
    width: Float[Array, "connection *batch"]
    slope: Float[Array, "connection *batch"]
    """The cost of each second of margin."""
    drop: Float[Array, "connection *batch"]
    """What the cost falls by where the margin passes zero."""


class OwnDepartures(NamedTuple):
    """[stop]: what the deciding bus's departures cost those whose wait does not go by the gap on its own line."""

    shared: Array
    """Per square second from `midway`, between the buses of all lines that come before and after it."""
    midway: Array
    timed: Array
    """Per second, to those who came for this trip."""
    missing: Array
    """Per second before `due`, to those of them who are left behind."""
    due: Array
    too_early: Array
    """Per second before `earliest`, as `too_late` is after `latest`."""
    earliest: Array
    too_late: Array
    latest: Array
    width: Array
    """Blurs those three times."""


class Outlook(NamedTuple):
    """The cost of the deciding bus's arrival at the first stop past the horizon, with a piecewise linear slope."""

    leaves: Float[Array, "stop *batch"]
    """1 at the stop before."""
    knots: Float[Array, "knot *batch"]
    """Times of departure from there, less any change of the running time."""
    first_slope: Array
    bends: Float[Array, "knot *batch"]
    """What each knot adds to the curvature."""


class CostToGo(NamedTuple):
    """What the state at the horizon's end will cost later, in weighted passenger-seconds."""

    last: ByStop
    """1 at each line's last stop in the horizon."""
    uneven: ByLine
    """Per square second by which a headway there is off the planned one."""
    usual_gap: ByBus
    """The gap ahead of each bus there that will make a planned headway further down."""
    left_behind: ByStop
    """The share of the waiting of those left to the next bus that is charged."""
    ride: ByStop
    """The cost of such a passenger's ride within the horizon."""
    by_gap: ByStop
    """The share of a stop's passengers whose wait goes by the gap on their own line."""
    own: OwnDepartures
    outlook: Outlook
    onward: OnwardConnections | None = None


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
    cost_to_go: CostToGo | None = None
    linked: ArrayLike = False
    """Whether a transfer stop is inside. If not, `own_line` loses nothing."""


class Actions(NamedTuple):
    """The decision variables. All zero is no action."""

    hold: Cells
    run_change: Cells
    """Seconds added to the mean running time of the link after each stop."""


def own_line(horizon: Horizon, first: int) -> Horizon:
    """The own line alone, from column `first`: the same problem, if nothing else is in the horizon."""

    def by_stop(field: Array) -> Array:
        return field[first:, ..., :1]

    stops, extras, later = horizon.stops, horizon.extras, horizon.cost_to_go
    if later is not None:
        onward = later.onward
        if onward is not None:
            onward = onward._replace(departure=onward.departure[first:], run_change=onward.run_change[first:])
        last, left, ride, by_gap = map(by_stop, (later.last, later.left_behind, later.ride, later.by_gap))
        own = OwnDepartures(*(field[first:] for field in later.own))
        outlook = later.outlook._replace(leaves=later.outlook.leaves[first:])
        later = CostToGo(last, later.uneven[:1], later.usual_gap[:, :1], left, ride, by_gap, own, outlook, onward)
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
        cost_to_go=later,
    )
