"""Three invented networks that are unlike Metronit and each other, and a way to make any network larger.

`python -m benchmarks.networks` writes the bundled examples. docs/scenarios.md describes them.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from benchmarks.sketch import Riders, Road, direct_flows, stops_along, transfer_flows
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Dwell, Line, Period, Trip
from transitjax.scenario.storage.folder import EXAMPLES, save_scenario

INVENTED = ("This network is invented, and stands for no real place.",)
HOUR = 3600


def _spacing(pattern: Sequence[float], links: int) -> list[float]:
    return list(itertools.islice(itertools.cycle(pattern), links))


def _ids(prefix: str, stops: int) -> list[str]:
    return [f"{prefix}{i:02}" for i in range(1, stops + 1)]


def pulse() -> Scenario:
    """A small town: two cross-town routes, every 20 minutes, all due at the centre at once."""
    road, dwell = Road(lost_s=15, cruise_kmh=32, cv=0.25), Dwell(door_s=6, boarding_s=3, alighting_s=1.5)
    headway, pulse_s, centre_pull, walk_s = 1200, 900, 6, 20
    direct_per_hour, transfers_per_hour = 90, 18
    # Route: its links, and the index of the centre.
    routes = {"A": (_spacing((450, 380, 620, 520), 14), 8), "B": (_spacing((560, 410, 700), 12), 5)}
    centres: list[tuple[Riders, int]] = []
    for route, (spacing, centre) in routes.items():
        ids = _ids(route, len(spacing) + 1)
        ids[centre] = "centre"
        for direction, order in enumerate((1, -1)):
            stops = stops_along(ids[::order], spacing[::order], road)
            at = ids[::order].index("centre")
            # Each stop on the way in takes about this long, at this demand.
            to_centre = sum((stop.run_mean_s or 0) + dwell.door_s + 3 * dwell.boarding_s for stop in stops[:at])
            line = Line(
                line=f"{route}{direction + 1}",
                route_id=route,
                direction_id=str(direction),
                headway_s=headway,
                offset_s=round(pulse_s - to_centre),
                dispatch_sd_s=45,
                capacity=60,
                stops=tuple(stops),
            )
            pull = [centre_pull if stop.stop == "centre" else 1 for stop in stops]
            centres.append((Riders(line, pull, ride_m=2000), at))
    transfers = [
        flow
        for (first, off), (second, on) in itertools.permutations(centres, 2)
        if first.line.route_id != second.line.route_id
        for flow in transfer_flows(first, off, second, on, transfers_per_hour, walk_s)
    ]
    return Scenario(
        name="Pulse",
        start=7 * HOUR,
        end=11 * HOUR,
        lines=tuple(riders.line for riders, _ in centres),
        demand=(*transfers, *(flow for riders, _ in centres for flow in direct_flows(riders, direct_per_hour))),
        dwell=dwell,
        assumptions=INVENTED,
    )


def crowded() -> Scenario:
    """A radial line in the morning peak, which fills up on its way to the centre."""
    stops = stops_along(_ids("C", 22), _spacing((420, 350, 510, 380, 460), 21), Road(15, 30, cv=0.25))
    line = Line(line="inbound", headway_s=180, dispatch_sd_s=30, capacity=80, stops=tuple(stops))
    return Scenario(
        name="Crowded",
        start=7 * HOUR,
        end=9 * HOUR,
        lines=(line,),
        demand=tuple(direct_flows(Riders(line, pull=[1] * 18 + [2, 3, 3, 2], ride_m=3000), per_hour=1900)),
        dwell=Dwell(door_s=6, boarding_s=2, alighting_s=1, doors="separate"),
        assumptions=INVENTED,
    )


def long_quiet() -> Scenario:
    """A suburban line off peak, on which traffic disturbs the buses more than passengers do."""
    stops = stops_along(_ids("Q", 60), _spacing((380, 520, 300, 740, 450, 410, 610), 59), Road(8, 38, cv=0.3))
    line = Line(line="suburban", headway_s=600, dispatch_sd_s=60, capacity=60, stops=tuple(stops))
    return Scenario(
        name="Long and quiet",
        start=10 * HOUR,
        end=14 * HOUR,
        lines=(line,),
        demand=tuple(direct_flows(Riders(line, pull=[1] * 60, ride_m=3000), per_hour=200)),
        dwell=Dwell(door_s=4, boarding_s=4, alighting_s=2),
        assumptions=INVENTED,
    )


NETWORKS = {"pulse": pulse, "crowded": crowded, "long-quiet": long_quiet}


def replicated(scenario: Scenario, copies: int) -> Scenario:
    """That many copies side by side, with no passenger between them. Ids end in `/1`, `/2` and so on."""
    numbers = range(1, copies + 1)

    def renamed(record: object, copy: int, *fields: str) -> dict[str, str]:
        return {field: f"{name}/{copy}" for field in fields if (name := getattr(record, field)) is not None}

    def periods(rows: Sequence[Period]) -> list[Period]:
        # Factors multiply, so a period that covers every line stands only once.
        return [row.replace(**renamed(row, copy, "line")) for row in rows for copy in (numbers if row.line else [1])]

    lines = [
        line.replace(
            **renamed(line, copy, "line", "route_id"),
            stops=[stop.replace(**renamed(stop, copy, "stop")) for stop in line.stops],
            trips=[trip.replace(**renamed(trip, copy, "trip")) for trip in line.trips],
        )
        for copy in numbers
        for line in scenario.lines
    ]
    return scenario.replace(
        name=f"{scenario.name} x {copies}",
        lines=lines,
        demand=[flow.replace(**renamed(flow, copy, "line", "to_line")) for copy in numbers for flow in scenario.demand],
        factors=periods(scenario.factors),
        disruptions=periods(scenario.disruptions),
    )


def main() -> None:
    for name, make in NETWORKS.items():
        save_scenario(make(), EXAMPLES / name, overwrite=True)
        print(f"Wrote {name}")


if __name__ == "__main__":
    main()


def with_real_service(scenario: Scenario, features: bool = True, split: bool = True) -> Scenario:
    """With listed trips from two hours before the window to one after.

    `split` makes each line two that alternate, one of which turns short, so that they share stops.
    With `features`, passengers take the first bus and read the timetable, and vehicles have blocks and may be absent.
    """
    lines, demand = [], []
    for line in scenario.lines:
        marks = np.cumsum([20, *((stop.run_mean_s or 0) + 20 for stop in line.stops[:-1])]).round()
        vehicles = int((marks[-1] + 180) // ((1 + split) * line.headway_s)) + 1
        for turn, name in enumerate((line.line, f"{line.line}'")[: 1 + split]):
            stops = list(line.stops[: len(line.stops) - turn * (len(line.stops) // 4)])
            stops[-1] = stops[-1].replace(distance_m=None, run_mean_s=None, run_sd_s=None)
            first = scenario.start - 7200 + line.offset_s + turn * line.headway_s
            times = enumerate(np.arange(first, scenario.end + 3600, (1 + split) * line.headway_s).tolist())
            trips = [Trip(departure=time, block=f"{name} {k % vehicles}" if features else None) for k, time in times]
            added = {"timed_share": 0.4, "min_layover_s": 120, "absent_share": 0.05, "whole_service": True}
            if features:
                stops = [stop.replace(scheduled_s=marks[i], timepoint=i % 5 == 0) for i, stop in enumerate(stops)]
            own = {"line": name, "headway_s": (1 + split) * line.headway_s, "stops": stops, "trips": trips}
            lines.append(line.replace(**own, **(added if features else {})))
    short = {line.line: len(line.stops) for line in lines}
    for flow in scenario.demand:
        names = [flow.line, f"{flow.line}'"][: 1 + (flow.destination <= short.get(f"{flow.line}'", 0))]
        demand += [flow.replace(line=name, per_hour=flow.per_hour / len(names)) for name in names]
    choice = "first-bus" if features else "own-line"
    return scenario.replace(lines=lines, demand=demand, passengers={"choice": choice})
