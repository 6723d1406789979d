"""Why a bus is held: the part of an optimiser's cost that the hold lowers most, and the gaps that can be checked."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.cost_to_go.terms import CostToGo
from transitjax.control.estimate.neighbours import among_all_lines
from transitjax.control.estimate.observation import Observation
from transitjax.control.mpc.cost import objective
from transitjax.control.mpc.horizon import Actions, Horizon
from transitjax.control.mpc.predict import predict
from transitjax.live.feed.timetable import Run
from transitjax.scenario.schema.description import Scenario


class Cause(enum.IntEnum):
    UNKNOWN = -1
    GAPS = 0
    """On its own line."""
    SHARED_GAPS = 1
    TIMETABLE = 2
    CONNECTION = 3
    FURTHER_ON = 4
    """Any of the first three, past the horizon."""


class Surroundings(NamedTuple):
    """Gaps in seconds, beyond those to the bus ahead and the bus behind on its own line."""

    second_behind: Any
    """Between that bus behind and the next."""
    shared_ahead: Any
    """With `shared_behind`, among all lines at the next stop that they share. That stop is -1 if there is none."""
    shared_behind: Any
    shared_stop: Any

    @classmethod
    def of(cls, observation: Observation) -> "Surroundings":
        followers, shared = observation.follower_arrivals(2), (jnp.zeros(()), jnp.zeros(()), jnp.asarray(-1))
        if observation.network.companions is not None:
            near, stop = among_all_lines(observation, 1)
            shared = observation.arrival - near.ahead[0], near.behind[0] - observation.arrival, stop
        return cls(followers[1] - followers[0], *shared)


def _by_cause(horizon: Horizon, actions: Actions) -> Array:
    """The objective in parts, in the order of `Cause`. What riders lose is left with the gaps."""
    visits, connections = predict(horizon, actions)
    parts: list[Any] = [0, 0, horizon.weights.transfer * connections, 0]
    if isinstance(later := horizon.cost_to_go, CostToGo):
        departure, run_change = visits.departure[:, 1, 0], actions.run_change[:, 1, 0]
        parts[0] = jnp.sum(later.own.shared * (departure - later.own.midway) ** 2)
        parts[1] = later.own.cost(departure) - parts[0]
        parts[2] += 0 if later.connections is None else later.connections.cost(departure, run_change)
        parts[3] = later.rest_of_trip.cost(departure + run_change)
    riders = horizon.weights.holding * jnp.sum(jnp.where(horizon.active, visits.staying * actions.hold, 0))
    return jnp.stack([objective(horizon, actions) - sum(parts) - riders, *parts])


def weightiest(horizon: Horizon, actions: Actions) -> Array:
    """The `Cause` that would cost most if the deciding bus were not held."""
    unheld = actions._replace(hold=actions.hold.at[:, 1, 0].set(0))
    return jnp.argmax(_by_cause(horizon, unheld) - _by_cause(horizon, actions))


def span(seconds: float) -> str:
    return f"{max(seconds, 0):.0f} s" if seconds < 90 else f"{seconds / 60:.0f} min"


def _gap(seconds: float) -> str:
    """As the page's strips give it."""
    return f"{max(seconds, 0) / 60:.1f} min"


# A gap is far from plan once it is off by this share of the headway.
_FAR_FROM_PLAN = 0.15


def why_held(scenario: Scenario, run: Run, stop: int, answer: Any, early: float) -> str:
    """`answer` is the controller's, and `early` is by how much the bus would otherwise leave before its time."""
    line, cause = scenario.lines[run.course.line], Cause(int(answer.cause))
    if answer.waits:
        return f"{span(early)} early"
    if cause is Cause.CONNECTION and (connection := _connection(scenario, run, stop)):
        return connection
    # Each is the seconds by which it is out of balance.
    own = max(
        answer.gap_behind - run.headway, run.headway - answer.gap_ahead, (answer.gap_behind - answer.gap_ahead) / 2
    )
    found = {Cause.GAPS: (own, _own_gaps(run, answer))}
    if run.plan.listed and not run.extra and early > 0:
        found[Cause.TIMETABLE] = early, f"{span(early)} early"
    if answer.shared_stop >= 0 and answer.shared_behind > answer.shared_ahead:
        there = line.stops[int(answer.shared_stop)]
        where = "" if answer.shared_stop == stop else f" from {there.name or there.stop}"
        gaps = f"{_gap(answer.shared_ahead)} ahead, {_gap(answer.shared_behind)} behind"
        found[Cause.SHARED_GAPS] = (
            (answer.shared_behind - answer.shared_ahead) / 2,
            f"with other lines{where}, gap is {gaps}",
        )
    is_clear = cause in found and (found[cause][0] > 0 or cause is not Cause.GAPS)
    return found[cause][1] if is_clear else max(found.values())[1]


def _own_gaps(run: Run, answer: Any) -> str:
    far = _FAR_FROM_PLAN * run.headway
    wide, close = answer.gap_behind - run.headway, run.headway - answer.gap_ahead
    if max(wide, close) > far and answer.gap_behind > answer.gap_ahead:
        if wide > close:
            return f"next bus is {span(answer.gap_behind)} behind"
        return f"bus ahead is only {span(answer.gap_ahead)} away"
    gaps = f"gap is {_gap(answer.gap_ahead)} ahead, {_gap(answer.gap_behind)} behind"
    return gaps + f", and {_gap(answer.second_behind)} behind that" * (answer.second_behind > answer.gap_behind + far)


def _connection(scenario: Scenario, run: Run, stop: int) -> str | None:
    """The next stop at which passengers change to this line, and the line from which most of them come."""
    line = scenario.lines[run.course.line]
    flows = [flow for flow in scenario.demand if flow.to_line == line.line and (flow.to_origin or 0) > stop]
    if not flows:
        return None
    flow = min(flows, key=lambda flow: (flow.to_origin, -flow.per_hour))
    there = line.stops[(flow.to_origin or 1) - 1]
    return f"for passengers from line {flow.line} at {there.name or there.stop}"
