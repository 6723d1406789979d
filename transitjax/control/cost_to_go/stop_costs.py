"""What is at stake at each stop, and what can be done there: the look-up tables of the cost-to-go."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.numerics.smooth import ratio
from transitjax.numerics.table import Table, before
from transitjax.scenario.arrays.network import Components, NetworkArrays
from transitjax.scenario.arrays.timing import running_time, speed_range

# With this share of timed passengers or more, a line runs wholly by its timetable.
_TIMETABLED_SHARE = 0.4


class StakeRow(NamedTuple):
    """Of a stop and the link after it, without factors. Costs are in weighted passenger-seconds."""

    own: Array
    """Per square second of a gap on the own line. It brings waiting, and dwell for those whom it puts on board."""
    shared: Array
    """The same, among all lines."""
    timed: Array
    """Per second of lateness and second of published gap."""
    promised: Array
    """Per second outside the on-time window: the line's passengers at a mean stop, if they go by its timetable."""
    hold: Array
    """The longest."""
    hold_cost: Array
    """Of that hold, to the usual load."""
    slowing: Array
    """The seconds between top speed and the lowest."""
    slowing_cost: Array
    saved: Array
    """By top speed."""
    variance: Array
    """Of dwell and running time."""
    feedback: Array
    """The seconds of boarding that a second of gap brings."""


class Stakes(NamedTuple):
    at: Table[StakeRow]  # line stop
    before: Table[StakeRow]  # line stop
    """Sums over the earlier stops."""
    own_share: Array  # line stop
    """Of those boarding: those who come at random for this line alone."""
    shared_share: Array
    timetabled: Array  # line
    """From 0 to 1: how far the line's buses are expected to keep to their published times."""

    def between(self, line: Array, edges: Array) -> StakeRow:
        """Sums from each of these stops up to the next of them."""
        return StakeRow(*map(jnp.diff, self.before[line, edges]))


def stakes(network: NetworkArrays, weights: Components, may_hold: ArrayLike, may_change_speed: ArrayLike) -> Stakes:
    stops, riders, dwell, one = network.stops.all, network.ridership.all, network.dwell, jnp.ones(())
    boarding = stops.rate + stops.transfer_rate
    own, shared = (
        ratio(riders.own, boarding, 1.0),
        ratio(riders.shared * riders.shared_headway / stops.headway, boarding),
    )
    waiting = ratio(weights.waiting * stops.rate + weights.transfer * stops.transfer_rate, boarding) / 2
    dwelling = weights.dwell * stops.usual_load * (stops.departure - stops.arrival - dwell.door)
    slowest, fastest = (running_time(stops, one, change * may_change_speed) for change in speed_range(stops, one))
    hold = stops.max_hold * may_hold
    timetabled = jnp.minimum(ratio(riders.timed.sum(axis=1), boarding.sum(axis=1)) / _TIMETABLED_SHARE, 1)
    per_stop = boarding.sum(axis=1, keepdims=True) * stops.headway / stops.last_stop
    rows = StakeRow(
        own=waiting * riders.own + own * dwelling / stops.headway**2,
        shared=waiting * riders.shared + shared * dwelling / riders.shared_headway**2,
        timed=weights.waiting * riders.timed,
        promised=weights.waiting * timetabled[:, None] * per_stop,
        hold=hold,
        hold_cost=hold * weights.holding * stops.usual_load,
        slowing=slowest - fastest,
        slowing_cost=(slowest - fastest) * weights.riding * (stops.usual_load + boarding * stops.headway),
        saved=stops.run_mean - fastest,
        variance=stops.run_sd**2 + dwell.boarding**2 * boarding * stops.headway,
        feedback=dwell.boarding * (riders.own + riders.shared),
    )
    at = Table.of(rows)
    return Stakes(at, at.with_data(before(at.data)), own, shared, timetabled)
