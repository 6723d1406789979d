"""The paper's optimiser with a cost-to-go: what the state at the horizon's end will cost later."""

import copy
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.control.controller import count, parameter
from transitjax.control.cost_to_go.connections import other_connections
from transitjax.control.cost_to_go.rest_of_trip import Prices, as_own, own_departures, rest_of_trip
from transitjax.control.cost_to_go.stop_costs import StopCosts, stop_costs
from transitjax.control.cost_to_go.stops_ahead import stops_ahead
from transitjax.control.cost_to_go.terms import CostToGo
from transitjax.control.estimate.observation import Observation
from transitjax.control.mpc.horizon import Horizon
from transitjax.control.mpc.optimiser import MPC, HorizonContext
from transitjax.control.orders import Order, slower_by
from transitjax.numerics.indexing import NEVER, as_index, take
from transitjax.numerics.smooth import positive, ratio
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.solvers.base import Solver
from transitjax.solvers.lbfgsb import LBFGSB

# The cost-to-go ties the buses together, so its problems take more steps than the paper's to converge.
_SOLVER = LBFGSB(max_evaluations=16, memory=3, tolerance=4e-4)
# The rest of the deciding bus's trip bears this share of the price of uneven headways. The horizon's end bears the
# remainder, which ties the buses together.
_FORESEEN = 0.3
# The rest of the trip allows for later orders, so less is lost at each stop than `persistence` says. This is the
# exponent.
_FORESEEN_LOSS = 0.3
# Seconds. A plan to leave a timepoint this near its time is a plan to wait for it.
_ON_TIME = 4.0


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
    _: dataclasses.KW_ONLY
    partners: int = count(0, 0, 8)
    shared: Any = parameter(1.1, 0, 20)
    """The price of uneven gaps among all lines, where passengers take the first bus."""
    timed: Any = parameter(1.15, 0, 20)
    """The price of keeping timed passengers waiting, or leaving them behind."""
    punctuality: Any = parameter(1.1, 0, 20)
    """The price of running outside the on-time window, on a line whose passengers read the timetable."""
    next_trip: Any = parameter(0.3, 0, 20)
    """The price of starting the vehicle's next trip late."""
    haste: Any = parameter(0.6, 0, 1.5)
    """The share of the time that top speed would save which buses outside the horizon are expected to save."""
    _stop_costs: StopCosts | None = eqx.field(default=None, repr=False, metadata={"option": False})

    @property
    def connection_sd_factor(self) -> Any:
        """A plainer name for `blur`, which stored controllers use."""
        return self.blur

    @property
    def chosen_solver(self) -> Solver:
        return _SOLVER if self.solver == "lbfgsb" else super().chosen_solver

    @property
    def _keeps_timetable(self) -> ArrayLike:
        return self.hold

    def prepare(self, network: NetworkArrays) -> Self:
        prepared = copy.copy(self)
        object.__setattr__(prepared, "_stop_costs", stop_costs(network, self._weights(network), self.hold, self.speed))
        return prepared

    def _stop_costs_on(self, network: NetworkArrays) -> StopCosts:
        return self._stop_costs or stop_costs(network, self._weights(network), self.hold, self.speed)

    def _hold_range(self, observation: Observation) -> tuple[ArrayLike, ArrayLike]:
        wait = observation.published_departure - observation.arrival - observation.network.dwell.door
        wait = observation.at_timepoint * jnp.minimum(wait, observation.hold_left)
        return -observation.early_start * observation.here.can_hold, jnp.maximum(observation.max_hold, wait)

    def _first_speeds(self, fastest: Array) -> Array:
        """Holding and slowing cost nearly the same, so a search from mean speed would end with needless slowing."""
        return fastest

    def _pace(self, observation: Observation) -> Array:
        """Buses are expected to hurry, or on a line with timed passengers to keep to their published times."""
        network, line, last = observation.network, observation.line, as_index(observation.here.last_stop)
        whole, usual = self._stop_costs_on(network).before[line, last], network.stops[line, last].arrival
        saved = ratio(whole.saved, usual)
        published = network.due_at(line, observation.visit.trip, last).arrival
        on_time = jnp.clip(ratio(published, usual + network.slowed_at(line, last, observation.now)), 1 - saved, 1.3)
        timed = take(self._stop_costs_on(network).timetabled, line)
        return timed * on_time + (1 - timed) * (1 - self.haste * saved)

    def _as_order(self, context: HorizonContext, hold: Array, run_change: Array) -> Order:
        return _followable(super()._as_order(context, hold, run_change), context.observation, self.hold, self.speed)

    def extended(self, context: HorizonContext) -> Horizon:
        observation, window, _, horizon = context
        costs, pace = self._stop_costs_on(observation.network), self._pace(observation)
        last = window.inside & ~jnp.concatenate([window.inside[1:], jnp.zeros_like(window.inside[:1])])
        end = jnp.sum(last * window.stop, axis=0)
        # Riding and dwelling inside the horizon, for each passenger who boards at each stop.
        rows, weights, staying = window.rows, horizon.weights, horizon.stops.staying
        riding = weights.riding * jnp.where(window.inside, horizon.stops.run, 0)
        dwelling = weights.dwell * jnp.where(window.inside, rows.departure - rows.arrival, 0)
        later = jnp.arange(len(staying))[:, None, None] < jnp.arange(len(staying))[:, None]
        sd_factor, connections = self.connection_sd_factor, None
        if observation.network.most_partners:
            connections = other_connections(
                observation, window, end[0], pace, self.onward_transfers * weights.transfer, sd_factor
            )
        near, far = stops_ahead(observation, self.stops, pace)
        lasting = (self.persistence + 1e-6) ** _FORESEEN_LOSS
        prices = Prices(
            own=_FORESEEN * self.regularity,
            shared=self.shared,
            timed=self.timed,
            punctuality=self.punctuality,
            next_trip=self.next_trip,
            persistence=lasting,
        )
        # Other lines' shared passengers are priced by their own buses' decisions.
        shared_as_own = jnp.zeros(len(end)).at[0].set(as_own(near)[0])
        own, shared = (take(share, (window.line, window.stop)) for share in (costs.own_share, costs.shared_share))
        cost_to_go = CostToGo(
            last=last.astype(float),
            uneven=(1 - _FORESEEN)
            * self.regularity
            * self._unevenness(context, costs, end, (far.sharing * as_own(far))[0]),
            usual_gap=horizon.headway
            + jnp.zeros_like(horizon.arrival).at[1, 0].set(_leader_delay(context, last[:, 0])),
            left_behind=self.left_behind * window.inside,
            ride=jnp.sum(staying[:, 1:] * (riding + later * dwelling), axis=1),
            by_gap=own + shared_as_own * shared,
            own=own_departures(observation, window, costs, prices, near),
            rest_of_trip=rest_of_trip(observation, window, costs, prices, far, pace),
            connections=connections,
        )
        hub = None if horizon.hub is None else horizon.hub._replace(width=sd_factor * horizon.hub.width)
        return dataclasses.replace(horizon, hub=hub, cost_to_go=cost_to_go)

    def _unevenness(self, context: HorizonContext, costs: StopCosts, end: Array, shared_as_own: Array) -> Array:
        """By line, what a square second of uneven headway at the stop `end` will cost at the stops after it."""
        network, line = context.observation.network, context.window.line
        further = jnp.arange(network.shape[1]) - end[:, None]
        surviving = jnp.where(further > 0, jnp.exp(jnp.log(self.persistence + 1e-6) * positive(further - 1)), 0)
        by_stop = take(costs.at.all.own, line).at[0].add(shared_as_own * take(costs.at.all.shared, line[0]))
        return jnp.sum(by_stop * surviving, axis=1) * network.factors_at(line, end, context.observation.now).demand


def _followable(order: Order, observation: Observation, may_hold: ArrayLike, may_slow: ArrayLike) -> Order:
    """The plan is for a departure time, so a dwell that turns out long or short changes the hold.

    A hold that is too short to order is made long enough, or left to the speed.
    """
    least, longest, ready = observation.min_hold, observation.max_hold, observation.expected.ready
    planned, called = jnp.asarray(order.hold_s), observation.early_start > 0
    size, room = jnp.abs(planned), jnp.where(called, observation.early_start, longest)
    size = jnp.where((size > least / 2) & (room >= least), jnp.clip(size, least, room), 0)
    wait = observation.published_departure - ready
    near = jnp.abs(planned - wait) < jnp.maximum(least / 2, _ON_TIME)
    waits = observation.at_timepoint & may_hold & ~called & (near | (jnp.minimum(planned, wait) > longest + 1))
    # As much longer as it can be shorter, which keeps its mean.
    give = jnp.where(size >= 2 * least, size - least, 0)
    return order._replace(
        hold_s=jnp.where(
            called, size * jnp.sign(planned), jnp.where(waits, observation.hold_left, jnp.minimum(size + give, longest))
        ),
        speed_change_kmh=slower_by(observation, order.speed_change_kmh, jnp.where(waits, 0, planned - size) * may_slow),
        until=jnp.where(waits, observation.published_departure, jnp.where(give > 0, ready + size, NEVER)),
    )


def _leader_delay(context: HorizonContext, last: Array) -> Array:
    """The seconds that the deciding bus's leader has lost since it left the horizon's last stop, if it has."""
    window, leader = context.window, jax.tree.map(lambda field: field[0, 0], context.lineup.buses)
    stop, scheduled, factor, left = (
        jnp.where(last, field[:, 0], 0).sum()
        for field in (window.stop, window.rows.departure, window.paced_factor, context.horizon.stops.served)
    )
    return jnp.where(leader.exists & (leader.next_stop > stop), leader.reaches(scheduled, factor) - left, 0)
