"""One decision by itself: stop visits in, an order and its predicted cost out."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array

from transitjax.control.base import Controller, permitted
from transitjax.control.estimate.observation import Observation
from transitjax.control.estimate.replay import Entry, in_event_order, note_entry, replay_from_start
from transitjax.control.mpc.cost import passenger_time
from transitjax.control.mpc.optimiser import MPC
from transitjax.control.mpc.predict import predict
from transitjax.control.stored import as_controller
from transitjax.errors import InputError
from transitjax.execution.batch import join_controller, split_controller
from transitjax.numerics.table import NEVER, round_up
from transitjax.scenario.arrays.build import build_network
from transitjax.scenario.arrays.network import Components
from transitjax.scenario.arrays.trips import plan_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.setting import as_believed
from transitjax.solvers.base import Status

_REQUIRED = ("line", "planned_start_s", "sequence", "arrival_s")
_OPTIONAL = {"departure_s": NEVER, "hold_s": 0, "speed_change_kmh": 0}


class Decision(NamedTuple):
    hold_s: float
    speed_change_kmh: float
    status: Status | None
    """None if nothing was solved."""
    cost: dict[str, float] | None
    """An optimiser's prediction: passenger-seconds inside its horizon, by component, unweighted."""


def _checked(scenario: Scenario, visits: Any) -> pl.DataFrame:
    """In order of arrival, with lines and stops numbered from 0 and times from the scenario's start."""
    wanted = f"give a table with columns {', '.join(_REQUIRED)}, and departure_s where the bus has left"
    try:
        frame = pl.DataFrame(visits, strict=False)
        frame = frame.select(
            pl.col("line").cast(pl.String),
            pl.col(_REQUIRED[1:]).cast(pl.Float64),
            *((pl.col(name) if name in frame else pl.lit(None)).cast(pl.Float64).alias(name) for name in _OPTIONAL),
        )
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"visits: {str(error).splitlines()[0]:.120}; {wanted}") from None
    if frame.is_empty():
        raise InputError(f"visits: there are none; {wanted}")
    frame = frame.fill_nan(None).with_columns(pl.col(name).fill_null(empty) for name, empty in _OPTIONAL.items())
    stops = pl.col("line").replace_strict({line.line: len(line.stops) for line in scenario.lines}, default=None)
    faults = {
        "its line is not in the scenario": stops.is_null(),
        "a number is missing or not finite": ~pl.all_horizontal((pl.exclude("line").abs() <= NEVER).fill_null(False)),
        "its line has no such sequence": ~pl.col("sequence").is_between(1, stops) | (pl.col("sequence") % 1 != 0),
        "it departs before it arrives": pl.col("departure_s") < pl.col("arrival_s"),
    }
    for fault, test in faults.items():
        if len(rows := frame.select(test).to_series().arg_true()):
            raise InputError(f"visits, row {rows[0] + 1}: {fault}; correct or drop the row")
    return frame.sort("arrival_s", maintain_order=True).with_columns(
        pl.col("line").replace_strict({line.line: i for i, line in enumerate(scenario.lines)}),
        pl.col("sequence") - 1,
        pl.col("planned_start_s", "arrival_s", "departure_s") - scenario.start,
    )


def observe(scenario: Scenario | str | Path, visits: Any) -> Observation:
    """What a control room knows as the last bus in `visits` enters its stop.

    `visits` is a table like `Comparison.trajectories`, or a list of its rows as dicts. A line and a
    planned start name a trip. The scenario's later trips are taken to be waiting at their terminals.
    """
    scenario = as_scenario(scenario)
    frame = _checked(scenario, visits)
    line, planned, stop, arrival, departure, hold, speed = frame.to_numpy().T
    now, trip, starts, slots = arrival[-1], np.zeros(len(line)), [], 0
    for i, usual in enumerate(plan_trips(scenario)):
        own = line == i
        seen, trip[own] = np.unique(planned[own], return_inverse=True)
        starts.append(np.append(seen, usual[usual > seen[-1] + 1 if len(seen) else usual >= now]))
        slots = max(slots, len(starts[-1]))
    # A slot for every trip, since a record may stop short of a trip's end.
    network = dataclasses.replace(as_believed(build_network(scenario, disrupted=False, starts=starts)), visits=0)
    network = dataclasses.replace(network, buses=round_up(min(slots, int(trip.max()) + 12), 16), reports=0)

    left = departure <= now
    entry = Entry(line, trip, stop, arrival, np.where(left, departure, now + 1), speed_change=speed)
    entry = entry._replace(hold=np.where(left, NEVER, hold), until=np.where(left, departure, NEVER))
    entry = entry._replace(held=hold[:-1] @ ((line == line[-1]) & (trip == trip[-1]))[:-1])
    rows = np.stack(np.broadcast_arrays(*entry), axis=1)
    closed = left & (np.asarray(network.stops.all.receives)[line.astype(int), stop.astype(int)] > 0)
    network, history = replay_from_start(network, in_event_order(rows[:-1], closed[:-1])[:, None])
    visit = Entry(*jnp.asarray(rows[-1])).visit(network)._replace(closing=False)
    return Observation.of(network, visit.arrival, visit, history)


def _decision(controller: Controller, observation: Observation) -> Array:
    controller, cost = controller.prepare(observation.network), []
    if isinstance(controller, MPC):
        order, horizon, actions = controller.plan(observation)
        cost = list(passenger_time(horizon, actions, predict(horizon, actions)))
    else:
        order = controller.decide(observation)
    told = permitted(order, observation)
    entry = Entry(observation.line, observation.visit.trip, observation.stop, observation.arrival, observation.now)
    ready = note_entry(observation.network, observation._history, entry).crowd.standing.ready
    return jnp.stack([told.hold(ready), told.order.speed_change_kmh, told.order.status, *cost])


@functools.partial(jax.jit, static_argnames="rest")
def _compiled(arrays: Any, observation: Observation, *, rest: Any) -> Array:
    return _decision(join_controller(arrays, rest), observation)


def decide(controller: Controller | str | Path, observation: Observation) -> Decision:
    """The order for the observed bus. A rule that aims at a departure time gives the hold that it expects."""
    controller = as_controller(controller)
    if isinstance(controller, MPC) and not controller.chosen_solver.traceable:
        found = _decision(controller, observation)
    else:
        arrays, rest = split_controller(controller)
        found = _compiled(arrays, observation, rest=rest)
    hold, speed, status, *cost = np.asarray(found).tolist()
    components = dict(zip(Components._fields, cost, strict=True)) if cost else None
    return Decision(hold, speed + 0.0, Status(int(status)) if status >= 0 else None, components)
