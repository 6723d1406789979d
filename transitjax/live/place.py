"""Which line a vehicle is on, and where along it.

Progress along a line is one number, its `phase`: a bus is at stop k from 2k to 2k + 1, and on the link
after it from 2k + 1 to 2k + 2. Whole phases are therefore arrivals and departures in turn.
"""

import cmath
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from transitjax.live.message import Report
from transitjax.scenario.description import Scenario
from transitjax.scenario.parts import Line

METRES_PER_DEGREE = 111_195.0
_AT_STOP_M = 25.0
# Some feeds say STOPPED_AT of any bus within a block of the stop, moving or not.
_SAID_AT_STOP_M = 60.0
_OFF_LINE_M = 150.0
# A bus that names its stop is believed further out: layover bays and diversions are off the line.
_OFF_NAMED_STOP_M = 600.0
# Evidence is weighed in metres from the line. Two readings closer than `_CLEAR_M` are a tie.
_CLEAR_M = 40.0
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


def next_stop(phase: float) -> int:
    """The stop that a bus is at, or else bound for."""
    return int(phase + 1) // 2


def offset_m(origin: tuple[float, float], lat: np.ndarray | float, lon: np.ndarray | float) -> np.ndarray:
    """Metres north and east of a point, as complex numbers, whose angle is then a compass bearing."""
    east = ((np.asarray(lon) - origin[1] + 180) % 360 - 180) * math.cos(math.radians(origin[0]))
    return METRES_PER_DEGREE * (np.asarray(lat) - origin[0] + 1j * east)


class Path:
    """A line as straight links between its stops."""

    def __init__(self, index: int, line: Line) -> None:
        self.index, self.line = index, line
        self._by_id = defaultdict(list)
        for i, stop in enumerate(line.stops):
            self._by_id[stop.stop].append(i)
        numbers = [stop.stop_sequence for stop in line.stops]
        self._numbers = [i + 1 if number is None else number for i, number in enumerate(numbers)]
        self._lat, self._lon = np.array([(stop.lat, stop.lon) for stop in line.stops], float).T
        self.lengths = np.array([stop.distance_m for stop in line.stops[:-1]], float)
        self.metres = np.repeat(np.cumsum([0, *self.lengths]), 2)
        """From the first stop, at each whole phase."""
        self._mapped = np.isfinite(np.diff(self._lat + self._lon))

    def named_stop(self, stop: str, sequence: int | None, near: float | None) -> int | None:
        """The id decides. Where a line calls twice, the sequence number does, or else the bus's last phase."""
        numbered = self._numbers.index(sequence) if sequence in self._numbers else None
        if not stop:
            return numbered
        calls = self._by_id.get(stop, [])
        if numbered in calls:
            return numbered
        if near is None:
            return min(calls, key=lambda i: abs(self._numbers[i] - (sequence or 0)), default=None)
        return min(calls, key=lambda i: (i < next_stop(near) - 1, abs(i - next_stop(near))), default=None)

    def place(self, report: Report, last: float | None) -> Place:
        """`last` is the bus's phase at its previous report, if that was on this line and trip."""
        named = self.named_stop(report.stop, report.sequence, last)
        # A link whose stops have no coordinates cannot be told from open country.
        if report.position is not None and (self._mapped.all() or (self._mapped.any() and named is None)):
            try:
                return self._by_position(report, offset_m(report.position, self._lat, self._lon), named, last)
            except Unplaced:
                # Receivers without a fix report 0, 0.
                if named is None or report.position != (0, 0):
                    raise
        if named is not None:
            return self._by_stop(report, named)
        if report.stop or report.sequence is not None:
            raise Unplaced(f"stop {report.stop or f'number {report.sequence}'} is not on line {self.line.line}")
        if report.position is not None:
            raise Unplaced(f"it names no stop, and the stops of line {self.line.line} have no lat and lon")
        raise Unplaced("it reports neither a position nor a stop ahead")

    def _by_stop(self, report: Report, stop: int) -> Place:
        if report.status == "STOPPED_AT" or stop == 0:
            return Place(self.index, 2 * stop + 0.5)
        if report.status == "INCOMING_AT":
            return Place(self.index, 2 * stop - 0.05)
        return Place(self.index, 2 * stop - 0.5, measured=False)

    def _by_position(self, report: Report, stops: np.ndarray, named: int | None, last: float | None) -> Place:
        links, numbers = stops[1:] - stops[:-1], np.arange(len(stops) - 1)
        chords = np.maximum(abs(links), 1e-3)
        shares = np.fmin(np.fmax((-stops[:-1] * links.conj()).real / chords**2, 0), 1)
        away = abs(stops[:-1] + shares * links)
        # A road that is longer than the straight line may bend this far from it.
        bend = np.maximum(np.sqrt(np.maximum(self.lengths**2 - chords**2, 0)) / 2, chords / 5)
        doubt = np.where(away <= _OFF_LINE_M + bend, away, np.inf)
        if report.bearing is not None:
            doubt += _WRONG_WAY_M * ((links * cmath.rect(1, -math.radians(report.bearing))).real < -0.2 * chords)
        if named is not None:
            doubt += _WRONG_STOP_M * ((numbers < named - 2) | (numbers > named))
        elif report.stop:
            doubt += _WRONG_STOP_M
        if last is not None:
            ahead = numbers + shares - (last - 1) / 2
            doubt += np.interp(ahead, *_PROGRESS_M)
        # A bus on layover is often parked, or still driving in, beside the first links of its next trip.
        if named == 0 and report.stop and abs(stops[0]) <= _OFF_NAMED_STOP_M:
            return Place(self.index, 0.5, doubt=float(min(doubt.min(), abs(stops[0]))))
        # So is one at the terminal of a loop, unless it was seen coming round.
        if last is None and self.line.stops[0].stop == self.line.stops[-1].stop and abs(stops[0]) <= _AT_STOP_M:
            return Place(self.index, 0.5)
        # Of equal readings, as at the two ends of a loop, the earlier stands.
        link = int((doubt + 1e-3 * numbers).argmin())
        if not np.isfinite(doubt[link]):
            if named is not None and away[max(named - 1, 0)] <= _OFF_NAMED_STOP_M + bend[max(named - 1, 0)]:
                return self._by_stop(report, named)._replace(doubt=float(np.nanmin(away)))
            raise Unplaced(f"it is {np.nanmin(away):,.0f} m off line {self.line.line}")
        phase = _phase(link, float(shares[link]), float(chords[link]), report.status, named)
        return Place(self.index, phase, doubt=float(doubt[link]))


def _phase(link: int, share: float, chord: float, status: str, named: int | None) -> float:
    """On the link, or at one of its ends: close to a stop, the feed's own word settles which."""
    nearest = link + (share > 0.5)
    metres = (link + share - nearest) * chord
    if status == "STOPPED_AT":
        stop = named if named in (link, link + 1) else nearest
        if abs(link + share - stop) * chord <= _SAID_AT_STOP_M:
            return 2 * stop + 0.5
    elif abs(metres) <= _AT_STOP_M:
        if named == nearest + 1:
            return 2 * nearest + 1 + max(metres, 0) / chord
        if named != nearest or metres >= 0 or nearest == 0:
            return 2 * nearest + 0.5
    return 2 * link + 1 + min(share, 0.999)


class Map:
    """Every line, and the ids by which a feed refers to it."""

    def __init__(self, scenario: Scenario) -> None:
        self.paths = [Path(i, line) for i, line in enumerate(scenario.lines)]
        self._by_trip = {trip.trip: path for path in self.paths for trip in path.line.trips if trip.trip}
        self._by_route: dict[str | None, list[Path]] = defaultdict(list)
        for path in self.paths:
            self._by_route[path.line.route_id].append(path)
        self._by_route = {path.line.line: [path] for path in self.paths} | self._by_route

    def candidates(self, report: Report) -> list[Path]:
        trip = report.trip
        if trip.trip in self._by_trip:
            return [self._by_trip[trip.trip]]
        if trip.route:
            if trip.route not in self._by_route:
                raise Unplaced(f"route {trip.route} is not in the scenario")
            paths = self._by_route[trip.route]
            paths = [path for path in paths if not trip.direction or path.line.direction_id in (None, trip.direction)]
            if not paths:
                raise Unplaced(f"direction {trip.direction} of route {trip.route} is not in the scenario")
            return paths
        # Where the scenario lists its trips, an unknown one may be another route's, calling at a shared stop.
        if report.stop and not (trip.trip and self._by_trip):
            paths = [path for path in self.paths if path.named_stop(report.stop, None, None) is not None]
            if not paths:
                raise Unplaced(f"it names no route, and stop {report.stop} is not in the scenario")
            return paths
        if trip.trip:
            raise Unplaced(f"trip {trip.trip} is not in the scenario, and it names no route")
        raise Unplaced("it names no trip or route, so it may be out of service")

    def place(self, report: Report, last: Place | None, settled: bool) -> Place:
        """`last` is where the bus was on this trip, and `settled` that no report since has contradicted it."""
        places, reasons = [], []
        for path in self.candidates(report):
            known = last is not None and last.line == path.index
            try:
                place = path.place(report, last.phase if last and known else None)
            except Unplaced as reason:
                reasons.append(reason)
                continue
            # A bus stays on its line while that fits, and one at a terminal is taken to be starting.
            ended = next_stop(place.phase) == len(path.lengths) and place.phase % 2 < 1 and not known
            places.append(place._replace(doubt=place.doubt + _OTHER_LINE_M * (ended - (known and settled))))
        if not places:
            raise reasons[0]
        least = min(place.doubt for place in places)
        tied = {place: self.paths[place.line].line for place in places if place.doubt < least + _CLEAR_M}
        # Branches of one route and direction run alike where they overlap, so the busiest stands for them.
        if len({(line.route_id, line.direction_id) if line.direction_id else line.line for line in tied.values()}) > 1:
            names = " or ".join(line.line for line in tied.values())
            raise Unplaced(f"it could be on line {names}; that will show when it moves on")
        return min(tied, key=lambda place: tied[place].headway_s)
