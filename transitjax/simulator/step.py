"""One step of a day: select events, and for each of them observe, decide, comply, visit, and commit."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.control.asking import ask
from transitjax.control.controller import Controller
from transitjax.control.estimate.loads import LastBus
from transitjax.control.estimate.observation import Observation, Visit
from transitjax.control.estimate.reporting import Happened, send_reports
from transitjax.control.estimate.reports import Detail, NotKept
from transitjax.control.orders import Order, permitted
from transitjax.numerics.indexing import NEVER, as_index, commit, side_by_side, take
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.width import Width
from transitjax.simulator.draws import Luck
from transitjax.simulator.events import Due, Event, event_of, first_due, moved_on, schedule, select, with_line_times
from transitjax.simulator.independent import independent_events
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import State, begin_day
from transitjax.simulator.tally import Facts, add_up, count, with_odd_seconds
from transitjax.simulator.totals import Tally, zeros
from transitjax.simulator.turns import in_full_turns, in_turns
from transitjax.simulator.visit import Driven, comply, overruled, visit
from transitjax.solvers.base import Status


class _Effects(NamedTuple):
    """What an event comes to, besides its writes."""

    added: Tally
    counts: Array
    lines: Array
    """Those whose earliest time may have changed."""


class _Decided(NamedTuple):
    """What is worked out for an optimiser's event ahead of its turn."""

    order: Order
    last_bus: LastBus
    """The dearest part of its observation, which its reports need again."""


def step(setting: Setting, controller: Controller, luck: Luck, state: State, until: Array | float = NEVER) -> State:
    """The state after the next events that are due by `until`. If none is, it is the same state."""
    # Each decision of a controller with a memory depends on the one before, so those are taken one by one.
    if (width := setting.width) is None or jax.tree.leaves(state.memory):
        return _settled(*_work_out(setting, controller, luck, state, first_due(setting.network, state.agenda, until)))

    due, steps = (
        independent_events(setting, width, controller._hearing, luck, state, until),
        state.totals.counters.steps,
    )
    if width.at_once == width.events:
        state = _take_together(setting, controller, luck, state, due)
    else:
        state = _take_in_turns(setting, width, controller, luck, state, due)
    counts = jnp.stack(state.totals.counters._replace(steps=steps + due.real[0]))
    return state._replace(totals=state.totals._replace(counts=counts))


def _work_out(
    setting: Setting, controller: Controller, luck: Luck, state: State, due: Due, decided: _Decided | None = None
) -> tuple[State, _Effects]:
    """One event, under an order that is asked for if none is given. The state holds writes still to be committed."""
    event = event_of(setting.network, state, due)
    wanted = _can_order(controller, event) if controller._solves and not jax.tree.leaves(state.memory) else True
    order, last_bus = decided or (None, None)
    observation = observe(setting, state, event, wanted=wanted, last_bus=last_bus)
    if order is None:
        order, memory = ask(controller, observation, state.memory)
        state = state._replace(memory=memory)
    return _changes(setting, luck, state, event, observation, order, controller._keeps_timetable)


def _take_together(
    setting: Setting, controller: Controller, luck: Luck, state: State, due: Due, decided: _Decided | None = None
) -> State:
    """The state after some events that cannot affect each other."""
    state, effects = side_by_side(lambda each: _work_out(setting, controller, luck, state, *each), (due, decided))
    return _settled(state, effects._replace(counts=effects.counts.sum(axis=0, dtype=jnp.int32)))


def _take_in_turns(setting: Setting, width: Width, controller: Controller, luck: Luck, state: State, due: Due) -> State:
    """As `_take_together`, a few at a time and each at about its own size."""
    events = jax.vmap(functools.partial(event_of, setting.network, state))(due)
    time, decided = state.agenda.slots.field((events.line, events.bus), "time"), None
    if controller._solves:
        # An optimiser decides first, in a loop of its own. It would take too long to compile once for each size.
        # A solve is mostly arithmetic, which fills wider vectors than a visit's reading and writing do.
        at_once = min(2 * width.at_once, width.events)
        due = in_full_turns(due, time, at_once=at_once, counted=_can_order(controller, events))
        decided = _decide_in_turns(setting, controller, state, due, events, at_once=at_once)
    else:
        due = in_full_turns(due, time, at_once=width.at_once)

    def turn(size: Setting, state: State, due: Due, lanes: Array) -> State:
        return _take_together(size, controller, luck, state, due, None if decided is None else decided[lanes])

    ways = [functools.partial(turn, size) for size in (setting, *map(setting.cut_to, width.smaller_sizes))]
    return in_turns(ways, state, due, take(width.kinds, (events.line, events.stop)), at_once=width.at_once)


def _decide_in_turns(
    setting: Setting, controller: Controller, state: State, due: Due, events: Event, *, at_once: int
) -> Table[_Decided]:
    """An optimiser's decisions for all of a step's events.

    A bus that can be given no order is only observed, for the sake of its reports. A closing round needs neither.
    """
    nothing = _Decided(Order(status=int(Status.CONVERGED)), zeros(LastBus))

    def decide(due: Due, *, asks: bool) -> _Decided:
        event = event_of(setting.network, state, due)
        observation = observe(setting, state, event, wanted=_can_order(controller, event))
        return _Decided(
            order=ask(controller, observation, state.memory)[0] if asks else nothing.order,
            last_bus=nothing.last_bus if observation._expected is None else observation.expected.last_bus,
        )

    def turn(asks: bool, decided: Table[_Decided], due: Due, lanes: Array) -> Table[_Decided]:
        return commit(decided.set(lanes, jax.vmap(functools.partial(decide, asks=asks))(due), where=due.real))

    ways = [functools.partial(turn, asks) for asks in (True, False)]
    due, kinds = due._replace(real=due.real & ~events.is_closing), as_index(~_can_order(controller, events))
    return in_turns(ways, Table.filled(nothing, due.real.shape), due, kinds, at_once=at_once)


def _can_order(controller: Controller, event: Event) -> Array:
    return ~event.is_closing & controller._has_lever(event.here)


def observe(
    setting: Setting, state: State, event: Event, *, wanted: ArrayLike = True, last_bus: LastBus | None = None
) -> Observation:
    """What the control room knows as the bus enters its stop, or is called. `wanted` is whether an order is."""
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
        needs_order=event.real & ~event.is_closing & wanted & jnp.logical_not(event.is_dropped),
    )
    beliefs = setting.beliefs if state.detours is None else state.detours.believed(setting.beliefs)
    return Observation.of(beliefs, event.time, seen, state.reports, last_bus)


def carry_out(
    setting: Setting, luck: Luck, state: State, event: Event, observation: Observation, order: Order
) -> tuple[State, Tally]:
    """The state after an event under this order, and what the event adds to the totals of its stop."""
    changed, effects = _changes(setting, luck, state, event, observation, order, keeps_timetable=False)
    return _settled(changed, effects), effects.added


def _changes(
    setting: Setting,
    luck: Luck,
    state: State,
    event: Event,
    observation: Observation,
    order: Order,
    keeps_timetable: ArrayLike,
) -> tuple[State, _Effects]:
    """The state holds the event's writes, which are still to be committed."""
    facts = Facts.of(setting, event)
    draws = luck.at_visit(facts.trip.key, facts.stop.key, event.is_closing)
    allowed = permitted(order, observation)
    instruction, head_start = comply(event, allowed, observation, draws, keeps_timetable)
    if state.detours is not None:
        instruction, head_start = overruled(event, state.detours, Driven(instruction, head_start))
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
        cut_short=event.is_cut_short,
        dropped=event.is_dropped,
    )
    totals, added = add_up(setting, state.totals, event, facts, visited, instruction)
    counts = count(event, visited, status=allowed.status, slot_came_late=scheduled.slot_came_late)
    return State(
        plan=scheduled.plan,
        agenda=state.agenda._replace(slots=scheduled.slots),
        vehicles=state.vehicles.set((event.line, event.bus), vehicle, where=event.real),
        road=visited.road,
        crowd=visited.crowd,
        reports=state.reports and send_reports(state.reports, observation, happened, where=event.is_visit),
        totals=totals,
        memory=state.memory,
        detours=state.detours and with_odd_seconds(setting, state.detours, event, facts),
    ), _Effects(added=added, counts=counts, lines=scheduled.lines)


def _settled(changed: State, effects: _Effects) -> State:
    """The state once the writes have been committed, and what follows from them brought up to date."""
    state = commit(changed)
    return state._replace(
        agenda=with_line_times(state.agenda, effects.lines),
        totals=state.totals._replace(counts=state.totals.counts + effects.counts),
    )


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
