"""The timetable and the blocks after a change, so that time which is saved can save a bus."""

import functools
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from transitjax.errors import InputError
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.published import Publisher, gives_times
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.study.appraise.frequency import families, later, more_often
from transitjax.study.vehicles import (
    Need,
    Pool,
    Trips,
    as_blocked,
    blocked_lines,
    pool_need,
    pools,
    with_blocks,
    with_todays_layovers,
)

# The frequencies that are tried for a number of buses, in buses more or fewer than its own share would give.
_NEARBY = (0, -0.1, 0.1, -0.2, 0.2, -0.35, 0.35, -0.5, 0.5, -0.75, 0.75, -1, 1, -1.5, 1.5, -2, 2)
# Paid hours follow the buses to within this factor, or a bus fewer at the peak could hide more layover at other times.
_PAID_MARGIN = 1.01
# Trips that take a few seconds longer, as when they pick up another line's passengers, get no new bus for that. Their
# blocks stay while each layover keeps this share of what it should have.
_LAYOVER_KEPT = 0.9


def with_lines(scenario: Scenario, changed: Mapping[int, Line]) -> Scenario:
    return scenario.replace(lines=[changed.get(i, line) for i, line in enumerate(scenario.lines)])


def without_blocks(scenario: Scenario) -> Scenario:
    """While a scenario is being changed, its old blocks may not be possible."""
    lines = [line.replace(trips=[trip.replace(block=None) for trip in line.trips]) for line in scenario.lines]
    return scenario.replace(lines=lines)


class Rebuilder:
    """Fits a timetable and blocks to changed forms of one scenario, which have the same lines and terminals."""

    def __init__(self, today: Scenario, closed: Collection[str]) -> None:
        self._today, self._closed, self._publisher = today, closed, Builder(today).publisher
        self._blocked = blocked_lines(every := pools(today))
        self._trips = Trips.of(today, self._blocked)
        self._pools = [with_todays_layovers(today, pool, self._trips) if pool.has_blocks else pool for pool in every]

    def pool_of(self, line: int) -> Pool:
        return next(pool for pool in self._pools if line in pool.lines)

    def retimed(self, changed: Scenario) -> Scenario:
        """Each published time moves by what a bus now saves on its way there, so the timetable keeps its slack."""
        publisher = Builder(changed).publisher
        lines = {i: self._retimed_line(i, line, publisher) for i, line in enumerate(changed.lines) if gives_times(line)}
        return with_lines(changed, lines)

    def _retimed_line(self, index: int, line: Line, publisher: Publisher) -> Line:
        today = self._today
        kept = [i for i, stop in enumerate(today.lines[index].stops) if stop.stop not in self._closed]
        # The last of these stands for the trips that have no times of their own.
        starts = np.array([*(trip.departure for trip in line.trips), (today.start + today.end) / 2]) - today.start
        old, new = (_marks(*each.computed(index, starts)) for each in (self._publisher, publisher))
        saved = np.round(old[:, kept] - new)

        def moved(times: list[float | None], by: np.ndarray) -> list[float | None]:
            sooner = np.fmax.accumulate(np.maximum(np.array(times, float) - by, 0))
            return [None if time is None else float(each) for time, each in zip(times, sooner, strict=True)]

        usual = moved(line.given_times(), saved[-1])
        return line.replace(
            stops=[stop.replace(scheduled_s=time) for stop, time in zip(line.stops, usual, strict=True)],
            trips=[
                trip.replace(scheduled_s=moved(line.given_times(trip), by))
                if trip.scheduled_s and saved.any()
                else trip
                for trip, by in zip(line.trips, saved, strict=False)
            ],
        )

    def in_phase(self, changed: Scenario, moving: Sequence[Collection[int]], most: Need | None = None) -> Scenario:
        """Sets of lines whose trips are new leave at the moments that suit the buses which come in for them.

        Those need the fewest buses, or leave the longest layovers within the `most` that may be needed.
        """
        trips = Trips.of(self.retimed(changed), self._blocked)
        moved: dict[int, Line] = {}
        for pool in (each for each in self._pools if each.has_blocks and _touches(each, moving)):
            own = [list(lines) for lines in moving if _touches(pool, [lines])]
            # If all are new, one of them sets the beat.
            own = own[1:] if sum(map(len, own)) == len(pool.lines) else own
            price = None if most is None else functools.partial(pool.easing_for, most=most)
            for lines, shift in zip(own, pool.best_shifts(trips.on(pool.lines), own, price)[1], strict=True):
                moved |= {i: later(changed.lines[i], shift) for i in lines}
        return with_lines(changed, moved)

    def with_buses(self, changed: Scenario, line: int, add: int) -> Scenario:
        """The line's pool runs on `add` more buses than today. Its trips grow in proportion, so its mean layover stays.

        New times never fit as closely as a scheduler's own, so the pool's least layovers give as much as that takes.
        """
        pool = self.pool_of(line)
        today, paid_hours = pool_need(self._today, pool, self._trips)
        name, wanted = self._today.lines[line].line, today + add
        if wanted < 1 or not today:
            raise InputError(f"too few buses: line {name!r} runs on {today} today, and would be left with {wanted}")

        def trips_of(scenario: Scenario) -> Trips:
            return Trips.of(self.retimed(scenario), self._blocked).on(pool.lines)

        # Another change in the same option may have shortened the trips, which lets each bus run more of them.
        saved_s = _driving_s(self._trips.on(pool.lines), pool) - _driving_s(trips_of(changed), pool)
        groups, quicker = families(changed, pool.lines), 1 / (1 - saved_s / (today * pool.window_s))
        most = Need(buses=wanted, paid_hours=_PAID_MARGIN * paid_hours * wanted / today)
        for factor in (quicker * (wanted + spare) / today for spare in _NEARBY if wanted + spare > 0):
            lines = {i: new for family in groups for i, new in more_often(changed, family, factor).items()}
            tried = self.in_phase(with_lines(changed, lines), groups, most)
            trips = trips_of(tried)
            if not pool.has_blocks and pool_need(tried, pool, trips).buses == wanted:
                return tried
            easing = pool.easing_for(trips, most) if pool.has_blocks else np.inf
            if easing < np.inf and pool.eased(easing).need(trips).buses == wanted:
                self._pools = [pool.eased(easing) if each is pool else each for each in self._pools]
                return tried
        fault = "too few buses: " * (add < 0)
        raise InputError(f"{fault}no timetable like today's runs line {name!r} on {wanted} buses; give a headway")

    def blocked(self, retimed: Scenario) -> Scenario:
        """Today's blocks stay wherever they are as good as new ones."""
        trips, lines = Trips.of(retimed, self._blocked), list(retimed.lines)
        for pool in (each for each in self._pools if each.has_blocks):
            if self._keeps_blocks(pool, trips.on(pool.lines)):
                lines = self._as_today(lines, pool.lines)
            else:
                lines = with_blocks(lines, pool, trips, names_from=self._today)
        return retimed.replace(lines=lines)

    def on_todays_blocks(self, retimed: Scenario) -> Scenario:
        """For a scenario with today's trips, none of which takes longer."""
        return retimed.replace(lines=self._as_today(list(retimed.lines), self._blocked))

    def _as_today(self, lines: list[Line], which: Collection[int]) -> list[Line]:
        def blocked(line: Line, today: Line) -> Line:
            pairs = zip(line.trips, today.trips, strict=True)
            return line.replace(trips=[new.replace(block=old.block) for new, old in pairs])

        return [blocked(line, self._today.lines[i]) if i in which else line for i, line in enumerate(lines)]

    def _keeps_blocks(self, pool: Pool, trips: Trips) -> bool:
        old = self._trips.on(pool.lines)
        if not (np.array_equal(old.start, trips.start) and np.array_equal(old.listed, trips.listed)):
            return False
        if np.allclose(old.end, trips.end, rtol=0, atol=1e-6):
            return True
        following = as_blocked(self._today, old)
        empty = pool.empty_s[old.line, old.line[following]]
        was, now = (each.start[following] - each.end - empty for each in (old, trips))
        wanted = np.minimum(was, pool.layover_s[old.line, old.line[following]])
        in_time = np.all((following < 0) | (now >= np.minimum(wanted, _LAYOVER_KEPT * wanted)))
        return bool(in_time) and pool.need(trips).buses >= pool.need(old).buses


def _marks(arrival: np.ndarray, departure: np.ndarray) -> np.ndarray:
    """By [trip, stop], the times that a timetable gives, from the first departure. At a last stop it is the arrival."""
    return np.column_stack([departure[:, :-1], arrival[:, -1]]) - departure[:, :1]


def _driving_s(trips: Trips, pool: Pool) -> float:
    """The seconds that these trips take within the window."""
    return float(np.sum(np.clip(trips.end, 0, pool.window_s) - np.clip(trips.start, 0, pool.window_s)))


def _touches(pool: Pool, sets: Sequence[Collection[int]]) -> bool:
    return any(line in pool.lines for lines in sets for line in lines)
