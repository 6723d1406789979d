"""The paper's optimiser with a cost-to-go: what the state at the horizon's end will cost later."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.base import parameter
from transitjax.control.forecast import LOGISTIC, links
from transitjax.control.mpc import MPC, Scene
from transitjax.model.horizon import CostToGo
from transitjax.model.smooth import positive
from transitjax.scenario.table import NEVER, take, whole


class TerminalMPC(MPC):
    """Each parameter is dimensionless, and 1 would charge its term in full as if nothing else changed."""

    regularity: Any = parameter(1.0, 0, 20)
    """The price of uneven headways, by the demand still to come."""
    persistence: Any = parameter(0.9, 0, 1)
    """The share of an uneven headway that is taken to survive each further stop."""
    left_behind: Any = parameter(1.0, 0, 20)
    """The price of passengers who are left to buses behind the horizon."""
    onward_transfers: Any = parameter(0.0, 0, 20)
    """The price of meeting or missing connections at the next transfer stop beyond the horizon.

    Off by default: where lines are timed to meet, each bus takes the others' times as fixed, and all slow down.
    """

    def cost_to_go(self, scene: Scene) -> CostToGo:
        window, horizon = scene.window, scene.horizon
        last = window.inside & ~jnp.concatenate([window.inside[1:], jnp.zeros_like(window.inside[:1])])
        end = jnp.sum(last * window.stop, axis=0)
        # Riding and dwelling inside the horizon, for each passenger who boards at each stop.
        rows, weights, staying = window.rows, horizon.weights, horizon.stops.staying
        riding = weights.riding * jnp.where(window.inside, horizon.stops.run, 0)
        dwelling = weights.dwell * jnp.where(window.inside, rows.departure - rows.arrival, 0)
        later = jnp.arange(len(staying))[:, None, None] < jnp.arange(len(staying))[:, None]
        return CostToGo(
            last=last.astype(float),
            uneven=self.regularity * self._unevenness(scene, end),
            left_behind=self.left_behind * window.inside,
            ride=jnp.sum(staying[:, 1:] * (riding + later * dwelling), axis=1),
            delay=self.onward_transfers * _delay(scene, end[0]) if horizon.hub is not None else jnp.zeros(()),
        )

    def _unevenness(self, scene: Scene, end: Array) -> Array:
        """A headway h brings waiting, and dwell for those it puts on board, that both grow as h squared."""
        network, weights, line = scene.observation.network, scene.horizon.weights, scene.window.line
        stops = network.stops.all
        waiting = (weights.waiting * stops.rate + weights.transfer * stops.transfer_rate) / 2
        dwell = weights.dwell * stops.usual_load * (stops.departure - stops.arrival - network.dwell.door)
        further = jnp.arange(network.shape[1]) - end[:, None]
        surviving = jnp.where(further > 0, jnp.exp(jnp.log(self.persistence + 1e-6) * positive(further - 1)), 0)
        by_stop = take(waiting + dwell / stops.headway**2, line)
        return jnp.sum(by_stop * surviving, axis=1) * network.factors_at(line, end, scene.observation.now)[0]


def _delay(scene: Scene, end: Array) -> Array:
    """How transfer waits at the next hub change with each second that the deciding bus is later.

    A connection's wait grows with its margin, and drops by a headway where the margin passes zero.
    Far from the hub, the uncertainty blurs the two into nothing.
    """
    observation, window, fleet = scene.observation, scene.window, scene.fleet
    hub = observation.network.stops[window.line, window.hub]
    link, partners = links(observation, window)[1], len(window.connected)
    walk_in, walk_out = jnp.split(link.walk, 2)
    arrival = observation.arrival - observation.here.arrival + hub.arrival[0]
    stay = hub.departure - hub.arrival
    theirs = (fleet.arrival - fleet.offset)[1:] + hub.arrival[1:, None]
    margin = jnp.concatenate(
        [(arrival + stay[0] - walk_in)[:, None] - theirs, theirs + (stay[1:] - arrival - walk_out)[:, None]]
    )
    margin = jnp.where(jnp.tile(fleet.next_stop[1:] <= window.hub[1:, None], (2, 1)), margin, NEVER)
    nearest = jnp.where(jnp.abs(margin) == jnp.abs(margin).min(axis=1, keepdims=True), margin, -2 * NEVER).max(axis=1)

    headway = jnp.tile(hub.headway[1:], 2)
    known = jnp.abs(nearest) < NEVER / 2
    nearest = jnp.where(known, nearest - headway * jnp.round(nearest / headway), 0)
    # Both buses have about as far to go.
    width = LOGISTIC * jnp.sqrt(2 * positive(hub.run_variance[0] - observation.here.run_variance) + 100)
    caught = jax.nn.sigmoid((nearest + headway * jnp.arange(-2, 3)[:, None]) / width)
    slope = 1 - headway * jnp.sum(caught * (1 - caught), axis=0) / width
    slope = jnp.where(known & (width < headway / 2), slope, 0)

    on_board = take(observation.crowd.riders, (observation.line, observation.visit.bus, whole(link.column[partners:])))
    on_board = jnp.where((observation.stop > 0) & (link.rate[partners:] > 0), on_board, 0)
    people = jnp.concatenate([link.rate[:partners] * hub.headway[0], -on_board])
    return jnp.where(window.hub[0] > end, scene.horizon.weights.transfer * jnp.sum(people * slope), 0)
