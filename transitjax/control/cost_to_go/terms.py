"""The terms that the cost-to-go adds to the horizon's objective, in weighted passenger-seconds.

Their numbers are worked out once for a decision, by the other modules here. The solver then evaluates them many times.
The axes are those of `mpc/horizon.py`.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.control.mpc.cost import of_bus_ahead
from transitjax.control.mpc.horizon import Actions, ByBus, ByLine, ByStop, Horizon
from transitjax.control.mpc.predict import Visits
from transitjax.numerics.smooth import blurred_positive, positive
from transitjax.numerics.vectors import repeated, summed


class OtherConnections(NamedTuple):
    """The deciding bus's connections that `Hub` does not follow. A margin is its own time less the other bus's."""

    departure: Float[Array, "stop connection *batch"]
    """It is 1 at the stop whose departure moves the margin, and 0 elsewhere."""
    run_change: Float[Array, "stop connection *batch"]
    """It is 1 there too, unless that is the transfer stop itself."""
    margin: Float[Array, "connection *batch"]
    """The margin is this, plus that departure and that change of running time."""
    width: Float[Array, "connection *batch"]
    """The logistic scale of the margin's uncertainty, in seconds."""
    slope: Float[Array, "connection *batch"]
    """The cost of each second of margin."""
    drop: Float[Array, "connection *batch"]
    """What the cost falls by where the margin passes zero."""

    def cost(self, departure: Array, run_change: Array) -> Array:
        """Given the deciding bus's times by stop. Each connection's cost is a smoothed sawtooth in its margin."""
        departure, run_change = (repeated(times, len(self.margin)).swapaxes(0, 1) for times in (departure, run_change))
        margin = self.margin + summed(self.departure * departure + self.run_change * run_change)
        return summed(self.slope * margin - self.drop * jnp.tanh(margin / (2 * self.width)) / 2)


class OwnDepartures(NamedTuple):
    """By stop, what the deciding bus's departure costs those whose wait does not go by the gap on its own line."""

    shared: Array
    """The cost per square second from `midway`, between the buses of all lines that come before and after it."""
    midway: Array
    timed: Array
    """The cost per second to those who came for this trip."""
    missing: Array
    """The cost per second before `due` to those of them who are left behind."""
    due: Array
    too_early: Array
    """The cost per second before `earliest`, as `too_late` is after `latest`."""
    earliest: Array
    too_late: Array
    latest: Array
    width: Array
    """The uncertainty in seconds, which rounds the corners at those three times."""

    def cost(self, departure: Array) -> Array:
        timed = self.timed * (departure - self.due) + self.missing * blurred_positive(self.due - departure, self.width)
        off_time = self.too_early * blurred_positive(self.earliest - departure, self.width)
        off_time += self.too_late * blurred_positive(departure - self.latest, self.width)
        return summed(self.shared * (departure - self.midway) ** 2 + timed + off_time)


class RestOfTrip(NamedTuple):
    """The cost of the deciding bus's arrival at the first stop past the horizon. Its slope is piecewise linear."""

    leaves: Float[Array, "stop *batch"]
    """It is 1 at the stop before that one."""
    knots: Float[Array, "knot *batch"]
    """The times at which the slope bends, as departures from there with any change of running time added."""
    first_slope: Array
    bends: Float[Array, "knot *batch"]
    """What each knot adds to the curvature."""

    def cost(self, leaving: Array) -> Array:
        past = repeated(summed(self.leaves * leaving), len(self.knots)) - self.knots
        return self.first_slope * past[0] + summed(self.bends * positive(past) ** 2) / 2


class CostToGo(NamedTuple):
    """What the state at the horizon's end will cost later."""

    last: ByStop
    """It is 1 at each line's last stop in the horizon."""
    uneven: ByLine
    """The cost per square second by which a headway there is off the planned one."""
    usual_gap: ByBus
    """The gap ahead of each bus there that will make a planned headway further down."""
    left_behind: ByStop
    """The share that is charged of the wait of those who are left to the next bus."""
    ride: ByStop
    """The cost of such a passenger's ride within the horizon."""
    by_gap: ByStop
    """The share of a stop's passengers whose wait goes by the gap on their own line."""
    own: OwnDepartures
    rest_of_trip: RestOfTrip
    connections: OtherConnections | None = None

    def cost(self, horizon: Horizon, actions: Actions, visits: Visits) -> Array:
        stops, weights = horizon.stops, horizon.weights
        to_next = stops.next_bus - visits.served[:, -1]
        # Gaps are signed, so that a bus which is about to overtake still feels its headway.
        gaps = visits.departure - of_bus_ahead(visits.served, stops.served)
        squares = summed(jnp.where(horizon.active, (gaps - self.usual_gap) ** 2, 0).swapaxes(0, 1))
        squares += (to_next - horizon.headway) ** 2
        gap, denied = positive(to_next), visits.denied[:, -1]
        left = stops.rate * gap * (self.by_gap * weights.waiting * gap / 2 + self.ride)
        left += denied * (weights.denied * gap + self.ride)
        total = summed(self.last * self.uneven * squares + self.left_behind * left, 2)

        departure, run_change = visits.departure[:, 1, 0], actions.run_change[:, 1, 0]
        total += self.own.cost(departure) + self.rest_of_trip.cost(departure + run_change)
        return total if self.connections is None else total + self.connections.cost(departure, run_change)

    def own_line(self, first: int) -> Self:
        """For the own line alone, from column `first`."""
        connections = self.connections and self.connections._replace(
            departure=self.connections.departure[first:], run_change=self.connections.run_change[first:]
        )
        return self._replace(
            last=self.last[first:, :1],
            uneven=self.uneven[:1],
            usual_gap=self.usual_gap[:, :1],
            left_behind=self.left_behind[first:, :1],
            ride=self.ride[first:, :1],
            by_gap=self.by_gap[first:, :1],
            own=OwnDepartures(*(field[first:] for field in self.own)),
            rest_of_trip=self.rest_of_trip._replace(leaves=self.rest_of_trip.leaves[first:]),
            connections=connections,
        )
