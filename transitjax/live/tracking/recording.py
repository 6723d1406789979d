"""The stop visits that the tracker infers, appended to TIDES tables that `calibrate` reads.

Each message's rows go to the disk in one write, and nothing is kept but each vehicle's last visit.
"""

import csv
import datetime as dt
import errno
import io
import math
import os
import re
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from transitjax.errors import InputError
from transitjax.files.output import FORMULA_START, check_target
from transitjax.files.settings import read_settings, take_format
from transitjax.live.feed.timetable import zone_of
from transitjax.live.tracking.track import LONGEST_GAP_S, Track
from transitjax.live.tracking.tracker import StopVisit
from transitjax.scenario.schema.description import Scenario

FORMAT = 1
_COLUMNS = {
    "stops": "stop_id stop_name stop_lat stop_lon",
    "trips_performed": "service_date trip_id_performed vehicle_id trip_id_scheduled route_id direction_id pattern_id "
    "block_id schedule_trip_start schedule_relationship",
    "stop_visits": "service_date trip_id_performed trip_stop_sequence scheduled_stop_sequence pattern_id vehicle_id "
    "stop_id timepoint schedule_departure_time actual_arrival_time actual_departure_time distance "
    "schedule_relationship",
}
_SAME_VISIT_S, _LONGEST_GAP_S = 120, 1800
_TAIL_BYTES = 2**24


class _Last(NamedTuple):
    """A vehicle's latest row."""

    day: str
    trip: str
    visits: int
    sequence: int
    line: str
    arrival: float


class Recorder:
    """It carries on a recording that is in the folder already, and the trips that were under way in it."""

    def __init__(self, folder: Path, scenario: Scenario) -> None:
        self._folder, self._lines, self._zone = folder, scenario.lines, zone_of(scenario)
        self._last: dict[str, _Last] = {}
        about = folder / "recording.toml"
        if about.is_file():
            take_format(read_settings(about), about, FORMAT)
        elif folder.is_dir() and any(folder.iterdir()):
            raise InputError(f"{folder} holds files that are no recording; give --record a new folder")
        check_target(folder, folder=True, overwrite=True)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not about.is_file():
                about.write_text(f"format = {FORMAT}\n")
            tails = {table: self._open(table) for table in _COLUMNS}
            known = {row["stop_id"] for row in tails["stops"]}
            stops = {stop.stop: stop for line in scenario.lines for stop in line.stops if stop.stop not in known}
            self._append("stops", [(stop.stop, stop.name, stop.lat, stop.lon) for stop in stops.values()])
            for row in tails["stop_visits"]:
                numbers = int(row["trip_stop_sequence"]), int(row["scheduled_stop_sequence"])
                arrival = dt.datetime.fromisoformat(row["actual_arrival_time"]).timestamp()
                last = _Last(row["service_date"], row["trip_id_performed"], *numbers, row["pattern_id"], arrival)
                self._last[row["vehicle_id"]] = last
        except OSError as error:
            raise InputError(f"{folder} cannot be written ({error.strerror}); choose another folder") from None
        except (ValueError, KeyError, csv.Error):
            raise InputError(f"the tables in {folder} have been changed; give --record a new folder") from None

    def _open(self, table: str) -> list[dict[str, str]]:
        """Its last rows. One that a power cut has left unfinished is taken off."""
        columns = _COLUMNS[table].split()
        header = f"{','.join(columns)}\n".encode()
        with (self._folder / f"{table}.csv").open("a+b") as file:
            size = file.tell()
            file.seek(0)
            if not header.startswith(file.read(len(header))):
                raise ValueError(table)
            start = file.seek(max(size - _TAIL_BYTES, 0))
            *lines, unfinished = file.read().split(b"\n")
            file.truncate(size - len(unfinished))
            if not lines and not start:
                file.write(header)
        rows = csv.reader(line.decode() for line in lines[1:])
        return [
            dict(zip(columns, (re.sub(f"^'({FORMULA_START})", r"\1", cell) for cell in row), strict=True))
            for row in rows
        ]

    def _append(self, table: str, rows: Sequence[tuple[object, ...]]) -> None:
        if not rows:
            return
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
        data = text.getvalue().encode()
        with (self._folder / f"{table}.csv").open("ab", buffering=0) as file:
            size = file.tell()
            if file.write(data) < len(data):
                file.truncate(size)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            os.fsync(file.fileno())

    def write(self, visits: list[StopVisit]) -> None:
        """Raises `OSError` if the disk refuses."""
        trips, rows, latest = [], [], dict(self._last)
        for track, stop, arrival, departure, is_skipped in visits:
            run, line, vehicle = track.run, self._lines[track.line], _cell(track.report.vehicle, guard=False)[:90]
            sequence = next((number for number, own in run.course.numbers.items() if own == stop), None)
            if sequence is None or stop in run.course.passed:
                continue
            last = latest.get(vehicle)
            since = round(arrival) - last.arrival if last else math.inf
            goes_on = last and last.line == line.line and sequence > last.sequence
            # A service that is started again may be shown some visits again.
            if since < 0 or (last and last.line == line.line and not goes_on and since < _SAME_VISIT_S):
                continue
            if not (last and goes_on and since < _LONGEST_GAP_S):
                last = _Last(str(run.day), f"{vehicle[:40]}-{uuid.uuid4().hex[:8]}", 0, 0, line.line, arrival)
                trips.append((last.day, last.trip, vehicle, *self._about(track)))
            latest[vehicle] = last = last._replace(visits=last.visits + 1, sequence=sequence, arrival=round(arrival))
            here = line.stops[stop]
            due = self._time(run.due(stop)) if track.timetabled and not run.extra else None
            times = due, self._time(arrival), self._time(arrival if is_skipped else departure)
            # In TIDES, `distance` is what the vehicle was observed to travel, and reports are too few for that.
            status = None, "Skipped" if is_skipped else "Scheduled"
            rows.append((*last[:5], vehicle, here.stop, str(here.timepoint).lower(), *times, *status))
        # A visit is never without its trip.
        self._append("trips_performed", trips)
        self._append("stop_visits", rows)
        recent = max((visit.arrival for visit in visits), default=0) - _LONGEST_GAP_S
        self._last = {vehicle: last for vehicle, last in latest.items() if last.arrival > recent}

    def _about(self, track: Track) -> tuple[object, ...]:
        run, line = track.run, self._lines[track.line]
        named = (
            run.plan.trip * (track.timetabled and not run.extra),
            line.route_id or line.line,
            line.direction_id,
            line.line,
        )
        if track.timetabled and not run.extra:
            return *named, run.plan.block, self._time(run.start), "Scheduled"
        return *named, None, None, ("Duplicated" if track.report.trip.is_copy else "Added") if run.extra else None

    def _time(self, time: float) -> str:
        return dt.datetime.fromtimestamp(round(time), self._zone).isoformat()


def _cell(value: object, guard: bool = True) -> str:
    """Text stays on one line, and stays text in a spreadsheet."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = re.sub(r"[\x00-\x1f]", " ", value)
    return re.sub(f"^({FORMULA_START})", r"'\1", text) if guard else text


def unseen_in_words(count: int) -> str | None:
    if not count:
        return None
    return (
        f"{count:,} stop visits were not recorded, because they fell between reports over {LONGEST_GAP_S} s apart; "
        "have vehicles report more often"
    )
