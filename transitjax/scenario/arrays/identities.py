"""The names by which trips, stops and vehicles are known to the random draws, so that an edit keeps the days paired.

No name depends on another line, on the window, or on a row's place in a file of many.
"""

import collections
import hashlib

import numpy as np

from transitjax.scenario.arrays.trips import listed_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line


def key_of(*name: object) -> int:
    """A number below 2**24, which a table holds exactly."""
    return int.from_bytes(hashlib.blake2s(repr(name).encode(), digest_size=3).digest())


def _keys(line: Line, names: list[str]) -> list[int]:
    """A name that comes again, as a loop's first stop does, is told apart by how often it has come."""
    seen: collections.Counter[str] = collections.Counter()
    keys = []
    for name in names:
        keys.append(key_of(line.line, name, seen[name]))
        seen[name] += 1
    return keys


def stop_keys(line: Line) -> list[int]:
    return _keys(line, [f"stop {stop.stop}" for stop in line.stops])


def trip_keys(scenario: Scenario, line: Line, starts: np.ndarray) -> list[int]:
    """A trip is known by its id. Without one of its own, it is known by its place in the line's timetable."""
    uses = collections.Counter(trip.trip for trip in line.trips)
    ids = [None if place is None else line.trips[place].trip for place in listed_trips(scenario, line, starts)]
    places = _places(scenario, line, starts)
    return _keys(line, [f"id {name}" if name and uses[name] == 1 else at for name, at in zip(ids, places, strict=True)])


def _places(scenario: Scenario, line: Line, starts: np.ndarray) -> list[str]:
    """Places are measured from the line's own trips, so they stay when all of those move together.

    An even timetable counts headways from about `offset_s`, and so gives the same places whether or not it is listed.
    """
    headway, origin = line.headway_s, line.offset_s
    if line.trips:
        listed = np.array([trip.departure - scenario.start for trip in line.trips])
        phases, counts = np.unique(np.round((listed - origin + headway / 4) % headway, 1), return_counts=True)
        if 2 * counts.max() <= len(listed):
            return [f"{start - listed[0]:z.0f} s" for start in starts.tolist()]
        origin += phases[counts.argmax()] - headway / 4
    return [f"{(start - origin) / headway:z.2f} headways" for start in starts.tolist()]
