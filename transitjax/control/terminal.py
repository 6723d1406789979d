"""The paper's optimiser with a cost-to-go: what the state at the horizon's end will cost later."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.base import parameter
from transitjax.control.mpc import MPC, Scene
from transitjax.control.onward import meetings
from transitjax.model.horizon import CostToGo, Horizon
from transitjax.model.smooth import positive
from transitjax.scenario.table import take


class TerminalMPC(MPC):
    """Each parameter is dimensionless, and 1 would charge its term in full as if nothing else changed."""

    regularity: Any = parameter(1.0, 0, 20)
    """The price of uneven headways, by the demand still to come."""
    persistence: Any = parameter(0.9, 0, 1)
    """The share of an uneven headway that is taken to survive each further stop."""
    left_behind: Any = parameter(1.0, 0, 20)
    """The price of passengers who are left to buses behind the horizon."""
    onward_transfers: Any = parameter(1.0, 0, 20)
    """The price of meeting or missing the connections that the horizon does not follow."""
    blur: Any = parameter(1.4, 0.2, 10)
    """Multiplies the uncertainty of every connection, since later orders move buses as running times do."""

    def extended(self, scene: Scene) -> Horizon:
        observation, window, horizon = scene
        last = window.inside & ~jnp.concatenate([window.inside[1:], jnp.zeros_like(window.inside[:1])])
        end = jnp.sum(last * window.stop, axis=0)
        # Riding and dwelling inside the horizon, for each passenger who boards at each stop.
        rows, weights, staying = window.rows, horizon.weights, horizon.stops.staying
        riding = weights.riding * jnp.where(window.inside, horizon.stops.run, 0)
        dwelling = weights.dwell * jnp.where(window.inside, rows.departure - rows.arrival, 0)
        later = jnp.arange(len(staying))[:, None, None] < jnp.arange(len(staying))[:, None]
        onward = None
        if observation.network.partners.data.size:
            onward = meetings(observation, window, end[0], self.onward_transfers * weights.transfer, self.blur)
        cost_to_go = CostToGo(
            last=last.astype(float),
            uneven=self.regularity * self._unevenness(scene, end),
            left_behind=self.left_behind * window.inside,
            ride=jnp.sum(staying[:, 1:] * (riding + later * dwelling), axis=1),
            meetings=onward,
        )
        hub = None if horizon.hub is None else horizon.hub._replace(width=self.blur * horizon.hub.width)
        return dataclasses.replace(horizon, hub=hub, cost_to_go=cost_to_go)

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
