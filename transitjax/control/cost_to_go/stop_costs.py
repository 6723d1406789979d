"""What a delay costs at each stop, and what orders can do there: the look-up tables of the cost-to-go."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.numerics.smooth import ratio
from transitjax.numerics.table import Table, before
from transitjax.scenario.arrays.network import Components, NetworkArrays
from transitjax.scenario.arrays.timing import running_time, speed_range

# With this share of timed passengers or more, a line runs wholly by its timetable.
_TIMETABLED_SHARE = 0.4


class StopCostRow(NamedTuple):
    """A stop and the link after it, without factors. Costs are in weighted passenger-seconds."""

    own: Array
    """The cost per square second of a gap on the own line, in waiting and in the dwell of those on board."""
    shared: Array
    """The same for a gap among all the lines that share passengers here."""
    timed: Array
    """The cost to timed passengers, per second of lateness and per second of published gap."""
    promised: Array
    """The cost per second outside the on-time window, on a line whose passengers go by its timetable."""
    hold: Array
    """The longest hold."""
    hold_cost: Array
    """What that hold costs the usual load."""
    slowing: Array
    """The seconds between the link's times at top speed and at the lowest."""
    slowing_cost: Array
    saved: Array
    """The seconds that top speed saves."""
    variance: Array
    """The variance of the dwell and the running time together."""
    feedback: Array
    """The seconds of boarding that a second of gap brings."""


class StopCosts(NamedTuple):
    at: Table[StopCostRow]  # line stop
    before: Table[StopCostRow]  # line stop
    """Sums over the earlier stops."""
    own_share: Array  # line stop
    """The share of those who board that come at random, and for this line alone."""
    shared_share: Array
    timetabled: Array  # line
    """From 0 to 1: how far the line's buses are expected to keep to their published times."""

    def between(self, line: Array, edges: Array) -> StopCostRow:
        """Sums from each of these stops up to the next of them."""
        return StopCostRow(*map(jnp.diff, self.before[line, edges]))


def stop_costs(
    network: NetworkArrays, weights: Components, may_hold: ArrayLike, may_change_speed: ArrayLike
) -> StopCosts:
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
    rows = StopCostRow(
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
    return StopCosts(
        at=at,
        before=at.with_data(before(at.data)),
        own_share=own,
        shared_share=shared,
        timetabled=timetabled,
    )
