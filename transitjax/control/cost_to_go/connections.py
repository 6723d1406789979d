"""The deciding bus's connections that the horizon does not follow feeder by feeder, inside it or beyond.

A connection's wait grows with the margin by which it is made, and drops by a headway where that passes zero.
Far from the stop, uncertainty blurs the two into nothing. The other lines' times are taken as given.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.cost_to_go.terms import OtherConnections
from transitjax.control.estimate.observation import Observation
from transitjax.control.mpc.hub import LEAST_SD, LOGISTIC
from transitjax.control.mpc.window import Window
from transitjax.numerics.extremes import maximum, minimum
from transitjax.numerics.indexing import NEVER, as_index, take
from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.smooth import positive
from transitjax.scenario.arrays.network import PartnerRow, StopRow

_HUBS, _PARTNERS = 3, 3
# Seconds. A bus can be delayed far more easily than hastened, so a later partner counts as that much nearer.
_LOOK_AHEAD = 10.0
# Only the nearest bus is priced, which is wrong once the next is as likely. The term halves at this width in headways.
_WIDEST = 0.2


def _partners(observation: Observation, window: Window) -> tuple[Array, PartnerRow]:
    """The partners at the next few transfer stops, and for each the number of that stop on the own line."""
    network, hubs = observation.network, [as_index(observation.here.next_hub)]
    while len(hubs) < _HUBS:
        hubs.append(as_index(network.stops[observation.line, hubs[-1] + 1].next_hub))
    each = min(_PARTNERS, network.most_partners)
    hub, place = jnp.repeat(jnp.stack(hubs), each), jnp.arange(_HUBS * each)
    found = network.partners[observation.line, hub, place % each]
    followed = (place < min(each, len(window.connected))) & window.connected.any()
    return hub, found._replace(exists=(found.exists > 0) & (hub <= observation.here.last_stop) & ~followed)


def _their_arrivals(
    observation: Observation, line: Array, stop: Array, there: StopRow, pace: Array
) -> tuple[Array, Array]:
    """By [partner, bus], the arrivals to come and the last one seen, in seconds from now; and their variances."""
    fleet, now = observation.fleet(line, may_be_own=False), observation.now
    factor = pace * observation.network.factors_at(line, stop, now).running
    coming = fleet.arrival - now + (there.arrival[:, None] - fleet.offset) * factor[:, None]
    coming = jnp.where(fleet.next_stop <= stop[:, None], coming, NEVER)
    arrivals = jnp.concatenate([coming, observation.last_arrival(line, stop)[:, None] - now], axis=1)
    return arrivals, positive(arrivals) * (there.run_variance / (there.arrival + 1))[:, None]


def other_connections(
    observation: Observation, window: Window, end: Array, pace: Array, weight: Array, sd_factor: Array
) -> OtherConnections:
    """The connections with each partner's nearest feeder, then its nearest connecting bus.

    `end` is the horizon's last stop, and `pace` the share of the usual time that buses take outside it.
    """
    network, here = observation.network, observation.here
    hub, partners = _partners(observation, window)
    line, stop = as_index(partners.line), as_index(partners.stop)
    mine, there = network.stops[observation.line, hub], network.stops[line, stop]
    arrivals, variances = _their_arrivals(observation, line, stop, there, pace)
    demand, running, _ = network.factors_at(observation.line, hub, observation.now)
    running *= pace

    def side(last_order: Array, scheduled: Array, lag: Array, people: Array) -> OtherConnections:
        """Each second of margin costs `people` a second, and they gain a headway where it passes zero."""
        at = along_days(jnp.minimum(last_order, end))
        expected = observation.arrival - observation.now + (scheduled - here.arrival) * running
        expected, lag = computed_once((expected, lag))
        times = arrivals + lag[:, None]
        distance = jnp.abs(times - (expected + _LOOK_AHEAD)[:, None])
        nearest = distance == minimum(distance)[:, None]
        time = maximum(jnp.where(nearest, times, -2 * NEVER))
        time, variance, expected = along_days((time, maximum(jnp.where(nearest, variances, 0)), expected))
        priced = partners.exists & (at >= observation.stop) & (jnp.abs(time - expected) < 0.7 * there.headway)
        variance = jnp.where(priced, variance, 0) + positive(mine.run_variance - here.run_variance)
        width = sd_factor * LOGISTIC * jnp.sqrt(variance + LEAST_SD**2)
        fading = 0.5 ** ((width / there.headway / _WIDEST) ** 4)
        slope = jnp.where(priced, weight * along_days(people), 0) * fading
        is_there = along_days(window.stop[:, :1]) == at
        departure, run_change = along_days((is_there.astype(float), (is_there & (at < along_days(hub))).astype(float)))
        rest = (scheduled - network.stops[observation.line, at].departure) * running
        margin, width, slope = along_days((jnp.where(priced, rest - time, 0), width, slope))
        return OtherConnections(
            departure=departure,
            run_change=run_change,
            margin=margin,
            width=width,
            slope=slope,
            drop=slope * there.headway,
        )

    column = as_index(partners.outbound_column)
    usual = [take(network.usual_riders, (observation.line, place, column)) for place in (hub, observation.stop)]
    version = network.version_of(observation.last_own_report.number)
    aboard = (observation.stop > 0) * observation.riders(observation.line, observation.visit.bus, version, column)
    changing = jnp.where(partners.outbound_rate > 0, aboard + demand * (usual[0] - usual[1]), 0)
    # A hold that is still to be ordered at the transfer stop can catch a feeder too.
    later_hold = jnp.where(hub > end, mine.max_hold / 2, 0)
    sides = (
        side(hub, mine.departure + later_hold, partners.inbound_walk, demand * partners.inbound_rate * mine.headway),
        side(hub - 1, mine.arrival, there.departure - there.arrival - partners.outbound_walk, -changing),
    )
    return jax.tree.map(lambda *fields: jnp.concatenate(fields, axis=-1), *sides)
