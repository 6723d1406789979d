"""One decision by itself: stop visits in, an order and its predicted cost out."""

import collections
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
from transitjax.control.estimate.replay import Entry, Replayer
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
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.network import Components, NetworkArrays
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


def _checked(scenario: Scenario, visits: Any) -> np.ndarray:
    """By [column, row] in order of arrival. Lines and stops count from 0, and times from the scenario's start."""
    wanted = f"give a table with columns {', '.join(_REQUIRED)}, and departure_s where the bus has left"
    try:
        frame = visits if isinstance(visits, pl.DataFrame) else pl.DataFrame(visits, strict=False)
        names, columns = frame["line"].cast(pl.String).to_list(), [*_REQUIRED[1:], *_OPTIONAL]
        given = {
            name: frame[name].cast(pl.Float64).to_numpy() for name in columns if name in (*_REQUIRED, *frame.columns)
        }
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"visits: {str(error).splitlines()[0]:.120}; {wanted}") from None
    if not names:
        raise InputError(f"visits: there are none; {wanted}")
    for name, empty in _OPTIONAL.items():
        given[name] = np.where(np.isnan(values := given.get(name, np.full(len(names), np.nan))), empty, values)
    numbers = {line.line: i for i, line in enumerate(scenario.lines)}
    table = np.array([[numbers.get(name, -1) for name in names], *(given[name] for name in columns)])
    line, planned, sequence, arrival, departure, *_ = table
    stops = np.array([len(each.stops) for each in scenario.lines])[line.astype(int)]
    faults = {
        "its line is not in the scenario": line < 0,
        "a number is missing or not finite": ~np.all(np.abs(table) <= NEVER, axis=0),
        "its line has no such sequence": (sequence < 1) | (sequence > stops) | (sequence != np.floor(sequence)),
        "it departs before it arrives": departure < arrival,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"visits, row {rows.argmax() + 1}: {fault}; correct or drop the row")
    for column, origin in ((sequence, 1), *((times, scenario.start) for times in (planned, arrival, departure))):
        column -= origin
    return table[:, np.argsort(arrival, kind="stable")]


class _Watched:
    """A scenario, and what has been worked out for its last observation."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._builder = scenario, Builder(scenario)
        self.usual_starts = self._builder.starts
        self._last: tuple[object, Replayer] | None = None

    def replayer(self, starts: list[np.ndarray], buses: int) -> Replayer:
        key, last = ([each.tobytes() for each in starts], buses), self._last
        if last is None or last[0] != key:
            network = self._builder.with_starts(starts).network(disrupted=False)
            network = dataclasses.replace(network, buses=buses, reports_kept=1)
            # One decision is far too little work for a GPU.
            self._last = last = key, Replayer(jax.device_put(network, cpus()[0]))
        return last[1]


# The last few scenarios, with their precision. They are known by identity, since comparing two takes too long.
_WATCHED: collections.deque[tuple[Any, _Watched]] = collections.deque(maxlen=4)


def _watched(scenario: Scenario) -> _Watched:
    for precision, each in tuple(_WATCHED):
        if each.scenario is scenario and precision == jnp.result_type(float):
            return each
    _WATCHED.append((jnp.result_type(float), found := _Watched(scenario)))
    return found


def observe(scenario: Scenario | str | Path, visits: Any) -> Observation:
    """What a control room knows as the last bus in `visits` enters its stop.

    `visits` is a table like `Comparison.trajectories`, or a list of its rows as dicts. A line and a
    planned start name a trip. The scenario's later trips are taken to be waiting at their terminals. Calls that
    pass the same `Scenario` object share most of their work.
    """
    scenario = as_scenario(scenario)
    line, planned, stop, arrival, departure, hold, speed = _checked(scenario, visits)
    watched = _watched(scenario)
    now, trip, starts, slots = arrival[-1], np.zeros(len(line)), [], 0
    for i, usual in enumerate(watched.usual_starts):
        own = line == i
        seen, trip[own] = np.unique(planned[own], return_inverse=True)
        starts.append(np.append(seen, usual[usual > seen[-1] + 1 if len(seen) else usual >= now]))
        slots = max(slots, len(starts[-1]))
    # A slot for every trip, since a record may stop short of a trip's end.
    replayer = watched.replayer(starts, buses=round_up(min(slots, int(trip.max()) + 12), 16))
    network, left, is_own = replayer.network, departure <= now, (line == line[-1]) & (trip == trip[-1])
    # Of another bus, any time that is still to come will do, and one that stays the same need not be replayed.
    to_come = np.where(is_own & (stop >= stop[-1] - 1), now + 1, NEVER / 4)
    entry = Entry(
        line=line,
        trip=trip,
        stop=stop,
        arrival=arrival,
        departure=np.where(left, departure, to_come),
        hold=np.where(left, NEVER, hold),
        until=np.where(left, departure, NEVER),
        speed_change=speed,
        held=(np.arange(len(line)) == len(line) - 1) * (hold[:-1] @ is_own[:-1]),
        known_as=trip % network.buses,
    )
    rows = np.stack(np.broadcast_arrays(*entry), axis=1)
    return _observation(network, replayer.after(rows[:-1]), rows[-1])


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
