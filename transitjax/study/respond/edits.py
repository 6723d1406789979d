"""Responses, as edits to the states of days that are under way. An order that comes too late changes nothing."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from transitjax.numerics.indexing import NEVER, NOWHERE
from transitjax.simulator.state import CLOSING, WAITING, State
from transitjax.study.respond.stage import LANES, SPARE_TRIPS, Stage, Trip


class Shift(NamedTuple):
    """A trip gets later or earlier times. If it has started, it is held at a stop, or may run ahead."""

    trip: Trip
    by: float
    held_at: int


class Express(NamedTuple):
    """The fields are those of `Duty`."""

    trip: Trip
    closes_at: int
    reopens_at: int
    skips: bool


class Turn(NamedTuple):
    """A trip ends early, and its vehicle crosses to the other direction."""

    trip: Trip
    last_stop: int
    takes_s: float


class Extra(NamedTuple):
    """A trip that is added from any stop to the end of its line, for a standby or for a bus that has turned."""

    trip: Trip
    """One of the spare ones."""
    first_stop: int
    time: float
    turn: Turn | None = None
    instead_of: Trip | None = None
    """A trip of the timetable, which then does not run."""
    goes_on_to: Trip | None = None
    """The vehicle takes over this trip, and the rest of its block."""
    layover: float = 0.0


Edit = Shift | Express | Extra


@dataclasses.dataclass(frozen=True)
class Response:
    """What a dispatcher may do about an incident. It is only for the control room that proposed it."""

    kind: str
    words: tuple[str, ...]
    """The orders, in sentences."""
    standby_hours: float = 0.0
    """From when the standby is sent until its last trip is due to end."""
    _edits: tuple[Edit, ...] = dataclasses.field(default=(), repr=False)
    _mends: frozenset[Trip] = dataclasses.field(default=frozenset(), repr=False)
    """The missing trips whose gaps it closes, or fills by taking over their block."""
    _standby: int | None = dataclasses.field(default=None, repr=False)

    def together_with(self, other: "Response") -> "Response":
        return Response(
            kind=f"{self.kind}, and {other.kind}",
            words=self.words + other.words,
            standby_hours=self.standby_hours + other.standby_hours,
            _edits=self._edits + other._edits,
            _mends=self._mends | other._mends,
            _standby=other._standby if self._standby is None else self._standby,
        )

    def goes_with(self, other: "Response") -> bool:
        """Whether the two are about different trips and gaps, and need different spare trips."""
        return not (self._trips & other._trips or self._mends & other._mends)

    @property
    def _trips(self) -> set[Trip]:
        """Those whose service it changes."""
        extras = [edit for edit in self._edits if isinstance(edit, Extra)]
        others = [trip for edit in extras for trip in (edit.instead_of, edit.goes_on_to, edit.turn and edit.turn.trip)]
        return {edit.trip for edit in self._edits} | set(filter(None, others))


NOTHING = Response(kind="nothing", words=("Do nothing.",))


def edited(stage: Stage, state: State, response: Response, now: float, *, day: int | None = None) -> State:
    """A batch of days that have run until `now`, with a response made on one of them or on all."""
    if not response._edits:
        return state
    editor = _Editor(stage, state, now, np.ones(LANES, bool) if day is None else np.arange(LANES) == day)
    for edit in response._edits:
        match edit:
            case Shift():
                editor.shift(edit)
            case Express():
                editor.express(edit)
            case Extra():
                editor.add(edit)
    return editor.state


def _write(rows: Any, days: np.ndarray, trip: Trip, /, **fields: Any) -> None:
    """A value is a number, or an array by day."""
    for name, value in fields.items():
        old = getattr(rows, name)[:, *trip]
        old[days] = np.broadcast_to(value, old.shape)[days]


class _Editor:
    """Its tables are copies, by [day, line, ...], which it changes in place."""

    def __init__(self, stage: Stage, state: State, now: float, days: np.ndarray) -> None:
        assert state.detours is not None
        detours, reports = state.detours, state.reports
        tables = (state.plan, state.agenda, state.vehicles, detours.duties, detours.trips, detours.blocks)
        plan, agenda, vehicles, duties, trips, blocks = jax.tree.map(np.array, tables)
        if reports is not None:
            buses, starts, lost = jax.tree.map(np.array, (reports.buses, reports.starts, reports.lost))
            reports = reports._replace(buses=buses, starts=starts, lost=lost)
        detours = detours._replace(duties=duties, trips=trips, blocks=blocks)
        self.state = state._replace(plan=plan, agenda=agenda, vehicles=vehicles, detours=detours, reports=reports)
        self._stage, self._now, self._days = stage, now, days
        self._plan, self._duties, self._trips, self._blocks = plan.all, duties.all, trips.all, blocks and blocks.all
        self._slots, self._vehicles = agenda.slots.all, vehicles.all
        self._reports: Any = reports

    def _has_reached(self, trip: Trip, stop: int) -> np.ndarray:
        """By day. With the stop -1, it is whether the trip has been sent at all."""
        slot = np.arange(LANES), trip.line, self._plan.slot[:, *trip].astype(int)
        phase, seated = self._vehicles.phase[slot], self._slots.trip[slot]
        is_past = (phase != WAITING) & (self._vehicles.stop[slot] + (phase == CLOSING) > stop)
        return (seated > trip.number) | ((seated == trip.number) & is_past) | (self._plan.planned[:, *trip] > NEVER / 2)

    def shift(self, edit: Shift) -> None:
        trip, days, plan, is_sent = edit.trip, self._days, self._plan, self._has_reached(edit.trip, -1)
        _write(self._trips, days, trip, planned=self._trips.planned[:, *trip] + edit.by)
        if edit.by > 0:
            _write(self._duties, days & is_sent, trip, held_at=edit.held_at, held_for=edit.by)
        days = days & ~is_sent
        starts = {name: getattr(plan, name)[:, *trip] + edit.by for name in ("planned", "dispatch")}
        _write(plan, days, trip, **starts, free=np.maximum(plan.free[:, *trip], self._now))
        if self._blocks is not None:
            self._blocks.next_planned[_leads_to(self._blocks, trip, days)] += edit.by
        if self._reports is not None:
            buses = self._reports.buses.all
            waits_for_it = (buses.next_trip[:, trip.line] == trip.number) & days[:, None, None]
            buses.next_start[:, trip.line][waits_for_it] += edit.by
            if self._reports.starts is not None:
                self._reports.starts.all.start[days, *trip] += edit.by

    def express(self, edit: Express) -> None:
        days = self._days & ~self._has_reached(edit.trip, edit.closes_at)
        _write(self._duties, days, edit.trip, closes_at=edit.closes_at, reopens_at=edit.reopens_at, skips=edit.skips)

    def add(self, edit: Extra) -> None:
        trip, turn, days, network = edit.trip, edit.turn, self._days, self._stage.setting.network
        if turn is not None:
            days = days & ~self._has_reached(turn.trip, turn.last_stop)
        if edit.instead_of is not None:
            days = days & ~self._has_reached(edit.instead_of, -1)
            self._withdraw(edit.instead_of, days)
        slot = network.buses - SPARE_TRIPS + trip.number - self._stage.trip_counts[trip.line]
        _write(self._slots, days, Trip(trip.line, slot), trip=trip.number)
        _write(self._vehicles, days, Trip(trip.line, slot), stop=edit.first_stop)
        # It is planned in the past, so that no controller is asked whether to send it early.
        _write(self._plan, days, trip, planned=self._now - 10, dispatch=edit.time, free=NEVER if turn else self._now)
        _write(self._plan, days, trip, slot=slot, successor=network.no_trip)
        _write(self._duties, days, trip, is_extra=1)
        due = network.due.all.arrival[self._stage.visits_of(trip)]
        _write(self._trips, days, trip, planned=edit.time - due[edit.first_stop])
        if turn is not None:
            _write(self._duties, days, turn.trip, last_stop=turn.last_stop)
            _write(self._duties, days, trip, lost_from=self._duties.lost_from[:, *turn.trip])
            self._link(turn.trip, trip, days, layover=turn.takes_s)
        if edit.goes_on_to is not None:
            days = days & ~self._has_reached(edit.goes_on_to, -1)
            self._link(trip, edit.goes_on_to, days, layover=edit.layover)
            for day in np.flatnonzero(days) if turn is None else ():
                self._revive(day, edit.goes_on_to)

    def _withdraw(self, trip: Trip, days: np.ndarray) -> None:
        self._unlink(trip, days)
        _write(self._plan, days, trip, free=self._now, next_line=NOWHERE)
        _write(self._duties, days, trip, lost_from=-NEVER)
        if self._reports is not None:
            self._reports.lost[days, *trip] = -NEVER

    def _unlink(self, trip: Trip, days: np.ndarray) -> None:
        """The vehicle that was to run it has no more work."""
        for rows in filter(None, (self._plan, self._blocks)):
            rows.next_line[_leads_to(rows, trip, days)] = NOWHERE

    def _link(self, first: Trip, second: Trip, days: np.ndarray, *, layover: float) -> None:
        self._unlink(second, days)
        _write(self._plan, days, second, free=NEVER)
        link = {"next_line": second.line, "next_trip": second.number, "layover": layover}
        _write(self._plan, days, first, **link)
        _write(self._blocks, days, first, **link, next_planned=self._trips.planned[:, *second])

    def _revive(self, day: int, trip: Trip) -> None:
        """A sound vehicle runs this trip and those that follow it, except any that are cancelled."""
        while trip.line < NOWHERE:
            if self._duties.lost_from[day, *trip] > -NEVER / 2:
                self._duties.lost_from[day, *trip] = NEVER
                if self._reports is not None:
                    self._reports.lost[day, *trip] = NEVER
                    self._reports.starts.all.start[day, *trip] = self._trips.planned[day, *trip]
            trip = Trip(int(self._plan.next_line[day, *trip]), int(self._plan.next_trip[day, *trip]))


def _leads_to(rows: Any, trip: Trip, days: np.ndarray) -> np.ndarray:
    """By [day, line, trip], whether that trip's vehicle runs this one next."""
    return (rows.next_line == trip.line) & (rows.next_trip == trip.number) & days[:, None, None]
