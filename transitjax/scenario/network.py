"""A scenario as padded arrays: what compiled code works on.

Axes: `line`, `stop`, `trip` (in planned order, unmeasured ones included), `bus` (a slot that trips
take in turn), `connection` (a transfer from one line and stop to another), `period`, and `column`
(see `Network.destinations`). Indices start at 0. Times are seconds after the scenario's start.
Padding follows the real entries and carries no passengers.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from transitjax.scenario.table import Table, take


class Components(NamedTuple):
    """Something for each way in which a passenger spends time."""

    riding: Array
    dwell: Array
    holding: Array
    waiting: Array
    transfer: Array
    denied: Array

    def weighted(self, weights: "Components") -> Array:
        first, *rest = (value * weight for value, weight in zip(self, weights, strict=True))
        return sum(rest, first)


class DwellTimes(NamedTuple):
    door: Array
    boarding: Array
    alighting: Array
    shared: Array
    """1 if boarding waits for alighting, 0 if they use separate doors."""


class StopRow(NamedTuple):
    """A stop, the link after it, and what it inherits from its line."""

    rate: Array
    """Passengers per second who begin a journey here."""
    transfer_rate: Array
    """Passengers per second who change to this line here."""
    distance: Array
    run_mean: Array
    run_sd: Array
    max_hold: Array
    can_hold: Array
    slower_kmh: Array
    faster_kmh: Array
    arrival: Array
    """Seconds from a trip's planned start, with mean running and dwell times: the schedule."""
    departure: Array
    run_variance: Array
    """Variance of the running time from the first stop to this one."""
    usual_load: Array
    """Passengers who stay on board here, on a bus that runs at the planned headway."""
    receives: Array
    """1 if anyone changes to this line here."""
    next_hub: Array
    """The first stop from here on with a connection, or a number past the line's end."""
    last_stop: Array
    headway: Array
    capacity: Array
    overtaking: Array


class TripRow(NamedTuple):
    planned: Array
    """When the trip is due at its first stop; NEVER for padding."""
    headway: Array
    """The planned gap to the trip before."""
    measured: Array
    first_visit: Array
    """Where the trip's stops begin among all the stop visits of a day."""
    dispatch_sd: Array


class ConnectionRow(NamedTuple):
    walk: Array
    rate: Array
    column: Array
    """Where the feeder line counts these passengers in `Network.destinations`."""


class PartnerRow(NamedTuple):
    """A stop of another line that trades passengers with this one. Heaviest first."""

    exists: Array
    line: Array
    stop: Array
    inbound: Array
    """The connection from the partner; the last, empty connection if there is none."""
    outbound: Array


class Network(eqx.Module):
    stops: Table[StopRow]  # line stop
    trips: Table[TripRow]  # line trip
    destinations: Float[Array, "line stop 2 column"]
    """Where those who board here go, for new passengers and for transfers.

    Column s is the share still on board on arrival at stop s, so a bus's load is one look-up.
    The columns after the stops are the shares bound for each connection from this line.
    """
    usual_riders: Float[Array, "line stop column"]
    """The same columns, summed over everyone who boards before this stop in a planned headway."""
    connections: Table[ConnectionRow]  # connection
    incoming: Int[Array, "line stop _"]
    outgoing: Int[Array, "line stop _"]
    partners: Table[PartnerRow]  # line stop partner
    breaks: Float[Array, " period+1"]
    factors: Float[Array, "line stop 2 period"]
    """Multipliers of demand and of running time."""
    dwell: DwellTimes
    weights: Components
    compliance: Array
    passenger_counts: Array
    events: Array
    """Stop visits in a day, and one more for each at a stop that receives transfers."""
    buses: int = eqx.field(static=True)
    """Slots per line."""
    visits: int = eqx.field(static=True)
    """Stop visits in a day, padded."""
    walking_groups: int = eqx.field(static=True)
    """How many feeders' passengers a connection keeps apart."""

    @property
    def shape(self) -> tuple[int, int]:
        """Lines and padded stops."""
        return self.destinations.shape[0], self.destinations.shape[1]

    @property
    def has_transfers(self) -> bool:
        return self.incoming.shape[-1] > 0

    @property
    def has_periods(self) -> bool:
        return self.factors.shape[-1] > 1

    def factors_at(self, line: Array, stop: Array, time: Array) -> tuple[Array, Array]:
        """Multipliers of demand and of running time, at one time and any number of stops."""
        if not self.has_periods:
            return jnp.ones(()), jnp.ones(())
        period = jnp.sum(self.breaks[1:-1] <= time)
        return take(self.factors, (line, stop, 0, period)), take(self.factors, (line, stop, 1, period))
