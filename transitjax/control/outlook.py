"""What the deciding bus's own times will cost: in the horizon, over the rest of its trip, and on its next trip.

Past the horizon, a few probe stops stand for the stretches around them. The cost of being a second later is worked
backwards from the trip's end by dynamic programming: at each probe the bus meets that stretch's passengers, and
before that it may be delayed, at the price of its load, once the running time has been drawn. Other buses are
as forecast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from transitjax.control.neighbours import Neighbours, own_arrivals, passing
from transitjax.control.observation import Observation
from transitjax.control.stakes import StakeRow, Stakes
from transitjax.control.window import Window
from transitjax.model.horizon import Outlook, OwnDepartures
from transitjax.passengers.smooth import blurred_positive, computed_once, positive, ratio
from transitjax.scenario.table import NEVER, NOWHERE, as_index, take

# Where the probes are, as shares of the stops that are left.
_PROBES = np.array([0, 0.07, 0.17, 0.33, 0.55, 0.84])
# Delays against the expected path, in standard deviations of the rest of the trip.
_KNOTS = np.array([-2.4, -1.3, -0.7, -0.35, -0.1, 0.15, 0.4, 0.75, 1.4, 2.8])
# An even spread of this half-width has a standard deviation of 1.
_EVEN = 3**0.5
# Seconds. Nothing is known more closely than this.
_LEAST_WIDTH = 3.0


class Prices(NamedTuple):
    """`TerminalMPC` describes these."""

    own: Array
    shared: Array
    timed: Array
    next_trip: Array
    knock_on: Array
    anchor: Array
    fade: Array
    feedback: Array
    spread: Array
    later_load: Array
    shared_fade: Array
    near_width: Array


class _Stage(NamedTuple):
    """From one probe to the next, and at that one."""

    slope: Float[Array, " knot"]
    """The cost there of being a second later."""
    room: Array
    """The delay that orders could add before it, beyond top speed."""
    price: Array
    """Of a second of that."""
    gained: Array
    """On the expected path, by top speed."""
    width: Array
    """Of the noise."""


class _Timed(NamedTuple):
    """[place]"""

    per_rate: Array
    """Multiplies `StakeRow.timed`."""
    missing: Array
    """What a second early costs, in seconds late."""
    due: Array
    """The published departure."""


def own_costs(
    observation: Observation, window: Window, stakes: Stakes, prices: Prices, stops: int, pace: ArrayLike
) -> tuple[OwnDepartures, Outlook]:
    """For a horizon of `stops` stops. `pace` is the share of the usual time that buses are expected to take."""
    network, line, last = observation.network, observation.line, as_index(observation.here.last_stop)
    first = jnp.minimum(observation.stop + stops, last)
    steps = jnp.maximum(np.arange(len(_PROBES)), as_index(jnp.round((last - first) * _PROBES)))
    probes = jnp.minimum(first + steps, jnp.maximum(last - 1, first))
    places = jnp.concatenate([jnp.minimum(observation.stop + np.arange(stops), last), probes])

    found, rows, riders = (
        passing(observation, places, pace),
        network.stops[line, places],
        network.ridership[line, places],
    )
    own = among = computed_once(found.nearest(2, rows.headway, all_lines=False))
    if network.companions is not None:
        among = computed_once(found.nearest(2, riders.shared_headway, all_lines=True))
    demand = jnp.broadcast_to(network.factors_at(line, places, observation.now)[0], places.shape)
    due = network.due_at(line, observation.visit.trip, places)
    next_bus = own.behind[0] + riders.timed_shared * (among.behind[0] - own.behind[0])
    span = jnp.clip(due.gap, 1, network.timed_early)
    missing = jnp.maximum((next_bus - found.own_arrival) / span, 1)
    timed = _Timed(prices.timed * demand * due.gap, missing, observation.planned_start + due.departure)

    by_place = (places, found.own_arrival, rows.departure - rows.arrival, demand, own, among, timed)
    near, far = (jax.tree.map(lambda field, part=part: field[part], by_place) for part in np.s_[:stops, stops:])
    return _in_horizon(observation, window, stakes, prices, *near), _beyond(
        observation, window, stakes, prices, pace, *far
    )


def _in_horizon(
    observation: Observation,
    window: Window,
    stakes: Stakes,
    prices: Prices,
    places: Array,
    arrival: Array,
    dwell: Array,
    demand: Array,
    own: Neighbours,
    among: Neighbours,
    timed: _Timed,
) -> OwnDepartures:
    at, so_far = stakes.at[observation.line, places], stakes.before[observation.line, places].variance
    late = timed.per_rate * at.timed
    by_place = OwnDepartures(
        shared=2 * prices.shared * demand * at.shared,
        midway=(among.ahead[0] + among.behind[0]) / 2 + dwell - observation.now,
        timed=late,
        missing=late * timed.missing,
        due=timed.due - observation.now,
        width=prices.near_width * jnp.sqrt(so_far - so_far[0] + 1),
    )
    column = window.stop[:, :1] == observation.stop + np.arange(len(places))
    by_stop = OwnDepartures(
        *(jnp.sum(jnp.where(column & window.inside[:, :1], field, 0), axis=1) for field in by_place)
    )
    return by_stop._replace(width=by_stop.width + _LEAST_WIDTH)


def _beyond(
    observation: Observation,
    window: Window,
    stakes: Stakes,
    prices: Prices,
    pace: ArrayLike,
    probes: Array,
    arrival: Array,
    dwell: Array,
    demand: Array,
    own: Neighbours,
    among: Neighbours,
    timed: _Timed,
) -> Outlook:
    line, here, first, last = observation.line, observation.here, probes[0], as_index(observation.here.last_stop)

    def between(edges: Array) -> StakeRow:
        return StakeRow(*map(jnp.diff, stakes.before[line, edges]))

    # A probe stands for the stops that are nearest to it. A link comes before the stop with its number plus one.
    around = between(jnp.concatenate([first[None], (probes[:-1] + probes[1:]) // 2 + 1, last[None]]))
    path = jnp.concatenate([first[None], probes, last[None]])
    links, holds = between(path), between(jnp.concatenate([first[None], probes + 1]))
    running = observation.network.factors_at(line, first, observation.now)[1]
    into_first = stakes.at[line, first - 1].variance
    variance = (links.variance + into_first * (np.arange(len(probes) + 1) == 0)) * (running * prices.spread) ** 2
    knots = jnp.sqrt(variance.sum() + (here.headway / 20) ** 2) * _KNOTS

    ahead = StakeRow(
        *(far - near for far, near in zip(stakes.before[line, probes], stakes.before[line, first], strict=True))
    )
    kept = demand * jnp.exp(prices.feedback * ahead.feedback - prices.fade * (probes - first))
    since_now = ahead.variance + stakes.before[line, first].variance - stakes.before[line, observation.stop].variance
    in_order = jnp.exp(-prices.shared_fade * since_now / among.headway**2)
    slope = (prices.own * kept * around.own)[:, None] * _uneven(own, arrival, knots, prices.anchor)
    slope += (prices.shared * kept * in_order * around.shared)[:, None] * _uneven(among, arrival, knots, prices.anchor)
    width = _EVEN * jnp.sqrt(around.variance / 4 + (knots[5] - knots[4]) ** 2 / 12)
    early = jnp.clip(0.5 + ((timed.due - arrival - dwell)[:, None] - knots) / (2 * width[:, None]), 0, 1)
    slope += (timed.per_rate * around.timed)[:, None] * (1 - timed.missing[:, None] * early)

    end = own_arrivals(observation, last, pace)
    hold = jnp.minimum(holds.hold, observation.hold_left)
    room = hold + running * links.slowing[:-1]
    cost = ratio(holds.hold_cost, holds.hold) * hold + running * links.slowing_cost[:-1]
    usual = jnp.diff(jnp.concatenate([arrival[:1], arrival, end[None]])) / pace
    gained = running * links.saved - (1 - pace) * usual
    widths = _EVEN * jnp.sqrt(variance + 1)
    stages = _Stage(slope, room, prices.later_load * demand * ratio(cost, room), gained[:-1], widths[:-1])
    at_end = _shifted(knots, _late_start(observation, stakes, prices, end + knots), -gained[-1], widths[-1])
    compliance = observation.network.trips[line, observation.visit.trip].compliance

    def back(later: Array, stage: _Stage) -> tuple[Array, None]:
        slope = later + stage.slope
        delayed = jnp.minimum(-stage.price, _shifted(knots, slope, stage.room, 1.0))
        slope += compliance * positive(delayed - slope)
        return _shifted(knots, slope, -stage.gained, stage.width), None

    slope, _ = jax.lax.scan(back, at_end, stages, reverse=True)
    leaves = window.inside[:, 0] & (window.stop[:, 0] == first - 1) & (first > observation.stop)
    slope = jnp.where(leaves.any(), slope, 0)
    run = jnp.sum(leaves * window.rows.run_mean[:, 0] * window.running_factor[:, 0])
    return Outlook(leaves.astype(float), knots + arrival[0] - run - observation.now, slope[0], _bends(knots, slope))


def _uneven(near: Neighbours, arrival: Array, knots: Array, anchor: Array) -> Float[Array, "probe knot"]:
    """The slope of the two squared gaps. The neighbours will move too, towards the middle of their own."""
    inner, outer = ((near.ahead[i] + near.behind[i]) / 2 for i in (0, 1))
    off = (arrival - inner - anchor * (outer - inner))[:, None] + knots
    most = jnp.maximum(near.behind[0] - near.ahead[0], near.headway)[:, None] / 2
    return 4 * jnp.clip(off, -most, most)


def _bends(knots: Array, slope: Array) -> Array:
    return jnp.diff(jnp.pad(jnp.diff(slope) / jnp.diff(knots), 1))


def _shifted(knots: Array, slope: Array, shift: Array, width: ArrayLike) -> Array:
    """The slope's mean around each knot plus `shift`. Past the outer knots it is level."""
    bends = computed_once(_bends(knots, slope))
    return computed_once(
        slope[0]
        + sum(bend * blurred_positive(knots + shift - knot, width) for bend, knot in zip(bends, knots, strict=True))
    )


def _late_start(observation: Observation, stakes: Stakes, prices: Prices, end: Array) -> Array:
    """The cost of ending the trip a second later, to the passengers of the vehicle's next."""
    network = observation.network
    if network.blocks is None:
        return jnp.zeros_like(end)
    block = network.blocks[observation.line, observation.visit.trip]
    line, trip = as_index(block.next_line), as_index(block.next_trip)
    whole, headway = stakes.before[line, network.shape[1] - 1], network.trips[line, trip].headway
    beside = trip + np.array([-1, 1])
    planned = take(network.trips.all.planned, (line, beside))
    others = jnp.where(planned < NEVER / 2, observation.expected_start(line, beside) - planned, 0).mean()
    late, uneven = end + block.layover - block.next_planned, whole.own + whole.shared
    together = 2 * (whole.own * headway + whole.shared * network.ridership[line, 0].shared_headway)
    slope = whole.timed * headway + prices.knock_on * together + 4 * uneven * jnp.clip(late - others, 0, headway)
    demand = network.factors_at(line, jnp.zeros((), jnp.int32), block.next_planned)[0]
    is_late = jnp.clip(0.5 + late / (end[6] - end[4]), 0, 1)
    return jnp.where(block.next_line < NOWHERE, prices.next_trip * demand * slope * is_late, 0)
