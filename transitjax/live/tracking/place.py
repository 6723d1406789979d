"""Which line a vehicle is on, and where along it.

Progress along a line is one number, its `phase`: a bus is at stop k from 2k to 2k + 1, and on the link
after it from 2k + 1 to 2k + 2. Whole phases are therefore arrivals and departures in turn.
"""

import cmath
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from transitjax.live.feed.message import Report, TripRef
from transitjax.live.feed.plans import Course
from transitjax.live.feed.timetable import Timetable
from transitjax.scenario.earth import METRES_PER_DEGREE
from transitjax.scenario.schema.parts import Line

MOVING_MS = 2.5
"""A bus that goes faster is not serving a stop."""
_AT_STOP_M = 25.0
# Some feeds say STOPPED_AT of any bus within a block of the stop, moving or not.
_SAID_AT_STOP_M = 60.0
_OFF_LINE_M = 150.0
# A bus that names its stop is believed further out: layover bays and diversions are off the line.
_OFF_NAMED_STOP_M = 600.0
# Evidence is weighed in metres from the line. Two readings closer than `CLEAR_M` are a tie.
CLEAR_M = 40.0
_WRONG_WAY_M = 120.0
_WRONG_STOP_M = 200.0
_OTHER_LINE_M = 160.0
# Stops gained since the last report, and what each reading costs.
_PROGRESS_M = ([-2.5, -0.5, 2, 12], [240, 0, 0, 200])


class Unplaced(Exception):
    """The reason why a vehicle gets no advice."""


class Place(NamedTuple):
    line: int
    phase: float
    measured: bool = True
    """False where the feed gives the link, but not how far along it the bus is."""
    doubt: float = 0.0
    is_against: bool = False
    """Whether its bearing is against the line there."""


def next_stop(phase: float) -> int:
    """The stop that a bus is at, or else bound for."""
    return int(phase + 1) // 2


def offset_m(origin: tuple[float, float], lat: np.ndarray | float, lon: np.ndarray | float) -> np.ndarray:
    """Metres north and east of a point, as complex numbers, whose angle is then a compass bearing."""
    east = ((np.asarray(lon) - origin[1] + 180) % 360 - 180) * math.cos(math.radians(origin[0]))
    return METRES_PER_DEGREE * (np.asarray(lat) - origin[0] + 1j * east)


class Path:
    """A line as short straight sides: those of its shape, or else one from each stop to the next."""

    def __init__(self, index: int, line: Line, roads: dict[tuple[str, str], np.ndarray]) -> None:
        self.index, self.line = index, line
        self._by_id = defaultdict(list)
        for i, stop in enumerate(line.stops):
            for name in {stop.stop, stop.place}:
                self._by_id[name].append(i)
        self.lengths = np.array([stop.distance_m for stop in line.stops[:-1]], float)
        self._metres = np.repeat(np.cumsum([0, *self.lengths]), 2).tolist()
        places = np.array([(stop.lat, stop.lon) for stop in line.stops], float)
        self._origin = next(((lat, lon) for lat, lon in places.tolist() if math.isfinite(lat + lon)), (0.0, 0.0))
        self._stops = offset_m(self._origin, *places.T)
        self._mapped = np.isfinite(np.diff(self._stops))
        sides = [self._sides(k, roads.get((a.stop, b.stop))) for k, (a, b) in enumerate(itertools.pairwise(line.stops))]
        self._from, self._side, self._along, self._extent, self._bend = map(np.concatenate, zip(*sides, strict=True))
        self._link = np.repeat(np.arange(len(sides)), [len(each[0]) for each in sides])
        self._size = np.maximum(abs(self._side), 1e-3)

    def _sides(self, link: int, road: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Their starts and vectors, their places and extents in stops, and how far the road may be from each."""
        ends = self._stops[link : link + 2]
        points = ends if road is None else offset_m(self._origin, *road.T)
        # A stop that the user has moved is no longer on the feed's road.
        shaped = road is not None and bool(abs(points[[0, -1]] - ends).max() <= _OFF_NAMED_STOP_M / 2)
        points = points if shaped else ends
        sizes = np.fmax(abs(np.diff(points)), 1e-3)
        # A road that is longer than the straight line may bend this far from it.
        bend = np.maximum(np.sqrt(np.maximum(self.lengths[link] ** 2 - sizes**2, 0)) / 2, sizes / 5)
        extent = sizes / sizes.sum()
        return points[:-1], np.diff(points), link + np.cumsum(extent) - extent, extent, bend * (not shaped)

    def calls_at(self, stop: str) -> list[int]:
        return self._by_id.get(stop, [])

    def metres_at(self, phase: float) -> float:
        """From the first stop."""
        whole = min(int(phase), len(self._metres) - 2)
        return self._metres[whole] + (phase - whole) * (self._metres[whole + 1] - self._metres[whole])

    def metres_from(self, stop: int, position: tuple[float, float]) -> float:
        return float(abs(offset_m(self._origin, *position) - self._stops[stop]))

    def named_stop(self, stop: str, sequence: int | None, course: Course, near: float | None) -> int | None:
        """The id decides. Where the line calls twice or not at all, as at a reassigned bay, the number does."""
        numbered, calls = None if sequence is None else course.numbers.get(sequence), self.calls_at(stop)
        if not calls or numbered in calls:
            return numbered
        ahead = course.first if near is None else next_stop(near)
        return min(calls, key=lambda i: (i < ahead - 1, abs(i - ahead)))

    def place(self, report: Report, course: Course, last: float | None) -> Place:
        """`last` is the bus's phase at its previous report, if that was on this line and trip."""
        named = self.named_stop(report.stop, report.sequence, course, last)
        # A link whose stops have no coordinates cannot be told from open country.
        if report.position is not None and (self._mapped.all() or (self._mapped.any() and named is None)):
            try:
                return self._by_position(report, complex(offset_m(self._origin, *report.position)), course, named, last)
            except Unplaced:
                # Receivers without a fix report 0, 0.
                if named is None or report.position != (0, 0):
                    raise
        if named is not None:
            return self._by_stop(report, course, named)
        if report.stop or report.sequence is not None:
            raise Unplaced(f"stop {report.stop or f'number {report.sequence}'} is not on line {self.line.line}")
        if report.position is not None:
            raise Unplaced(f"it names no stop, and the stops of line {self.line.line} have no lat and lon")
        raise Unplaced("it reports neither a position nor a stop ahead")

    def kept_at(self, stop: int, metres: float, report: Report, place: Place) -> Place:
        """Positions are rough, and a bus waits where there is room. Unless the feed says that it has left."""
        near = place.phase > 2 * stop and self.metres_at(place.phase) - self.metres_at(2 * stop) <= metres
        left = report.position is None or (report.speed or 0) > MOVING_MS or stop + 1 in self.calls_at(report.stop)
        return place._replace(phase=2 * stop + 0.5) if near and not left else place

    def _by_stop(self, report: Report, course: Course, stop: int) -> Place:
        if report.status == "STOPPED_AT" or stop <= course.first:
            return Place(self.index, 2 * stop + 0.5)
        if report.status == "INCOMING_AT":
            return Place(self.index, 2 * stop - 0.05)
        return Place(self.index, 2 * stop - 0.5, measured=False)

    def _by_position(self, report: Report, at: complex, course: Course, named: int | None, last: float | None) -> Place:
        offsets, links, first = at - self._from, self._link, course.first
        shares = np.fmin(np.fmax((offsets * self._side.conj()).real / self._size**2, 0), 1)
        away, along = abs(offsets - shares * self._side), self._along + shares * self._extent
        doubt = np.where(away <= _OFF_LINE_M + self._bend, away, np.inf)
        against = np.zeros(len(doubt), bool)
        if report.bearing is not None:
            against = (self._side * cmath.rect(1, -math.radians(report.bearing))).real < -0.2 * self._size
            doubt += _WRONG_WAY_M * against
        if named is not None:
            doubt += _WRONG_STOP_M * ((links < named - 2) | (links > named))
        if report.stop and not self.calls_at(report.stop):
            doubt += _WRONG_STOP_M
        if last is not None:
            doubt += np.interp(along - (last - 1) / 2, *_PROGRESS_M)
        # A bus on layover is often parked, or still driving in, beside the first links of its next trip.
        from_terminal = abs(at - self._stops[first])
        if named == first and report.stop and from_terminal <= _OFF_NAMED_STOP_M:
            return Place(self.index, 2 * first + 0.5, doubt=float(min(doubt.min(), from_terminal)))
        # So is one at the terminal of a loop, unless it was seen coming round.
        is_loop = self.line.stops[first].stop == self.line.stops[course.last].stop
        if last is None and is_loop and from_terminal <= _SAID_AT_STOP_M and named != course.last:
            return Place(self.index, 2 * first + 0.5)
        # Of equal readings, as at the two ends of a loop, the earlier stands.
        side = int((doubt + 1e-3 * links).argmin())
        if not np.isfinite(doubt[side]):
            if named is not None and (away <= _OFF_NAMED_STOP_M + self._bend)[links == max(named - 1, 0)].any():
                return self._by_stop(report, course, named)._replace(doubt=float(np.nanmin(away)))
            raise Unplaced(f"it is {np.nanmin(away):,.0f} m off line {self.line.line}")
        link = int(links[side])
        phase = _phase(link, float(along[side] - link), float(self.lengths[link]), report, course, named)
        return Place(self.index, phase, doubt=float(doubt[side]), is_against=bool(against[side]))


def _phase(link: int, share: float, length: float, report: Report, course: Course, named: int | None) -> float:
    """On the link, or at one of its ends: close to a stop, the bus's speed and the feed's own word settle which."""
    said = report.status == "STOPPED_AT" and (report.speed or 0) <= MOVING_MS
    stop = named if said and named in (link, link + 1) else link + (share > 0.5)
    metres = (link + share - stop) * length
    if abs(metres) <= (_SAID_AT_STOP_M if said else _AT_STOP_M):
        if named == stop + 1 and not said:
            return 2 * stop + 1 + max(metres, 0) / length
        coming = (report.speed or 0) > MOVING_MS or (named == stop and not said)
        if metres >= 0 or not coming or stop == course.last:
            return 2 * stop + (0.9 if (report.speed or 0) > MOVING_MS else 0.5)
    return 2 * link + 1 + min(share, 0.999)


class Map:
    """Every line, and the ids by which a feed refers to it."""

    def __init__(self, timetable: Timetable) -> None:
        self._timetable = timetable
        roads = {(a, b): np.array(points) for a, b, points in (timetable.feed.roads if timetable.feed else ())}
        self.paths = [Path(i, line, roads) for i, line in enumerate(timetable.scenario.lines)]
        self._by_route: dict[str | None, list[Path]] = defaultdict(list)
        for path in self.paths:
            self._by_route[path.line.route_id].append(path)
        self._by_route = {path.line.line: [path] for path in self.paths} | self._by_route

    def lines(self, trip: TripRef, stop: str = "") -> list[int]:
        """Those that a trip may be on."""
        if plans := self._timetable.plans_of(trip):
            return sorted({plan.course.line for plan in plans})
        if trip.trip in self._timetable.strangers:
            raise Unplaced(f"trip {trip.trip} runs on none of the scenario's lines; import a day and hour that has it")
        if trip.route:
            if trip.route not in self._by_route:
                raise Unplaced(f"route {trip.route} is not in the scenario")
            paths = self._by_route[trip.route]
            paths = [path for path in paths if not trip.direction or path.line.direction_id in (None, trip.direction)]
            if not paths:
                raise Unplaced(f"direction {trip.direction} of route {trip.route} is not in the scenario")
            return [path.index for path in paths]
        # Where the scenario lists its trips, an unknown one may be another route's, calling at a shared stop.
        if stop and not (trip.trip and self._timetable.by_id):
            if not (paths := [path for path in self.paths if path.calls_at(stop)]):
                raise Unplaced(f"it names no route, and stop {stop} is not in the scenario")
            return [path.index for path in paths]
        if trip.trip:
            raise Unplaced(f"trip {trip.trip} is not in the scenario, and it names no route")
        raise Unplaced("it names no trip or route, so it may be out of service")

    def place(self, report: Report, courses: Sequence[Course], last: Place | None, settled: bool) -> Place:
        """`last` is where the bus was on this trip, and `settled` that no report since has contradicted it."""
        places, reasons = [], []
        # Of several lines, one that calls at the named stop comes before one that only has its number.
        calling = [course for course in courses if self.paths[course.line].calls_at(report.stop)]
        if calling and report.position is None:
            courses = calling
        for course in courses:
            known = last is not None and last.line == course.line
            try:
                place = self.paths[course.line].place(report, course, last.phase if last and known else None)
            except Unplaced as reason:
                remedy = "; this trip has stops that the line lacks, so import an hour that has it" * course.leaves_line
                reasons.append(Unplaced(f"{reason}{remedy}"))
                continue
            # A bus stays on its line while that fits, and one at a terminal is taken to be starting.
            ended = place.phase >= 2 * course.last and not known
            phase = min(max(place.phase, 2 * course.first + 0.5), 2 * course.last + 0.5)
            places.append(
                place._replace(phase=phase, doubt=place.doubt + _OTHER_LINE_M * (ended - (known and settled)))
            )
        if not places:
            raise reasons[0]
        least = min(place.doubt for place in places)
        tied = {place: self.paths[place.line].line for place in places if place.doubt < least + CLEAR_M}
        # Branches of one route and direction run alike where they overlap, so the busiest stands for them.
        if len({(line.route_id, line.direction_id) if line.direction_id else line.line for line in tied.values()}) > 1:
            names = " or ".join(line.line for line in tied.values())
            raise Unplaced(f"it could be on line {names}; that will show when it moves on")
        return min(tied, key=lambda place: tied[place].headway_s)
