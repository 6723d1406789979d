"""An incident's route as it runs now, as a scenario and its stop visits, from which responses can be ranked."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from transitjax.errors import InputError
from transitjax.live.advice.rows import Row
from transitjax.live.desk.noticing import Noticed
from transitjax.live.feed.timetable import Run
from transitjax.live.tracking.amendments import Change, name_of
from transitjax.live.tracking.forecast import Bus
from transitjax.live.tracking.tracker import Tracker
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Demand, Incident, Trip
from transitjax.study.respond import edits
from transitjax.study.respond.room import ControlRoom
from transitjax.study.respond.stage import Trip as SimulatedTrip

# Seconds from now: the trips that are simulated, and those whose passengers are in the window.
_TRIPS_UNTIL_S, _WINDOW_S = 3 * 3600, (-1800, 1800)
_MOST_OFFERED = 4


class Snapshot:
    """It is made, and `take`s each message, on the tracker's thread. `offers` may then run on another."""

    def __init__(self, tracker: Tracker, buses: list[list[Bus]], incident: Noticed) -> None:
        self._tracker, self._midnight, self._incident = tracker, tracker.timetable.midnight, incident
        self._lines = _lines_of_route(tracker, incident.run)
        self._runs = {line: self._runs_of(line, buses[line]) for line in self._lines}
        self._lines = [line for line in self._lines if self._runs[line]]
        self._visits: dict[tuple[object, ...], Row] = {}
        self._made_at = self._until = tracker.now
        self._room: ControlRoom | None = None

    def _runs_of(self, line: int, buses: Sequence[Bus]) -> dict[int, Run]:
        """By departure. A trip that begins part of the way along its line is left out."""
        tracker = self._tracker
        runs = [self._incident.run] * (self._incident.run.course.line == line) + [bus.run for bus in buses]
        for run in tracker.timetable.after(line, tracker.now):
            if run.planned > tracker.now + _TRIPS_UNTIL_S:
                break
            runs += [] if tracker.updates.cancels(run) else [tracker.updates.as_it_runs(run)]
        found: dict[int, Run] = {}
        for run in {run.key: run for run in reversed(runs) if run.course.first == 0}.values():
            if (departure := round(run.start - self._midnight)) >= 0:
                found[next(each for each in range(departure, departure + len(runs)) if each not in found)] = run
        return dict(sorted(found.items()))

    def take(self, buses: list[list[Bus]]) -> None:
        """The tracker forgets trips that have ended, so their visits are kept here."""
        visits, self._until = dict(self._visits), self._tracker.now
        for line in self._lines:
            departures = {run.key: departure for departure, run in self._runs[line].items()}
            for bus in buses[line]:
                if bus.run.key in departures and bus.track and (bus.stop is None or (bus.aboard and bus.track.started)):
                    times = np.append(bus.track.times, np.nan) - self._midnight
                    for stop in range(len(times) // 2):
                        visits[bus.run.key, stop] = {
                            "line": self._tracker.scenario.lines[line].line,
                            "planned_start_s": float(departures[bus.run.key]),
                            "sequence": stop + 1,
                            "arrival_s": times[2 * stop],
                            "departure_s": times[2 * stop + 1],
                        }
        self._visits = visits

    def _scenario(self, *, with_blocks: bool) -> Scenario:
        whole, now, incident = self._tracker.scenario, self._made_at - self._midnight, self._incident
        lines = []
        for number in self._lines:
            trips = [
                Trip(
                    departure=departure,
                    block=run.plan.block if with_blocks else None,
                    deadhead_s=run.plan.deadhead,
                    scheduled_s=np.maximum.accumulate(np.maximum(run.course.due - run.course.lead, 0)).tolist(),
                )
                for departure, run in self._runs[number].items()
            ]
            headway = float(np.median([run.headway for run in self._runs[number].values()]))
            lines.append(
                whole.lines[number].replace(trips=trips, whole_service=True, absent_share=0, headway_s=headway)
            )
        names, line = {each.line for each in lines}, incident.run.course.line
        fields: dict[str, Any] = {"start": max(incident.since - self._midnight - 1, 0), "line": whole.lines[line].line}
        if incident.kind == "blockage":
            fields |= {"end": now + _TRIPS_UNTIL_S, "sequence": incident.stop + 1}
        else:
            fields["departure"] = next(time for time, run in self._runs[line].items() if run.key == incident.run.key)
        return whole.replace(
            start=max(min(now + _WINDOW_S[0], incident.run.start - self._midnight), 0),
            end=max(now, incident.run.start - self._midnight) + _WINDOW_S[1],
            lines=lines,
            demand=[leg for flow in whole.demand for leg in _legs_on(flow, names)],
            factors=[period for period in whole.factors if period.line in (None, *names)],
            disruptions=(),
            incidents=[Incident(kind=incident.kind, **fields)],
        )

    def offers(self, stands: dict[int, str]) -> list[Row]:
        """The best few responses, and doing nothing. `stands` are the standbys that are free, by their numbers."""
        visits, until, lines = list(self._visits.values()), self._until, self._tracker.scenario.lines
        stands = {
            number: text
            for number, text in stands.items()
            if any(lines[i].line == text.rpartition(":")[0] for i in self._lines)
        }
        if self._room is None:
            try:
                scenario = self._scenario(with_blocks=True)
            except InputError:
                # Vehicles have been swapped, so that the published blocks cannot be run.
                scenario = self._scenario(with_blocks=False)
            self._room, self._stands = ControlRoom(scenario, standby=stands.values(), futures=64), list(stands)
        stage = self._room._stage
        simulated = {(stage.scenario.lines[trip.line].line, self._departure(trip)) for trip in stage.trips()}
        visits = [row for row in visits if (row["line"], row["planned_start_s"]) in simulated]
        ranking = self._room.rank(visits, until=until - self._midnight)
        good = [each for each in ranking.responses if (each.hours_saved.mean or 0) > 0]
        good = [
            each for each in good if each.response._standby is None or self._stands[each.response._standby] in stands
        ]
        found = [
            self._offer(response) | {"hours_saved": saved._asdict(), "is_best": response == ranking.best}
            for response, saved, _ in good[:_MOST_OFFERED]
        ]
        return [*found, self._offer(edits.NOTHING) | {"hours_saved": None, "is_best": ranking.best is edits.NOTHING}]

    def _departure(self, trip: SimulatedTrip) -> int:
        assert self._room is not None
        return round(self._room._stage.planned[trip] + self._room._stage.scenario.start)

    def _run(self, trip: SimulatedTrip) -> Run:
        return self._runs[self._lines[trip.line]][self._departure(trip)]

    def _offer(self, response: edits.Response) -> Row:
        changes = [change for edit in response._edits for change in self._changes(edit)]
        if self._incident.kind == "breakdown":
            sent = [edit for edit in response._edits if isinstance(edit, edits.Extra) and edit.turn is None]
            taken_over = min((self._run(edit.goes_on_to).start for edit in sent if edit.goes_on_to), default=np.inf)
            broken = self._incident.run
            later = (
                run for runs in self._runs.values() for run in runs.values() if broken.start < run.start < taken_over
            )
            changes += [
                Change("withdraw", *name_of(run)) for run in later if run.plan.block == (broken.plan.block or "")
            ]
        return {
            "kind": response.kind,
            "orders": list(response.words),
            "standby_hours": round(response.standby_hours, 1),
            "standby": None if response._standby is None else self._stands[response._standby],
            "changes": [change._asdict() for change in changes],
        }

    def _changes(self, edit: edits.Edit) -> Iterator[Change]:
        assert self._room is not None
        match edit:
            case edits.Shift(trip, by, held_at):
                yield Change("shift", *name_of(self._run(trip)), amount=float(by))
                if held_at and by > 0:
                    yield Change("hold", *name_of(self._run(trip)), held_at, float(by))
            case edits.Express(trip, closes_at, reopens_at, _):
                yield Change("pass", *name_of(self._run(trip)), closes_at, reopens_at)
            case edits.Extra(trip, first_stop, time, turn, instead_of):
                line, origin = self._lines[trip.line], self._midnight + self._room._stage.scenario.start
                yield Change(
                    "add", line, round(origin + time - self._tracker.timetable.usual[line].due[first_stop]), first_stop
                )
                if turn is not None:
                    yield Change("end", *name_of(self._run(turn.trip)), turn.last_stop)
                if instead_of is not None:
                    yield Change("withdraw", *name_of(self._run(instead_of)))


def _lines_of_route(tracker: Tracker, run: Run) -> list[int]:
    """Those of its route, and any on which its vehicle goes on to run."""
    lines, own, trip = tracker.scenario.lines, {run.course.line}, tracker.timetable.in_block(run, 1)
    while trip is not None and trip.start < tracker.now + _TRIPS_UNTIL_S:
        own.add(trip.course.line)
        trip = tracker.timetable.in_block(trip, 1)
    routes = {lines[i].route_id for i in own} - {None}
    return [i for i, line in enumerate(lines) if i in own or line.route_id in routes]


def _legs_on(flow: Demand, lines: set[str]) -> Iterator[Demand]:
    """Of a journey that changes to or from another route, only the leg on this one is kept."""
    if flow.line in lines:
        alone = flow.replace(to_line=None, to_origin=None, to_destination=None, walk_s=None)
        yield flow if flow.to_line in (None, *lines) else alone
    elif flow.to_line in lines and flow.to_origin and flow.to_destination:
        yield Demand(line=flow.to_line, origin=flow.to_origin, destination=flow.to_destination, per_hour=flow.per_hour)
