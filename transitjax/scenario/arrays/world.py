"""The arrays that only the simulated world has: the keys of its random draws, and what is to be measured."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from transitjax.numerics.table import Table
from transitjax.scenario.arrays.incidents import IncidentArrays
from transitjax.scenario.arrays.passengers import PassengerArrays


class WorldStopRow(NamedTuple):
    key: Array
    """The number by which the draws at this stop are keyed."""
    shared_link: Array
    """The number of the link after it among those that several lines run, or NOWHERE."""
    shared_gap: Array
    """The mean published gap on that link, among all its lines."""


class WorldTripRow(NamedTuple):
    key: Array
    """The number by which the trip's draws are keyed."""
    vehicle_key: Array
    """The same for its vehicle, which all the trips of a block share."""
    absent_share: Array
    measured: Array
    layover_measured: Array
    """1 if the trip is measured, and follows another after a layover that is not a break."""
    min_layover: Array


class WorldArrays(eqx.Module):
    passengers: PassengerArrays
    stops: Table[WorldStopRow]  # line stop
    trips: Table[WorldTripRow]  # line trip
    published_wait: Float[Array, "line stop"]
    """The mean wait of a passenger who comes at random, if the measured trips run as published."""
    shared_published_wait: Float[Array, " link"]
    """The same on each shared link, among all its lines. It is NaN for padding, and empty if there is no such link."""
    extra_walk: Float[Array, "line stop"]
    """The seconds that closed stops add to the walk of each journey that begins here."""
    walking_weight: Array
    incidents: IncidentArrays | None
    visits: int = eqx.field(static=True)
    """The stop visits in a day, padded."""
    vehicles_differ: bool = eqx.field(static=True)
    """Whether any may be absent, or some follow more orders than others."""
