"""A corridor with stops, signals and traffic, and one morning on it. It needs SUMO's programs on the path."""

import dataclasses
import datetime
import itertools
import random
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

SIGNALS, BLOCK_M, CARS_PER_HOUR = 10, 600, 900
STOP_PLACES_M = (60, 420, 900, 1320, 1650, 2150, 2600, 2880, 3400, 3850, 4380, 4700, 5200, 5700, 6500)
STOPS = tuple(f"s{number}" for number in range(1, len(STOP_PLACES_M) + 1))
PAIR_PER_HOUR, DISPATCH_SD_S, CAPACITY = 5, 45, 120
# Seconds after midnight. SUMO's clock starts at the first, and buses and passengers set out until the last.
BEGINS, OPENS, CLOSES, LAST_START = (round(3600 * hours) for hours in (6.25, 7, 8.5, 8.9))


@dataclasses.dataclass(frozen=True)
class Service:
    passenger_s: float = 2.5
    """To board, and to alight."""
    headway_s: float = 360
    closed: tuple[str, ...] = ()


class Morning(NamedTuple):
    visits: list[dict[str, Any]]
    """With the column names of TIDES."""
    trip_s: float
    waiting_s: float
    """Until the bus leaves. Both are means for the trips that are due to start in the window."""


def write_xml(path: Path, root: str, elements: list[str]) -> Path:
    path.write_text("\n".join([f"<{root}>", *elements, f"</{root}>"]))
    return path


def build(folder: Path) -> None:
    """Write the street and its stops."""
    nodes = [f'<node id="n{i}" x="{BLOCK_M * i}" y="0"/>' for i in (0, SIGNALS + 1)]
    nodes += [f'<node id="n{i}" x="{BLOCK_M * i}" y="0" type="traffic_light"/>' for i in range(1, SIGNALS + 1)]
    edges = [f'<edge id="e{i}" from="n{i}" to="n{i + 1}" numLanes="2" speed="13.9"/>' for i in range(SIGNALS + 1)]
    phases = '<phase duration="47" state="GG"/><phase duration="3" state="yy"/><phase duration="{}" state="rr"/>'
    # The cycles differ, so that no green wave favours one speed or one headway.
    signals = [
        f'<tlLogic id="n{i}" type="static" programID="own" offset="{37 * i}">{phases.format(27 + 7 * i % 17)}</tlLogic>'
        for i in range(1, SIGNALS + 1)
    ]
    stops = [
        f'<busStop id="{stop}" lane="e{place // BLOCK_M}_0" startPos="{place % BLOCK_M - 45}" '
        f'endPos="{place % BLOCK_M}" personCapacity="500"/>'
        for stop, place in zip(STOPS, STOP_PLACES_M, strict=True)
    ]
    files = write_xml(folder / "nodes.xml", "nodes", nodes), write_xml(folder / "edges.xml", "edges", edges)
    subprocess.run(["netconvert", "-n", files[0], "-e", files[1], "-o", folder / "net.xml"], check=True, **QUIET)
    write_xml(folder / "street.xml", "additional", [*signals, *stops])


QUIET: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def _ride(origin: int, destination: int, service: Service) -> tuple[int, int]:
    """The open stops between which a passenger rides, with the least walking."""
    open_stops = [i for i, stop in enumerate(STOPS) if stop not in service.closed]

    def walk(ride: tuple[int, int]) -> float:
        return sum(abs(STOP_PLACES_M[a] - STOP_PLACES_M[b]) for a, b in zip(ride, (origin, destination), strict=True))

    return min(itertools.combinations(open_stops, 2), key=walk)


def _traffic(service: Service, day: int) -> tuple[list[str], dict[str, float], dict[str, tuple[float, str]]]:
    """The routes file's elements; each bus's planned start; and when and where each passenger comes."""
    dispatch, people, timed = random.Random(f"buses {day}"), random.Random(f"people {day}"), []
    calls = "".join(f'<stop busStop="{stop}" duration="1"/>' for stop in STOPS if stop not in service.closed)
    trips = range(-int((OPENS - BEGINS - 200) // service.headway_s), int((LAST_START - OPENS) // service.headway_s))
    planned = {f"bus{trip}": OPENS + trip * service.headway_s for trip in trips}
    for bus, time in planned.items():
        start = time - BEGINS + dispatch.gauss(0, DISPATCH_SD_S)
        timed.append(
            (start, f'<vehicle id="{bus}" type="bus" route="all" line="A" depart="{start:.1f}">{calls}</vehicle>')
        )
    comers = {}
    for origin, destination in itertools.combinations(range(len(STOPS)), 2):
        on, off = _ride(origin, destination, service)
        # Passengers begin to come about a headway before the first bus, and stop well before the last.
        time = 0.17 * STOP_PLACES_M[origin]
        while (time := time + people.expovariate(PAIR_PER_HOUR / 3600)) < CLOSES - BEGINS + 600 + STOP_PLACES_M[
            origin
        ] / 5:
            comers[name := f"p{len(comers)}"] = time, STOPS[on]
            ride = f'<ride from="e{STOP_PLACES_M[on] // BLOCK_M}" busStop="{STOPS[off]}" lines="A"/>'
            place = STOP_PLACES_M[on] % BLOCK_M - 8
            timed.append((time, f'<person id="{name}" depart="{time:.1f}" departPos="{place}">{ride}</person>'))
    fixed = [
        f'<vType id="bus" vClass="bus" personCapacity="{CAPACITY}" boardingDuration="{service.passenger_s}"/>',
        f'<route id="all" edges="{" ".join(f"e{i}" for i in range(SIGNALS + 1))}"/>',
        f'<flow id="car" route="all" begin="0" end="{LAST_START - BEGINS + 1200}" departLane="best" '
        f'departSpeed="max" period="exp({CARS_PER_HOUR / 3600})"/>',
    ]
    return fixed + [element for _, element in sorted(timed)], planned, comers


def morning(street: Path, service: Service, day: int) -> Morning:
    elements, planned, comers = _traffic(service, day)
    with tempfile.TemporaryDirectory() as scratch:
        routes, stops, trips = (
            write_xml(Path(scratch, "routes.xml"), "routes", elements),
            f"{scratch}/s",
            f"{scratch}/t",
        )
        options = ["-n", street / "net.xml", "-a", street / "street.xml", "-r", routes, "--seed", str(day)]
        outputs = ["--stop-output", stops, "--tripinfo-output", trips, "--end", str(LAST_START - BEGINS + 2700)]
        subprocess.run(["sumo", *options, *outputs, "--no-step-log"], check=True, **QUIET)
        calls = {
            (each.attrib["id"], each.attrib["busStop"]): each.attrib for each in ElementTree.parse(stops).getroot()
        }
        rides = {each.attrib["id"]: each[0].attrib["vehicle"] for each in ElementTree.parse(trips).iter("personinfo")}

    measured = {bus for bus, time in planned.items() if OPENS <= time < CLOSES}
    lasted = [float(calls[bus, STOPS[-1]]["started"]) - float(calls[bus, STOPS[0]]["started"]) for bus in measured]
    waits = [
        float(calls[bus, comers[who][1]]["ended"]) - comers[who][0] for who, bus in rides.items() if bus in measured
    ]
    midnight = datetime.datetime(2024, 1, 1) + datetime.timedelta(days=day // 5 * 7 + day % 5)

    def clock(seconds: float) -> datetime.datetime:
        return midnight + datetime.timedelta(seconds=seconds)

    visits = [
        {
            "service_date": midnight.date(),
            "route_id": "A",
            "trip_id_performed": bus,
            "vehicle_id": bus,
            "trip_stop_sequence": STOPS.index(stop) + 1,
            "stop_id": stop,
            "distance": STOP_PLACES_M[STOPS.index(stop)] - STOP_PLACES_M[max(STOPS.index(stop) - 1, 0)],
            "actual_arrival_time": clock(BEGINS + float(call["started"])),
            "actual_departure_time": clock(BEGINS + float(call["ended"])),
            "boarding_1": int(call["loadedPersons"]),
            "alighting_1": int(call["unloadedPersons"]),
        }
        for (bus, stop), call in calls.items()
    ]
    return Morning(visits=visits, trip_s=sum(lasted) / len(lasted), waiting_s=sum(waits) / len(waits))
