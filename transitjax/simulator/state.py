"""Any moment of a day, as plain arrays. A day can start from any state, and stop at any time."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from transitjax.control.estimate.reports import Detail, Reports
from transitjax.control.orders import Instruction
from transitjax.numerics.indexing import NEVER, as_index, take
from transitjax.numerics.table import Table
from transitjax.passengers.crowd import Crowd
from transitjax.passengers.stop_visit import Standing
from transitjax.simulator.detours import Detours
from transitjax.simulator.draws import Luck
from transitjax.simulator.plan import PlannedTrip, plan_day
from transitjax.simulator.setting import Setting
from transitjax.simulator.totals import Totals

WAITING, ARRIVING, CLOSING = 0.0, 1.0, 2.0
"""The phases of a slot: its trip has not started; it is bound for a stop; or it will close its doors there."""


class Vehicle(NamedTuple):
    """The bus in a slot."""

    phase: Array
    stop: Array
    arrival: Array
    """When it gets to that stop, or got there."""
    held: Array
    """The seconds for which its trip has been held so far."""
    standing: Standing
    """Its passengers, as its last round left them."""
    instruction: Instruction
    """What its driver is doing at this stop."""


class Upcoming(NamedTuple):
    """A slot's trip, and the time of its next event. That is NEVER while the trip waits for its vehicle."""

    time: Array
    trip: Array


class Agenda(NamedTuple):
    slots: Table[Upcoming]  # line bus
    line_times: Float[Array, " line"]
    """Each line's earliest, so that finding the next event does not scan every bus of a large network."""

    @classmethod
    def of(cls, times: Float[Array, "line bus"], trips: Int[Array, "line bus"]) -> Self:
        times = stop_gradient(times)
        return cls(Table.of(Upcoming(time=times, trip=trips), of_vectors=True, changing=True), times.min(axis=1))

    @property
    def next_time(self) -> Array:
        return self.line_times.min()

    def is_due_by(self, time: Array | float) -> Array:
        return self.next_time <= jnp.minimum(time, NEVER / 2)


class Road(NamedTuple):
    """What a line's buses have done at a stop, which the next one's gap and its place in the order depend on."""

    arrival: Array
    """The last."""
    departure: Array
    """The latest, though its bus may still stand there."""
    final_departure: Array
    """The latest that no closing round can put off."""
    next_arrival: Array
    """When that bus reaches the next stop."""


class State(NamedTuple):
    plan: Table[PlannedTrip]  # line trip
    agenda: Agenda
    vehicles: Table[Vehicle]  # line bus
    road: Table[Road]  # line stop
    crowd: Crowd
    reports: Reports | None
    """What the control room has been told. It is None if the controller reads none of that."""
    totals: Totals
    memory: Any
    """The controller's own, if it has any."""
    detours: Detours | None


def begin_day(
    setting: Setting,
    luck: Luck,
    *,
    detail: Detail = Detail.LOADS,
    keep_visits: bool = False,
    memory: Any = None,
    present: Bool[Array, "line trip"] | None = None,
) -> State:
    """The state before the first event. `detail` is what is reported, and `keep_visits` keeps a row for each visit.

    `present` says which trips have their vehicle, in place of the draw.
    """
    network, (plan, first_trips) = setting.network, plan_day(setting, luck, present=present)
    lines, stops = network.shape
    no_bus = Vehicle(WAITING, 0, 0, 0, Standing._make([0] * len(Standing._fields)), Instruction(until=0))  # type: ignore[arg-type]
    runs, incidents = plan.all.planned < NEVER / 2, setting.world.incidents
    reports = Reports.before_the_day(setting.beliefs, first_trips, runs, detail) if detail else None
    if reports is not None and incidents is not None:
        reports = reports._replace(lost=jnp.asarray(incidents.losses.all.known_from))
    return State(
        plan=plan,
        agenda=Agenda.of(_first_times(setting, plan, first_trips), first_trips),
        vehicles=Table.filled(no_bus, (lines, network.buses)),
        road=Table.filled(Road._make([-NEVER] * len(Road._fields)), (lines, stops)),  # type: ignore[arg-type]
        crowd=Crowd.empty(setting.world.passengers, lines, network.buses, incidents),
        reports=reports,
        totals=Totals.empty(setting, keep_visits=keep_visits),
        memory=memory,
        detours=Detours.at_dawn(setting),
    )


# Jitted, so that each shape is traced only once.
@functools.partial(jax.jit, static_argnames="keep_visits")
def _any_first_state(setting: Setting, *, keep_visits: bool) -> State:
    return begin_day(setting, Luck.of_day(0, 0), keep_visits=keep_visits)


def state_bytes(setting: Setting, *, keep_visits: bool = False) -> int:
    """The memory that one day's state takes, at most."""
    state = _any_first_state.eval_shape(setting, keep_visits=keep_visits)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))


def with_plan(setting: Setting, state: State, plan: Table[PlannedTrip]) -> State:
    """The same moment under another plan. Trips that have started, or have been called, go on as they are."""
    upcoming = state.agenda.slots.all
    waiting, trips = state.vehicles.all.phase == WAITING, as_index(upcoming.trip)
    times = jnp.where(waiting, _first_times(setting, plan, trips), upcoming.time)
    return state._replace(plan=plan, agenda=Agenda.of(times, trips))


def _first_times(setting: Setting, plan: Table[PlannedTrip], trips: Int[Array, "line bus"]) -> Array:
    return take(plan.all.first_event(setting.network.limits)[0], (np.arange(len(trips))[:, None], trips))
