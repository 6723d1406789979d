"""The transfers at the horizon's transfer stop, followed feeder by feeder (eqs. 16-18).

A link is a connection between the own line and a partner: first those into the own line, then those out of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from transitjax.control.estimate.observation import Observation
from transitjax.control.mpc.horizon import Horizon, Hub, Stops
from transitjax.control.mpc.riders import on_board
from transitjax.control.mpc.window import Lineup, Size, Window
from transitjax.numerics.indexing import NEVER, as_index, take
from transitjax.numerics.kernels import along_days
from transitjax.numerics.smooth import positive, ratio
from transitjax.numerics.vectors import least, total
from transitjax.scenario.arrays.timing import service_time

LOGISTIC = 0.55
"""The scale of a logistic distribution with unit standard deviation."""
LEAST_SD = 5.0
"""Seconds. Even a feeder that has arrived meets a bus whose dwell is uncertain."""


class _Links(NamedTuple):
    rate: Array
    """It is 0 for a partner that is not in the horizon."""
    walk: Array
    column: Array
    share: Array


def _links(window: Window) -> _Links:
    partners = window.partners
    assert partners is not None
    inbound = (
        partners.inbound_rate * window.connected,
        partners.inbound_walk,
        partners.inbound_column,
        partners.inbound_share,
    )
    outbound = (
        partners.outbound_rate * window.connected,
        partners.outbound_walk,
        partners.outbound_column,
        partners.outbound_share,
    )
    return _Links(*(along_days(jnp.concatenate(pair)) for pair in zip(inbound, outbound, strict=True)))


def followed_rates(window: Window, size: Size) -> Float[Array, "stop line"]:
    """The passengers per second who come by the links."""
    partners = window.partners
    assert partners is not None
    at_hub = jnp.append(total(partners.inbound_rate * window.connected), partners.outbound_rate * window.connected)
    return (np.arange(len(window.stop)) == size.pivot)[:, None] * along_days(at_hub)


def forecast_hub(
    observation: Observation, window: Window, lineup: Lineup, stops: Stops, staying: Array, size: Size
) -> Hub:
    network, at, link = observation.network, size.pivot, _links(window)
    # Each link's feeder, and the line that its passengers board, as places on the line axis.
    partners, own = np.arange(1, size.partners + 1), np.zeros(size.partners, int)
    feeder, target = np.concatenate([partners, own]), np.concatenate([own, partners])
    live, column = link.rate > 0, as_index(link.column)
    bound_for = take(network.destinations_by_kind, (window.line[feeder], window.stop[:at, feeder], 0, column))
    people, ready = _walking(observation, window, link, at, feeder, served=stops.served[at, target])

    so_far = take(network.stops.all.run_variance, (window.line, lineup.buses.next_stop - 1))
    variance = along_days(jnp.where(lineup.buses.arrival > 0, positive(window.rows.run_variance[at] - so_far), 0))
    # The deciding bus's own uncertainty blurs every connection that it is to make.
    variance = jnp.concatenate([variance[:, feeder], jnp.zeros_like(ready)]) + variance[1, 0] * (feeder > 0)
    rows = window.rows
    return Hub(
        aboard=jnp.where(live, on_board(observation, window, lineup, feeder, column), 0),
        bound_for=jnp.where(live, bound_for * (1 - stops.changing[:at, feeder]), 0),
        walk=link.walk,
        walking=people,
        walking_ready=ready,
        walking_since=ready - link.walk,
        width=along_days(LOGISTIC * jnp.sqrt(variance + LEAST_SD**2)),
        denied_changing=stops.denied[at] * ratio(rows.transfer_rate[at], rows.rate[at] + rows.transfer_rate[at]),
        staying=staying,
    )


def _walking(
    observation: Observation, window: Window, link: _Links, at: int, feeder: np.ndarray, served: Array
) -> tuple[Float[Array, "group link"], Float[Array, "group link"]]:
    """How many have left a feeder and met no bus yet, and when they are ready, in seconds from now.

    The last two feeders are known from their reports. Any before them are taken to have come at the planned headway.
    """
    reported = observation.reported_at(window.line[feeder], window.stop[at, feeder])
    headway = window.rows.headway[at, feeder]
    last, before = (time + link.walk - observation.now for time in (reported.time, reported.time_before))
    earlier = positive(jnp.floor((before - served) / headway)) * link.rate * headway
    ready = jnp.stack([last, before, before - headway])
    people = jnp.stack([reported.alighted * link.share, reported.alighted_before * link.share, earlier])
    people = jnp.where((link.rate > 0) & (ready > jnp.minimum(served, 0)), people, 0)
    return along_days((people, jnp.where(people > 0, ready, 0)))


def catching_hold(horizon: Horizon, hub: Hub, longest: Array) -> Array:
    """A hold at the hub that would pay by catching a late feeder, or zero.

    Well short of the feeder, the smoothed indicator is flat, and a search from no hold would stop there.
    """
    at, inbound, stops = len(hub.bound_for), slice(len(hub.walk) // 2), horizon.stops
    coming = jnp.where(horizon.active[at, :, 1:], hub.aboard[:, inbound], 0)
    people = jnp.concatenate([coming, hub.walking[:, inbound]]).ravel()
    ready = jnp.concatenate([horizon.arrival[:, 1:] + hub.walk[inbound], hub.walking_ready[:, inbound]]).ravel()
    next_is_hub = jnp.concatenate([~horizon.active[at - 1, :, 1:], jnp.ones_like(hub.walking[:, inbound], bool)])
    load, staying = horizon.riders[at, 1, 0], horizon.riders[at + 1, 1, 0]
    waiting = stops.rate[at, 0] * positive(horizon.arrival[1, 0] - stops.served[at, 0])
    done = horizon.arrival[1, 0] + service_time(horizon.dwell, load - staying, waiting)
    need = along_days(jnp.where(next_is_hub.ravel(), ready - done, NEVER))
    people, hold = along_days((people * (need > 0), jnp.minimum(need + 2 * hub.width[:, inbound].ravel(), longest)))
    caught = jnp.minimum(total(people[:, None] * (need[:, None] < hold)), horizon.capacity[0] - staying)
    weights = horizon.weights
    gain = weights.transfer * caught * (horizon.headway[0] - hold)
    gain = along_days(gain - hold * (weights.holding * staying + weights.waiting * waiting))
    return -least(jnp.where((gain > 0) & (gain == -least(-gain)) & (need > 0), -hold, 0))
