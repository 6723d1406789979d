"""One step of a day: select an event, observe, decide, comply, visit, and commit."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.control.asking import ask
from transitjax.control.controller import Controller
from transitjax.control.estimate.observation import Observation, Visit
from transitjax.control.estimate.reporting import Happened, send_reports
from transitjax.control.estimate.reports import Detail, NotKept
from transitjax.control.orders import Order, permitted
from transitjax.numerics.indexing import NEVER, commit
from transitjax.simulator.draws import Luck
from transitjax.simulator.events import Event, moved_on, schedule, select, with_line_times
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import State, begin_day
from transitjax.simulator.tally import Facts, add_up
from transitjax.simulator.totals import Tally
from transitjax.simulator.visit import comply, visit


def step(setting: Setting, controller: Controller, luck: Luck, state: State, until: Array | float = NEVER) -> State:
    """The state after the next event, if that is due by `until`, and otherwise the same state."""
    event = select(setting.network, state, until)
    observation = observe(setting, state, event)
    order, memory = ask(controller, observation, state.memory)
    state = state._replace(memory=memory)
    return carry_out(setting, luck, state, event, observation, order, keeps_timetable=controller._keeps_timetable)[0]


def observe(setting: Setting, state: State, event: Event) -> Observation:
    """What the control room knows as the bus enters its stop, or is called."""
    # A trip that is called is shown as planned, since its dispatch error is still to come.
    arrival = jnp.where(event.is_call, event.planned.planned, event.time)
    seen = Visit(
        line=event.line,
        trip=event.trip,
        bus=event.bus,
        stop=event.stop,
        arrival=arrival,
        held=event.vehicle.held,
        early=arrival - event.time,
        counted_load=jnp.where(setting.beliefs.passenger_counts, event.vehicle.standing.load, -1),
        needs_order=event.real & ~event.is_closing,
    )
    return Observation.of(setting.beliefs, event.time, seen, state.reports)


def carry_out(
    setting: Setting,
    luck: Luck,
    state: State,
    event: Event,
    observation: Observation,
    order: Order,
    *,
    keeps_timetable: ArrayLike = False,
) -> tuple[State, Tally]:
    """The state after an event under this order, and what the event adds to the totals of its stop."""
    facts = Facts.of(setting, event)
    draws = luck.at_visit(facts.trip.key, facts.stop.key, event.is_closing)
    allowed = permitted(order, observation)
    instruction, head_start = comply(event, allowed, observation, draws, keeps_timetable)
    visited = visit(setting, luck, state, event, instruction, draws)

    standing = visited.served.standing
    vehicle, next_time = moved_on(
        event, standing, instruction, next_arrival=visited.next_arrival, head_start=head_start
    )
    scheduled = schedule(setting.network, state, event, next_time)
    happened = Happened(
        told=allowed.instruction,
        departure=standing.departure,
        next_trip=event.planned.successor,
        next_start=scheduled.successor_start,
        correction=setting.world.passengers.transfers is not None and event.is_closing,
    )
    totals, added = add_up(
        setting,
        state.totals,
        event,
        facts,
        visited,
        instruction,
        status=allowed.status,
        slot_came_late=scheduled.slot_came_late,
    )
    state = commit(
        State(
            plan=scheduled.plan,
            agenda=state.agenda._replace(slots=scheduled.slots),
            vehicles=state.vehicles.set((event.line, event.bus), vehicle, where=event.real),
            road=visited.road,
            crowd=visited.crowd,
            reports=state.reports and send_reports(state.reports, observation, happened, where=event.is_visit),
            totals=totals,
            memory=state.memory,
        )
    )
    return state._replace(agenda=with_line_times(state.agenda, scheduled.lines)), added


def detail_read_by(controller: Controller, setting: Setting, memory: Any) -> Detail:
    """The least that must be reported for this controller. It is found by letting it decide, without computing."""

    def decision(detail: Detail) -> Order:
        state = begin_day(setting, Luck.of_day(0, 0), detail=detail)
        return ask(controller, observe(setting, state, select(setting.network, state, NEVER)), memory)[0]

    for detail in (Detail.NOTHING, Detail.POSITIONS):
        with contextlib.suppress(NotKept):
            jax.eval_shape(lambda detail=detail: decision(detail))
            return detail
    return Detail.LOADS
