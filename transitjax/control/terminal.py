"""The paper's optimiser with a cost-to-go: what the state at the horizon's end will cost later."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.base import parameter
from transitjax.control.mpc import MPC, HorizonContext
from transitjax.control.observation import Observation
from transitjax.control.onward import onward_connections
from transitjax.model.horizon import CostToGo, Horizon
from transitjax.passengers.smooth import positive, ratio
from transitjax.passengers.stop_visit import Draws, board_and_alight
from transitjax.passengers.timing import running_time, speed_range
from transitjax.passengers.visit import Order
from transitjax.scenario.table import take
from transitjax.solvers.base import Solver
from transitjax.solvers.lbfgsb import LBFGSB

# The cost-to-go ties the buses together, so its problems take more steps than the paper's to converge.
_SOLVER = LBFGSB(max_evaluations=16, memory=3, tolerance=4e-4)
# The share of the time that top speed would save which buses outside the horizon are expected to save.
_USUAL_HASTE = 0.8


class TerminalMPC(MPC):
    """Each parameter is dimensionless. A price of 1 would charge its term in full, as if nothing else changed."""

    regularity: Any = parameter(1.3, 0, 20)
    """The price of uneven headways, by the demand still to come."""
    persistence: Any = parameter(0.9, 0, 1)
    """The share of an uneven headway that is taken to survive each further stop."""
    left_behind: Any = parameter(1.0, 0, 20)
    """The price of passengers who are left to buses behind the horizon."""
    onward_transfers: Any = parameter(1.4, 0, 20)
    """The price of meeting or missing the connections that the horizon does not follow."""
    blur: Any = parameter(1.5, 0.2, 10)
    """Multiplies the uncertainty of every connection, since later orders move buses as running times do."""

    @property
    def connection_sd_factor(self) -> Any:
        """A plainer name for `blur`, which stored controllers use."""
        return self.blur

    @property
    def chosen_solver(self) -> Solver:
        return _SOLVER if self.solver == "lbfgsb" else super().chosen_solver

    def decide(self, observation: Observation) -> Order:
        """The plan is for a departure time, so a dwell that turns out long or short changes the hold."""
        order = super().decide(observation)
        network, visit = observation.network, observation.visit
        _, expected = board_and_alight(network, observation.crowd, visit, observation.here, order, Draws())
        # As much longer as it can be shorter, which keeps its mean.
        return order._replace(hold_s=jnp.minimum(2 * order.hold_s, observation.max_hold), until=expected.departure)

    def extended(self, context: HorizonContext) -> Horizon:
        observation, window, _, horizon = context
        last = window.inside & ~jnp.concatenate([window.inside[1:], jnp.zeros_like(window.inside[:1])])
        end = jnp.sum(last * window.stop, axis=0)
        # Riding and dwelling inside the horizon, for each passenger who boards at each stop.
        rows, weights, staying = window.rows, horizon.weights, horizon.stops.staying
        riding = weights.riding * jnp.where(window.inside, horizon.stops.run, 0)
        dwelling = weights.dwell * jnp.where(window.inside, rows.departure - rows.arrival, 0)
        later = jnp.arange(len(staying))[:, None, None] < jnp.arange(len(staying))[:, None]
        sd_factor = self.connection_sd_factor
        pace, onward = 1 - self.speed * _USUAL_HASTE * _saved_at_top_speed(context), None
        if observation.network.partners.data.size:
            onward = onward_connections(
                observation, window, end[0], pace, self.onward_transfers * weights.transfer, sd_factor
            )
        cost_to_go = CostToGo(
            last=last.astype(float),
            uneven=self.regularity * self._unevenness(context, end),
            usual_gap=horizon.headway + jnp.zeros_like(horizon.arrival).at[1, 0].set(_lost(context, last[:, 0], pace)),
            left_behind=self.left_behind * window.inside,
            ride=jnp.sum(staying[:, 1:] * (riding + later * dwelling), axis=1),
            onward=onward,
        )
        hub = None if horizon.hub is None else horizon.hub._replace(width=sd_factor * horizon.hub.width)
        return dataclasses.replace(horizon, hub=hub, cost_to_go=cost_to_go)

    def _unevenness(self, context: HorizonContext, end: Array) -> Array:
        """A headway h brings waiting, and dwell for those it puts on board, that both grow as h squared."""
        network, weights, line = context.observation.network, context.horizon.weights, context.window.line
        stops = network.stops.all
        waiting = (weights.waiting * stops.rate + weights.transfer * stops.transfer_rate) / 2
        dwell = weights.dwell * stops.usual_load * (stops.departure - stops.arrival - network.dwell.door)
        further = jnp.arange(network.shape[1]) - end[:, None]
        surviving = jnp.where(further > 0, jnp.exp(jnp.log(self.persistence + 1e-6) * positive(further - 1)), 0)
        by_stop = take(waiting + dwell / stops.headway**2, line)
        return jnp.sum(by_stop * surviving, axis=1) * network.factors_at(line, end, context.observation.now)[0]


def _saved_at_top_speed(context: HorizonContext) -> Array:
    """The share of the own line's running and dwelling time in the horizon."""
    rows, factor, usual = context.window.rows, context.window.running_factor, context.horizon.stops.run
    links = context.window.inside & (usual > 0)
    saved = usual - running_time(rows, factor, speed_range(rows, factor)[1])
    return ratio(*(jnp.where(links, each, 0)[:, 0].sum() for each in (saved, usual + rows.departure - rows.arrival)))


def _lost(context: HorizonContext, last: Array, pace: Array) -> Array:
    """The seconds that the deciding bus's leader has lost since it left the horizon's last stop, if it has."""
    window, leader = context.window, jax.tree.map(lambda field: field[0, 0], context.lineup.buses)
    stop, scheduled, factor, left = (
        jnp.where(last, field[:, 0], 0).sum()
        for field in (window.stop, window.rows.departure, window.running_factor, context.horizon.stops.served)
    )
    return jnp.where(leader.exists & (leader.next_stop > stop), leader.reaches(scheduled, factor * pace) - left, 0)
