"""A street with two routes that share a trunk, in both directions: its signals, stops, timetable and blocks."""

import datetime
import itertools
import math
import subprocess
from pathlib import Path
from typing import NamedTuple

from benchmarks.sumo.corridor import QUIET, write_xml
from transitjax.scenario.earth import METRES_PER_DEGREE

BLOCK_M, TRUNK, BRANCH = 600, 7, 3
HEADWAY_S, MIN_LAYOVER_S, LEAST_PLANNED_LAYOVER_S, TIMEPOINT_EVERY = 480, 120, 300, 4
# Seconds after midnight. Trips start between the first and the last, and those between the middle two are measured.
BEGINS, OPENS, CLOSES, LAST_START = (round(3600 * hours) for hours in (6, 7, 8.5, 9.1))
_ORIGIN = 47.0, 8.0
_STOP_LENGTH_M = 40

NODES = {f"t{i}": (BLOCK_M * i, 0) for i in range(TRUNK + 1)}
NODES |= {f"A{i}": (BLOCK_M * (TRUNK + i), 0) for i in range(1, BRANCH + 1)}
NODES |= {f"B{i}": (BLOCK_M * TRUNK, BLOCK_M * i) for i in range(1, BRANCH + 1)}


class Stop(NamedTuple):
    name: str
    edge: str
    metres: float
    """Along its edge."""
    place: tuple[float, float]


class Line(NamedTuple):
    route: str
    direction: int
    edges: tuple[str, ...]
    stops: tuple[Stop, ...]

    @property
    def name(self) -> str:
        return f"{self.route}{self.direction}"


class Trip(NamedTuple):
    name: str
    line: Line
    block: str
    due: tuple[float, ...]
    """The published departure from each stop, and the arrival at the last."""

    @property
    def is_measured(self) -> bool:
        return OPENS <= self.due[0] < CLOSES


def _stops_on(start: str, end: str) -> list[Stop]:
    """One or two, at places that differ from block to block."""
    (x, y), (to_x, to_y), kind = NODES[start], NODES[end], (int(start[1]) + (start > end)) % 3
    return [
        Stop(
            f"{start}{end}_{metres}",
            f"{start}{end}",
            metres,
            (x + (to_x - x) * metres / BLOCK_M, y + (to_y - y) * metres / BLOCK_M),
        )
        for metres in ((110, 470), (290,), (150, 440))[kind]
    ]


def _line(route: str, direction: int) -> Line:
    nodes = [f"t{i}" for i in range(TRUNK + 1)] + [f"{route}{i}" for i in range(1, BRANCH + 1)]
    pairs = list(itertools.pairwise(nodes[:: -1 if direction else 1]))
    stops = tuple(stop for pair in pairs for stop in _stops_on(*pair))
    return Line(route, direction, tuple(start + end for start, end in pairs), stops)


LINES = [_line(route, direction) for route in "AB" for direction in (0, 1)]
STOPS = {stop.name: stop for line in LINES for stop in line.stops}


def is_timepoint(line: Line, stop: int) -> bool:
    """They are counted from the trunk's end, so that both routes have the same on the trunk."""
    from_end = len(line.stops) - 1 - stop if line.direction else stop
    return stop == 0 or (from_end % TIMEPOINT_EVERY == 0 and 1 < stop < len(line.stops) - 2)


def lat_lon(x: float, y: float) -> tuple[float, float]:
    return _ORIGIN[0] + y / METRES_PER_DEGREE, _ORIGIN[1] + x / METRES_PER_DEGREE / math.cos(math.radians(_ORIGIN[0]))


def date_of(day: int) -> datetime.datetime:
    """Weekdays only."""
    return datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(days=day // 5 * 7 + day % 5)


def build(folder: Path) -> None:
    """Write the street and its stops. The signals' cycles differ, so that no green wave favours one headway."""
    ends = {"t0", f"A{BRANCH}", f"B{BRANCH}"}
    nodes = [
        f'<node id="{name}" x="{x}" y="{y}" type="{"priority" if name in ends else "traffic_light"}"/>'
        for name, (x, y) in NODES.items()
    ]
    edges = {edge for line in LINES for edge in line.edges}
    edges_xml = [
        f'<edge id="{edge}" from="{edge[:2]}" to="{edge[2:]}" numLanes="2" speed="13.9"/>' for edge in sorted(edges)
    ]
    files = write_xml(folder / "nodes.xml", "nodes", nodes), write_xml(folder / "edges.xml", "edges", edges_xml)
    options = ["--no-turnarounds", "--offset.disable-normalization", "-o", folder / "net.xml"]
    subprocess.run(["netconvert", "-n", files[0], "-e", files[1], *options], check=True, **QUIET)
    phases = '<phase duration="47" state="GGGG"/><phase duration="3" state="yyyy"/><phase duration="{}" state="rrrr"/>'
    signals = [
        f'<tlLogic id="{name}" type="static" programID="own" offset="{37 * i}">'
        f"{phases.format(27 + 7 * i % 17)}</tlLogic>"
        for i, name in enumerate(NODES)
        # Where the routes part, SUMO's own program has the turns.
        if name not in {*ends, f"t{TRUNK}"}
    ]
    stops = [
        f'<busStop id="{stop.name}" lane="{stop.edge}_0" startPos="{stop.metres - _STOP_LENGTH_M}" '
        f'endPos="{stop.metres}" personCapacity="500"/>'
        for stop in STOPS.values()
    ]
    write_xml(folder / "street.xml", "additional", [*signals, *stops])


def timetable(usual: dict[str, list[float]]) -> list[Trip]:
    """From each line's usual seconds to each stop. The routes take turns on the trunk, in both directions."""
    join = {
        line.name: usual[line.name][next(i for i, stop in enumerate(line.stops) if stop.edge[0] == "t")]
        for line in LINES
    }
    trips = []
    for number, route in enumerate("AB"):
        out, back = (line for line in LINES if line.route == route)
        starts = [
            (start, line)
            for line, first in ((out, 0), (back, round(600 - join[back.name])))
            for start in range(BEGINS + (first + number * HEADWAY_S // 2) % HEADWAY_S, LAST_START, HEADWAY_S)
        ]
        waiting: dict[str, list[tuple[float, str]]] = {out.name: [], back.name: []}
        for start, line in sorted(starts):
            is_free = waiting[line.name] and waiting[line.name][0][0] + LEAST_PLANNED_LAYOVER_S <= start
            block = waiting[line.name].pop(0)[1] if is_free else f"{route}-{start}-{line.direction}"
            trips.append(
                Trip(f"{line.name}-{start}", line, block, tuple(round(start + each) for each in usual[line.name]))
            )
            waiting[(back if line is out else out).name].append((trips[-1].due[-1], block))
    return sorted(trips, key=lambda trip: trip.due[0])
