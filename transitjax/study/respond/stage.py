"""The simulated days on which responses are tried: a scenario's arrays, with room for the trips that they add."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from transitjax.control.controller import Controller
from transitjax.execution.continuing import Continuing, Ending
from transitjax.numerics.indexing import NEVER
from transitjax.numerics.sizes import round_up
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.identities import key_of
from transitjax.scenario.arrays.trips import Window
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Incident
from transitjax.simulator.detours import Record, Reported
from transitjax.simulator.draws import Luck, threefry
from transitjax.simulator.plan import plan_day
from transitjax.simulator.setting import Setting, Shortage
from transitjax.simulator.state import State
from transitjax.simulator.totals import VisitRow

LANES = 16
"""The days that run side by side."""
SPARE_TRIPS = 3
"""The trips that responses may add to a line in a day."""
# Seconds. Trips may be changed for so long after the last incident, and passengers are counted for so long after that.
_CHANGED_FOR_S, _COUNTED_FOR_S = 3600, 1800


class Trip(NamedTuple):
    """A line's number, and that of one of its simulated trips."""

    line: int
    number: int


class ShortOfRoom(Exception):
    """Some day needed more slots or groups. The stage must grow, and the work begin again."""


@functools.partial(jax.jit, static_argnames="of_futures")
def _lucks(seed: Any, numbers: Any, *, of_futures: bool) -> Luck:
    def future(number: Any) -> Luck:
        # A day's key has 0 where this has 1, so no future is any day of any seed.
        key = threefry((np.uint32(0), seed), (np.uint32(1), number))  # type: ignore[arg-type]
        return Luck(key=jax.numpy.stack(key), random=jax.numpy.asarray(True))

    return jax.vmap(future if of_futures else functools.partial(Luck.of_day, seed))(numbers)


def lucks(seed: int, first: int, *, of_futures: bool) -> Luck:
    """Those of one batch."""
    return _lucks(np.uint32(seed), np.arange(first, first + LANES, dtype=np.uint32), of_futures=of_futures)


@jax.jit
def presence(setting: Setting, luck: Luck) -> Any:
    """By [day, line, trip], whether the trip has a vehicle."""
    return jax.vmap(lambda luck: plan_day(setting, luck)[0].all.planned < NEVER / 2)(luck)


class Stage:
    """Passengers are counted in a wider window than the scenario's, lest a response gain by moving its cost outside."""

    def __init__(self, scenario: Scenario, controller: Controller) -> None:
        own, last = Window.of(scenario), max(each.start for each in scenario.incidents) - scenario.start
        self._last_changed = max(own.closes, min(last, own.closes) + _CHANGED_FOR_S)
        self.window = Window(own.widened().opens, self._last_changed + _COUNTED_FOR_S)
        self.scenario, self._controller = scenario, controller
        self._builder = Builder(scenario, window=self.window)
        self.trip_counts = [len(starts) for starts in self._builder.starts]
        self.lengths = [len(line.stops) for line in scenario.lines]
        usual = Setting.built_by(self._builder)
        # Incidents bunch feeders, and among so many futures some would be short of groups.
        self._set(self._with_spare_trips(usual.with_room(walking_groups=2 * usual.walking_groups)))
        self.planned = np.asarray(self.setting.network.trips.all.planned, float)
        self._first_visits = np.asarray(self.setting.network.trips.all.first_visit, int)

    def _set(self, setting: Setting) -> None:
        self.setting, self._programs = setting, Continuing(setting, self._controller)

    def _with_spare_trips(self, setting: Setting) -> Setting:
        """They follow each line's own. They run only if a response sends them, at the times of its middle trip."""
        network, world, incidents = setting.network, setting.world, setting.world.incidents
        assert incidents is not None
        trips, facts = _with_more_trips(network.trips), _with_more_trips(world.trips)
        first_visits = np.asarray(network.trips.all.first_visit, int)
        due = [np.asarray(network.due.data)]
        for line, (count, stops) in enumerate(zip(self.trip_counts, self.lengths, strict=True)):
            for spare in range(count, count + SPARE_TRIPS):
                trips.all.first_visit[line, spare] = sum(map(len, due))
                facts.all.key[line, spare] = key_of(self.scenario.lines[line].line, "spare", spare - count)
                due.append(due[0][first_visits[line, count // 2] :][:stops])
        rows = np.concatenate(due)
        network = dataclasses.replace(
            network,
            trips=trips,
            blocks=network.blocks and _with_more_trips(network.blocks),
            due=network.due.with_data(rows),
            buses=round_up(network.buses + SPARE_TRIPS),
        )
        world = dataclasses.replace(world, trips=facts, visits=len(rows))
        return self._knowing(setting._replace(network=network, world=world), self.scenario.incidents)

    def _knowing(self, setting: Setting, incidents: Sequence[Incident]) -> Setting:
        arrays = self._builder.incidents(incidents)
        arrays = dataclasses.replace(arrays, losses=_with_more_trips(arrays.losses), spare_slots=SPARE_TRIPS)
        return setting._replace(world=dataclasses.replace(setting.world, incidents=arrays))

    def with_only(self, incidents: Sequence[Incident]) -> Setting:
        """The setting with some of the scenario's incidents."""
        return self._knowing(self.setting, incidents)

    def trips(self) -> list[Trip]:
        """Those of the timetable, and then on each line the spare ones."""
        return [Trip(line, trip) for line, count in enumerate(self.trip_counts) for trip in range(count + SPARE_TRIPS)]

    def visits_of(self, trip: Trip) -> slice:
        return slice(self._first_visits[trip], self._first_visits[trip] + self.lengths[trip.line])

    def may_be_changed(self, trip: Trip) -> bool:
        """Whether its passengers are counted, and those of the trips that would bear the cost of a change."""
        return bool(self.window.opens <= self.planned[trip] < self._last_changed)

    def begin(self, setting: Setting, luck: Luck, present: np.ndarray) -> State:
        """Days under an empty record."""
        state = self._programs.begin(setting, luck, np.broadcast_to(present, (LANES, *self.planned.shape)))
        unknown = np.full(setting.world.visits, NEVER)
        return under_record(state, Reported(unknown, unknown), until=-NEVER)  # type: ignore[arg-type]

    def go_on(self, luck: Luck, state: State, until: float = NEVER) -> tuple[State, Ending]:
        state, ending = self._programs.go_on(luck, state, until)
        if np.any(ending.shortage._replace(unfinished=ending.shortage.unfinished & (until >= NEVER))):
            raise ShortOfRoom(ending.shortage)
        return state, ending

    @property
    def is_compiled(self) -> bool:
        return self._programs.is_compiled

    def grow(self, shortage: Shortage) -> None:
        self._set(self.setting.grown(shortage))


def _with_more_trips(table: Table[Any]) -> Table[Any]:
    """A line's last row is padding, and is repeated."""
    return table.with_data(np.pad(table.data, ((0, 0), (0, SPARE_TRIPS), (0, 0)), "edge"))


def under_record(state: State, visits: Reported, *, until: float) -> State:
    assert state.detours is not None
    table, precision = Table.of(visits), state.plan.data.dtype
    record = Record(
        visits=table.with_data(np.broadcast_to(table.data.astype(precision), (LANES, *table.data.shape))),
        until=np.full(LANES, until, precision),  # type: ignore[arg-type]
    )
    return state._replace(detours=state.detours._replace(record=record))


def visit_rows(state: State) -> Any:
    """Fields by [day, visit]. The times of a visit that has not been made are NaN."""
    assert state.totals.visits is not None
    rows = VisitRow(*np.moveaxis(np.asarray(state.totals.visits.data, float), -1, 0))
    made = (rows.arrival != 0) | (rows.departure != 0)
    # A departure is written in a visit's last round.
    departure = np.where(made & (rows.departure != 0), rows.departure, np.nan)
    return rows._replace(arrival=np.where(made, rows.arrival, np.nan), departure=departure)  # type: ignore[arg-type]
