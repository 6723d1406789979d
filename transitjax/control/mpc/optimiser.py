"""Manasra & Toledo's rolling-horizon optimiser."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike

from transitjax.control.controller import Controller, Hearing, count, parameter
from transitjax.control.estimate.observation import Observation
from transitjax.control.mpc.cost import objective
from transitjax.control.mpc.forecast import bounds, forecast
from transitjax.control.mpc.horizon import Actions, Extras, Horizon, own_line
from transitjax.control.mpc.hub import catching_hold
from transitjax.control.mpc.own_forecast import Forecast, slowness_by
from transitjax.control.mpc.plan import Frame, OwnCost, Plan, as_plan
from transitjax.control.mpc.predict import predict
from transitjax.control.mpc.window import Lineup, Size, Window, lay_out, line_up
from transitjax.control.orders import Order
from transitjax.errors import InputError
from transitjax.numerics.forms import Form, current_form
from transitjax.numerics.indexing import take
from transitjax.numerics.returned import as_numbers
from transitjax.scenario.arrays.network import Components, NetworkArrays, StopRow
from transitjax.scenario.arrays.timing import speed_change_for
from transitjax.solvers.base import Problem, Solution, Solver, Status, Vector, solve
from transitjax.solvers.batching import solve_in_batch
from transitjax.solvers.implicit import with_slopes
from transitjax.solvers.lbfgsb import LBFGSB
from transitjax.solvers.peers import JaxoptLBFGSB, ScipyLBFGSB

SOLVERS: dict[str, Solver] = {
    "lbfgsb": LBFGSB(max_evaluations=8, memory=2, tolerance=3e-3),
    "jaxopt": JaxoptLBFGSB(max_iterations=30, memory=5, tolerance=0.1),
    "scipy": ScipyLBFGSB(),
}
_SCENARIOS_OWN = -1.0


def as_actions(x: Vector, horizon: Horizon) -> Actions:
    return Actions(*x.reshape(2, *horizon.active.shape))


def horizon_cost(x: Vector, horizon: Horizon) -> Array:
    """The objective of the problems that `MPC.problem` poses."""
    return objective(horizon, as_actions(x, horizon))


def _flat(actions: Actions) -> Vector:
    return jnp.stack(actions).ravel()


def _published_arrivals(observation: Observation, window: Window, lineup: Lineup) -> Array:
    """[stop, bus, line], in seconds from now."""
    network, trip = observation.network, lineup.buses.trip
    due = network.trips[window.line, trip].planned + network.due_at(window.line, trip, window.stop[:, None]).arrival
    return jnp.where(lineup.buses.exists, due - observation.now, 0)


class HorizonContext(NamedTuple):
    """What a cost-to-go may look at."""

    observation: Observation
    window: Window
    lineup: Lineup
    horizon: Horizon


def _deciding(window: Window, horizon: Horizon) -> Array:
    """By [stop, bus, line], the visit whose order is about to be given."""
    stops, buses, lines = horizon.active.shape
    return (jnp.arange(stops) == window.column)[:, None, None] & np.outer(np.arange(buses) == 1, np.arange(lines) == 0)


def _frame(context: HorizonContext) -> Frame:
    observation, window, lineup, horizon = context
    published = _published_arrivals(observation, window, lineup)
    return Frame(observation.now, window.line, window.stop, _deciding(window, horizon), published)


def _first_places(window: Window, horizon: Horizon) -> Array:
    """Where in a problem's variables the hold and the change of running time are that will be ordered."""
    _, buses, lines = horizon.active.shape
    return (window.column * buses + 1) * lines + horizon.active.size * jnp.arange(len(Actions._fields))


def _variables(solution: Solution | ArrayLike, problem: Problem) -> Vector:
    x = solution.x if isinstance(solution, Solution) else solution
    return jnp.asarray(as_numbers(x, problem.start.shape, "the solution", ", from this optimiser's own problem"), float)


class MPC(Controller):
    """Minimise passengers' weighted time over the next `buses` and `stops`, and apply the first order.

    A weight left at None is the scenario's. `extra_cost` adds passenger-seconds for a `Plan`, and `running_time`
    forecasts seconds from an observation and some `Links`. docs/controllers.md describes the other options.
    """

    buses: int = count(3, 1, 8)
    stops: int = count(3, 1, 12)
    _: dataclasses.KW_ONLY
    solver: str | Solver = eqx.field(default="lbfgsb", static=True)
    riding: Any = parameter(None, 0, 100)
    dwell: Any = parameter(None, 0, 100)
    holding: Any = parameter(None, 0, 100)
    waiting: Any = parameter(None, 0, 100)
    transfer: Any = parameter(None, 0, 100)
    denied: Any = parameter(None, 0, 100)
    lateness: Any = parameter(None, 0, 1000)
    crowding: Any = parameter(None, 0, 100)
    hold: bool = True
    speed: bool = True
    upstream: int = count(4, 1, 40)
    partners: int = count(2, 0, 8)
    extra_cost: Callable[[Plan], Any] | None = eqx.field(default=None, metadata={"option": False})
    running_time: Forecast | None = eqx.field(default=None, metadata={"option": False})

    def __check_init__(self) -> None:
        if not isinstance(self.solver, Solver) and self.solver not in list(SOLVERS):
            raise InputError(f"there is no solver {self.solver!r}; choose from {', '.join(SOLVERS)}")
        for name in ("extra_cost", "running_time"):
            if (given := getattr(self, name)) is not None and (not callable(given) or isinstance(given, type)):
                raise InputError(f"{name} is {given!r:.60}; give a function, or an Equinox module that can be called")

    def with_weights(self, weights: Components) -> "MPC":
        """With every weight that was left to the scenario filled in."""
        filled = copy.copy(self)
        for name, value in weights._asdict().items():
            if getattr(self, name) is None:
                # Not through the constructor, which would check the value against an option's range.
                object.__setattr__(filled, name, float(value))
        return filled

    @property
    def _solves(self) -> bool:
        return True

    @property
    def _is_users_subclass(self) -> bool:
        return not type(self).__module__.startswith("transitjax.")

    @property
    def _hearing(self) -> Hearing:
        # A solver and an extra cost are handed no observation, so a user's own read nothing more.
        return Hearing.ALL if self._is_users_subclass or self.running_time is not None else Hearing.PARTNERS

    def _has_lever(self, here: StopRow) -> Array:
        if self._is_users_subclass:
            return super()._has_lever(here)
        return (here.allows_hold & self.hold) | (here.allows_speed & self.speed)

    def _fixed_structure(self) -> "MPC":
        return self.with_weights(Components._make([_SCENARIOS_OWN] * len(Components._fields)))

    def extended(self, context: HorizonContext) -> Horizon:
        """The horizon with a cost-to-go. The paper has none."""
        return context.horizon

    def _pace(self, observation: Observation) -> ArrayLike:
        """The share of the usual time that buses are expected to take outside the horizon."""
        return 1.0

    def _hold_range(self, observation: Observation) -> tuple[ArrayLike, ArrayLike]:
        """Of the order that is about to be given."""
        return 0.0, observation.max_hold

    def _first_speeds(self, fastest: Array) -> Array:
        """The changes of running time from which the search begins."""
        return jnp.zeros_like(fastest)

    def _weights(self, network: NetworkArrays) -> Components:
        own = [getattr(self._fixed_structure(), name) for name in Components._fields]
        pairs = zip(own, network.weights, strict=True)
        return Components(*(jnp.where(mine == _SCENARIOS_OWN, usual, mine) for mine, usual in pairs))

    def _pose(self, observation: Observation) -> tuple[Problem, HorizonContext]:
        size = Size(self.buses, self.stops, self.upstream, self.partners).on(observation.network)
        window = lay_out(observation, size, self._pace(observation))
        if self.running_time is None:
            fleet = observation.fleet(window.line)
        else:
            slowness = slowness_by(self.running_time, observation)
            running = window.factors.running * slowness(window.line, window.stop)
            window = window._replace(factors=window.factors._replace(running=running))
            fleet = observation.fleet(window.line, slowness=slowness)
        lineup = line_up(observation, window, fleet, size)
        horizon = forecast(observation, window, lineup, size, self._weights(observation.network))
        extras = None
        if self.lateness is not None or self.crowding is not None:
            lateness, crowding = (jnp.asarray(0 if w is None else w, float) for w in (self.lateness, self.crowding))
            extras = Extras(lateness, crowding, _published_arrivals(observation, window, lineup))
        context = HorizonContext(observation, window, lineup, horizon)
        own_cost = None if self.extra_cost is None else OwnCost.of(self.extra_cost, _frame(context))
        horizon = dataclasses.replace(self.extended(context), extras=extras, own_cost=own_cost)

        # Where no order is needed, nothing may move, and so there is nothing to solve.
        allowed = horizon.active & observation.visit.needs_order
        lower, upper = bounds(window, allowed & self.hold, allowed & self.speed)
        first = _deciding(window, horizon) & allowed & self.hold
        lower, upper = (
            bound._replace(hold=jnp.where(first, own, bound.hold))
            for bound, own in zip((lower, upper), self._hold_range(observation), strict=True)
        )
        hold = jnp.zeros_like(upper.hold)
        if horizon.hub is not None:
            cell = (size.pivot, 1, 0)
            longest = jnp.where(window.column == size.pivot, upper.hold[cell], 0)
            hold = hold.at[cell].set(stop_gradient(catching_hold(horizon, horizon.hub, longest)))
        start = Actions(hold, self._first_speeds(stop_gradient(lower.run_change)))
        return Problem(horizon, _flat(start), _flat(lower), _flat(upper)), context

    def problem(self, observation: Observation) -> Problem:
        """The problem that this observation poses, for `horizon_cost`."""
        return self._pose(observation)[0]

    def plan_of(self, observation: Observation, solution: Solution | ArrayLike) -> Plan:
        """A solution of this observation's `problem`, or any other values of its variables, by name."""
        problem, context = self._pose(observation)
        actions = as_actions(_variables(solution, problem), problem.args)
        return as_plan(_frame(context), problem.args, actions, predict(problem.args, actions).visits)

    def order_of(self, observation: Observation, solution: Solution | ArrayLike) -> Order:
        """The order with which a solution of this observation's `problem` begins."""
        problem, context = self._pose(observation)
        hold, run_change = take(_variables(solution, problem), _first_places(context.window, problem.args))
        order = self._as_order(context, hold, run_change)
        return order._replace(status=solution.status) if isinstance(solution, Solution) else order

    def _as_order(self, context: HorizonContext, hold: Array, run_change: Array) -> Order:
        observation, window = context.observation, context.window
        factor = observation.factors.running
        if self.running_time is not None:
            factor = take(window.factors.running, (window.column, 0))
        return Order(hold, speed_change_for(observation.here, factor, run_change))

    def without_partners(self, problem: Problem) -> Problem:
        """A smaller form of a problem whose horizon holds no transfer stop."""
        first = self.stops - 1
        vectors = (_flat(Actions(*(a[first:, :, :1] for a in as_actions(x, problem.args)))) for x in problem[1:])
        return Problem(own_line(problem.args, first), *vectors)

    @property
    def chosen_solver(self) -> Solver:
        return SOLVERS[self.solver] if isinstance(self.solver, str) else self.solver

    def _solve(self, problem: Problem, wanted: Array | None = None) -> tuple[Actions, Array]:
        solver = self.chosen_solver
        if solver.traceable:
            solution = solve_in_batch(solver, horizon_cost, problem, wanted)
        else:
            solution = solve(solver, horizon_cost, problem)
        return as_actions(jnp.where(solution.status == Status.FAILED, 0, solution.x), problem.args), solution.status

    def plan(self, observation: Observation) -> tuple[Order, Horizon, Actions]:
        """The order, and the horizon and actions that it is the first step of. The actions have no derivative."""
        problem, context = self._pose(observation)
        if problem.args.hub is None or current_form() is Form.GPU:
            actions, status = self._solve(problem)
        else:
            # Most horizons hold no transfer stop, and a CPU solves their smaller problem in a fraction of the time.
            linked = problem.args.linked & observation.visit.needs_order
            small = self.without_partners(problem)
            alone, status = self._solve(small._replace(upper=jnp.where(linked, small.lower, small.upper)))
            together, linked_status = self._solve(problem, linked)
            pad = ((self.stops - 1, 0), (0, 0), (0, len(context.window.connected)))
            actions = jax.tree.map(lambda a, b: jnp.where(linked, a, jnp.pad(b, pad)), together, alone)
            status = jnp.where(linked, linked_status, status)
        places = _first_places(context.window, problem.args)
        hold, run_change = with_slopes(horizon_cost, problem, _flat(actions), places)
        return self._as_order(context, hold, run_change)._replace(status=status), problem.args, actions

    def decide(self, observation: Observation) -> Order:
        if not self.chosen_solver.traceable:
            raise InputError("this solver takes single decisions only; to simulate, use solver=lbfgsb or jaxopt")
        return self.plan(observation)[0]
