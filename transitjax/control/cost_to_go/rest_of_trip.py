"""What the deciding bus's own times will cost: in the horizon, over the rest of its trip, and on its next trip.

Past the horizon, a few sampled stops each stand for the stretch around them. The cost of being a second later is
worked backwards from the trip's end by dynamic programming. At each sample the bus meets that stretch's passengers.
Before that it may be delayed, at the price of its load, once the running time has been drawn. Other buses are as
forecast. A cost is kept as its slope at a few delays, called knots.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from transitjax.control.cost_to_go.stop_costs import StopCostRow, StopCosts
from transitjax.control.cost_to_go.stops_ahead import StopsAhead
from transitjax.control.cost_to_go.terms import OwnDepartures, RestOfTrip
from transitjax.control.estimate.neighbours import Neighbours
from transitjax.control.estimate.observation import Observation
from transitjax.control.mpc.window import Window
from transitjax.numerics.forms import short_scan
from transitjax.numerics.indexing import NEVER, NOWHERE, as_index
from transitjax.numerics.kernels import computed_once
from transitjax.numerics.smooth import blurred_positive, positive, ratio

# Delays against the expected path, in standard deviations of the rest of the trip.
_KNOTS = (-2.4, -1.3, -0.7, -0.35, -0.1, 0.15, 0.4, 0.75, 1.4, 2.8)
# An even spread of this half-width has a standard deviation of 1.
_EVEN = 3**0.5
# Seconds. Nothing is known more closely than this.
_LEAST_WIDTH = 3.0
# The share of the on-time window within which a bus aims to stay.
_INSIDE = 0.7
# The least share of its price that running off time bears.
_LEAST_OFF_TIME = 0.08
# The share of the way to the middle of their own neighbours that the buses on either side are expected to move.
_SETTLING = 0.4
# The share of the boarding time that an uneven gap brings which goes on to widen it.
_FEEDBACK = 0.5
# How fast the order of different lines' buses is forgotten, per variance over the squared gap.
_MIXING = 3.0
# The share of a late start that lengthens the cycle for good.
_KNOCK_ON = 0.2


class Prices(NamedTuple):
    """`TerminalMPC` describes these."""

    own: Array
    shared: Array
    timed: Array
    punctuality: Array
    next_trip: Array
    persistence: Array


def as_own(stops: StopsAhead) -> Array:
    """The share of a shared queue's cost that goes by the gaps on the own line, since the neighbours are its own."""
    return stops.own_share**4


def _off_time(stops: StopsAhead) -> list[Array]:
    """Shares of the price of being early, and late. They offset the pull to the middle of an uneven timetable."""
    pulls = [(near.ahead[0] + near.behind[0]) / 2 + stops.dwell - stops.due for near in (stops.own, stops.among)]
    return [
        _LEAST_OFF_TIME + positive(side) / (stops.own.headway / 4)
        for side in (-jnp.minimum(*pulls), jnp.maximum(*pulls))
    ]


def own_departures(
    observation: Observation, window: Window, costs: StopCosts, prices: Prices, near: StopsAhead
) -> OwnDepartures:
    at, so_far = costs.at[observation.line, near.stop], costs.before[observation.line, near.stop].variance
    timed = prices.timed * near.demand * near.published_gap * at.timed
    too_early, too_late = (prices.punctuality * near.demand * at.promised * share for share in _off_time(near))
    by_stop_ahead = OwnDepartures(
        shared=2 * prices.shared * near.demand * near.sharing * (1 - as_own(near)) * at.shared,
        midway=(near.among.ahead[0] + near.among.behind[0]) / 2 + near.dwell - observation.now,
        timed=timed,
        missing=timed * near.missing,
        due=near.due - observation.now,
        too_early=too_early,
        too_late=too_late,
        earliest=near.due - observation.now - _INSIDE * observation.network.limits.on_time_early,
        latest=near.due - observation.now + _INSIDE * observation.network.limits.on_time_late,
        width=jnp.sqrt(so_far - so_far[0] + 1),
    )
    column = window.inside[:, :1] & (window.stop[:, :1] == observation.stop + np.arange(len(near.stop)))
    by_stop = OwnDepartures(*(jnp.sum(jnp.where(column, field, 0), axis=1) for field in by_stop_ahead))
    return by_stop._replace(width=by_stop.width + _LEAST_WIDTH)


class _Stage(NamedTuple):
    """The way from one sampled stop to the next, and what the bus meets there."""

    slope: Float[Array, " knot"]
    """The cost there of being a second later."""
    room: Array
    """The delay that orders could add before it, beyond top speed."""
    price: Array
    """The cost of a second of that."""
    gained: Array
    """The seconds that top speed gains on the expected path."""
    width: Array
    """The half-width of the noise in the running time."""


def rest_of_trip(
    observation: Observation, window: Window, costs: StopCosts, prices: Prices, far: StopsAhead, pace: ArrayLike
) -> RestOfTrip:
    """The cost of leaving the horizon later. `pace` is the share of the usual time that buses are expected to take."""
    network, line, first, last = (
        observation.network,
        observation.line,
        far.stop[0],
        as_index(observation.here.last_stop),
    )
    links = costs.between(line, jnp.concatenate([first[None], far.stop, last[None]]))
    holds = costs.between(line, jnp.concatenate([first[None], far.stop + 1]))
    running = network.factors_at(line, first, observation.now).running
    end = observation.arrival + (observation.expected_end - observation.arrival) * pace
    variance = links.variance.at[0].set(costs.at[line, first - 1].variance) * running**2
    knots = jnp.sqrt(variance.sum() + (observation.here.headway / 20) ** 2) * jnp.array(_KNOTS)

    hold = jnp.minimum(holds.hold, observation.hold_left)
    room = hold + running * links.slowing[:-1]
    price = far.demand * ratio(ratio(holds.hold_cost, holds.hold) * hold + running * links.slowing_cost[:-1], room)
    usual = jnp.diff(jnp.concatenate([far.arrival[:1], far.arrival, end[None]])) / pace
    gained, width = running * links.saved - (1 - pace) * usual, _EVEN * jnp.sqrt(variance + 1)
    stages = _Stage(
        slope=_cost_of_delay(observation, costs, prices, far, knots),
        room=room,
        price=price,
        gained=gained[:-1],
        width=width[:-1],
    )
    compliance = network.limits.compliance

    def back(later: Array, stage: _Stage) -> tuple[Array, None]:
        slope = later + stage.slope
        delayed = jnp.minimum(-stage.price, _shifted(knots, slope, stage.room, 1.0))
        slope += compliance * positive(delayed - slope)
        return _shifted(knots, slope, -stage.gained, stage.width), None

    at_end = prices.next_trip * _late_start(observation, costs, end + knots)
    slope, _ = short_scan(back, _shifted(knots, at_end, -gained[-1], width[-1]), stages, reverse=True)
    leaves = window.inside[:, 0] & (window.stop[:, 0] == first - 1) & (first > observation.stop)
    slope = jnp.where(leaves.any(), slope, 0)
    run = jnp.sum(leaves * window.rows.run_mean[:, 0] * window.factors.running[:, 0])
    return RestOfTrip(
        leaves=leaves.astype(float),
        knots=knots + far.arrival[0] - run - observation.now,
        first_slope=slope[0],
        bends=_bends(knots, slope),
    )


def _cost_of_delay(
    observation: Observation, costs: StopCosts, prices: Prices, far: StopsAhead, knots: Array
) -> Float[Array, "sample knot"]:
    """The cost of being a second later, to those who wait at the stops that are nearest to each sample."""
    line, first, last = observation.line, far.stop[:1], as_index(observation.here.last_stop)
    around = costs.between(line, jnp.concatenate([first, (far.stop[:-1] + far.stop[1:]) // 2 + 1, last[None]]))
    around = around._replace(shared=far.sharing * around.shared)
    way = StopCostRow(*map(jnp.cumsum, costs.between(line, jnp.append(observation.stop, far.stop))))
    kept = far.demand * jnp.exp(
        _FEEDBACK * (way.feedback - way.feedback[0]) + jnp.log(prices.persistence) * (far.stop - first)
    )
    # Once the order of the lines is lost, it still pays that each is even in itself.
    in_order = (1 - as_own(far)) * jnp.exp(-_MIXING * way.variance / (far.among.span / 4 + 1) ** 2)
    mixed = (1 - as_own(far) - in_order) * far.own_share**2
    own = prices.own * (around.own + as_own(far) * around.shared) + prices.shared * mixed * around.shared
    slope = (kept * own)[:, None] * _uneven(far.own, far.arrival, knots)
    slope += (kept * prices.shared * in_order * around.shared)[:, None] * _uneven(far.among, far.arrival, knots)

    late = (far.arrival + far.dwell - far.due)[:, None] + knots
    width = _EVEN * jnp.sqrt(around.variance / 4 + (knots[5] - knots[4]) ** 2 / 12)[:, None]
    timed = prices.timed * far.demand * far.published_gap * around.timed
    slope += timed[:, None] * (1 - far.missing[:, None] * _chance(-late, width))
    too_early, too_late = (share[:, None] for share in _off_time(far))
    limits = observation.network.limits
    off_time = too_late * _chance(late - _INSIDE * limits.on_time_late, width)
    off_time -= too_early * _chance(-late - _INSIDE * limits.on_time_early, width)
    return slope + (prices.punctuality * far.demand * around.promised)[:, None] * off_time


def _chance(value: Array, width: Array) -> Array:
    """The chance that a value is positive, if it is spread evenly over `width` to either side."""
    return jnp.clip(0.5 + value / (2 * width), 0, 1)


def _uneven(near: Neighbours, arrival: Array, knots: Array) -> Float[Array, "sample knot"]:
    """The slope of the two squared gaps."""
    inner, outer = ((near.ahead[i] + near.behind[i]) / 2 for i in (0, 1))
    off = (arrival - inner - _SETTLING * (outer - inner))[:, None] + knots
    most = jnp.maximum(near.behind[0] - near.ahead[0], near.span / 4)[:, None] / 2
    return 4 * jnp.clip(off, -most, most)


def _bends(knots: Array, slope: Array) -> Array:
    return jnp.diff(jnp.pad(jnp.diff(slope) / jnp.diff(knots), 1))


def _shifted(knots: Array, slope: Array, shift: Array, width: ArrayLike) -> Array:
    """The slope's mean around each knot plus `shift`. Past the outer knots it is level."""
    bends = computed_once(_bends(knots, slope))
    parts = (bend * blurred_positive(knots + shift - knot, width) for bend, knot in zip(bends, knots, strict=True))
    return computed_once(slope[0] + sum(parts))


def _late_start(observation: Observation, costs: StopCosts, end: Float[Array, " knot"]) -> Array:
    """The cost of ending the trip a second later, to the passengers of the vehicle's next."""
    network = observation.network
    if network.blocks is None:
        return jnp.zeros_like(end)
    block = network.blocks[observation.line, observation.visit.trip]
    line, trip, start = as_index(block.next_line), as_index(block.next_trip), jnp.zeros((), jnp.int32)
    whole, following, beside = (
        costs.before[line, network.shape[1] - 1],
        network.trips[line, trip],
        trip + np.array([-1, 1]),
    )
    whole = whole._replace(shared=network.in_service(line, block.next_planned) * whole.shared)
    # Only lateness beyond that of the trips around it makes the gaps uneven.
    planned = network.trips[line, beside].planned
    expected = observation.expected_start(line, beside)
    others = jnp.where(expected < NEVER / 2, expected - planned, 0).mean()
    late, headway = end + block.layover - block.next_planned, following.headway
    uneven = 4 * (whole.own + whole.shared) * jnp.clip(late - others - following.dispatch_sd / 2, 0, headway)
    cycle = 2 * (whole.own * headway + whole.shared * network.ridership[line, start].shared_headway)
    slope = (whole.timed * headway + _KNOCK_ON * cycle + uneven) * network.factors_at(
        line, start, block.next_planned
    ).demand
    is_late = _chance(late, (end[6] - end[4]) / 2 + following.dispatch_sd)
    return jnp.where(block.next_line < NOWHERE, slope * is_late, 0)
