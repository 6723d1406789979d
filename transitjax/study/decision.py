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

from transitjax.control.asking import ask, first_memory
from transitjax.control.controller import Controller
from transitjax.control.estimate.observation import Observation
from transitjax.control.estimate.replay import Entry, no_reports, replay
from transitjax.control.estimate.reports import Reports
from transitjax.control.mpc.cost import passenger_time
from transitjax.control.mpc.optimiser import MPC
from transitjax.control.mpc.predict import predict
from transitjax.control.orders import permitted
from transitjax.control.splitting import Remainder, rejoined, split_controller
from transitjax.control.stored import as_controller
from transitjax.errors import InputError
from transitjax.execution.devices import cpus
from transitjax.numerics.forms import Form, in_form
from transitjax.numerics.indexing import NEVER
from transitjax.numerics.sizes import round_up
from transitjax.scenario.arrays.build import build_network
from transitjax.scenario.arrays.network import Components, NetworkArrays
from transitjax.scenario.arrays.trips import plan_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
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
    network = build_network(scenario, disrupted=False, starts=starts)
    network = dataclasses.replace(network, buses=round_up(min(slots, int(trip.max()) + 12), 16), reports_kept=1)
    # One decision is far too little work for a GPU.
    network = jax.device_put(network, cpus()[0])

    left = departure <= now
    entry = Entry(
        line=line,
        trip=trip,
        stop=stop,
        arrival=arrival,
        departure=np.where(left, departure, now + 1),
        hold=np.where(left, NEVER, hold),
        until=np.where(left, departure, NEVER),
        speed_change=speed,
        held=hold[:-1] @ ((line == line[-1]) & (trip == trip[-1]))[:-1],
        known_as=trip % network.buses,
    )
    rows = np.stack(np.broadcast_arrays(*entry), axis=1)
    return _observation(network, replay(network, no_reports(network), rows[:-1, None]), rows[-1])


@jax.jit
def _observation(network: NetworkArrays, reports: Reports, row: Array) -> Observation:
    entry = Entry(*row)
    return entry.observation(network, entry.arrival, reports)


def _decision(controller: Controller, observation: Observation) -> Array:
    controller, cost = controller.prepare(observation.network), []
    if isinstance(controller, MPC) and type(controller).decide_with_memory is Controller.decide_with_memory:
        order, horizon, actions = controller.plan(observation)
        cost = list(passenger_time(horizon, actions, predict(horizon, actions)))
    else:
        order, _ = ask(controller, observation, first_memory(controller, observation.network))
    allowed = permitted(order, observation)
    told = allowed.instruction
    return jnp.stack([told.hold(observation.expected.ready), told.speed_change_kmh, allowed.status, *cost])


@functools.partial(jax.jit, static_argnames="rest")
def _compiled(arrays: Any, observation: Observation, *, rest: Remainder) -> Array:
    with in_form(Form.CPU), rejoined(arrays, rest) as controller:
        return _decision(controller, observation)


def decide(controller: Controller | str | Path, observation: Observation) -> Decision:
    """The order for the observed bus. A rule that aims at a departure time gives the hold that it expects.

    A controller that has a memory decides with its initial one.
    """
    controller = as_controller(controller)
    if isinstance(controller, MPC) and not controller.chosen_solver.traceable:
        found = _decision(controller, observation)
    else:
        arrays, rest = split_controller(controller)
        found = _compiled(arrays, observation, rest=rest)
    hold, speed, status, *cost = np.asarray(found).tolist()
    components = dict(zip(Components._fields, cost, strict=True)) if cost else None
    return Decision(hold, speed + 0.0, Status(int(status)) if status >= 0 else None, components)
