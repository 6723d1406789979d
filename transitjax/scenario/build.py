"""From a scenario's description to its padded arrays. Plain NumPy, so nothing here compiles."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from transitjax.errors import InputError
from transitjax.scenario.checks import MAX_MEASURED_VISITS
from transitjax.scenario.description import Scenario
from transitjax.scenario.network import (
    Components,
    ConnectionRow,
    DwellTimes,
    Network,
    PartnerRow,
    StopRow,
    TripRow,
)
from transitjax.scenario.periods import break_times, factor_grid
from transitjax.scenario.table import NEVER, Table
from transitjax.scenario.trips import bus_slots, plan_trips


class _Connection(NamedTuple):
    source: tuple[int, int]
    target: tuple[int, int]
    walk: float


def round_up(size: int, least: int = 8) -> int:
    """The next of a few sizes per doubling, so that similar scenarios share a compiled program."""
    step = max(least, 2 ** (max(size, 1).bit_length() - 3))
    return -(-size // step) * step


def build_network(
    scenario: Scenario, *, disrupted: bool = True, starts: list[np.ndarray] | None = None, padding: int = 0
) -> Network:
    """The arrays of a scenario. Controllers get them with `disrupted=False`.

    `starts` replaces the planned trips, and `padding` adds that many spare stops, trips and buses.
    """
    starts = plan_trips(scenario) if starts is None else starts
    lengths = np.array([len(line.stops) for line in scenario.lines])
    width = round_up(int(lengths.max()) + 1) + padding
    riders, connections, columns = _flows(scenario, width)
    # Transfer columns come after the stops', so column s + 1 is everyone who boards at s.
    every = np.arange(width - 1)
    rates = np.pad(riders[:, every, :, every + 1].transpose(1, 0, 2), ((0, 0), (0, 1), (0, 0)))
    incoming = _by_stop([connection.target for connection in connections], riders.shape[:2])
    outgoing = _by_stop([connection.source for connection in connections], riders.shape[:2])
    partners = _partners(connections, riders.shape[:2])
    headways = np.array([line.headway_s for line in scenario.lines])
    per_headway = riders.sum(axis=2) * headways[:, None, None]
    usual_riders = np.cumsum(per_headway, axis=1) - per_headway
    receives = np.asarray((incoming < len(connections)).any(axis=-1))
    stops = _stops(scenario, rates, usual_riders, receives, np.sum(partners.exists, axis=-1) > 0)

    trips = np.array([len(planned) for planned in starts])
    if (visits := int(trips @ lengths)) > 2 * MAX_MEASURED_VISITS:
        raise InputError(
            f"scenario {scenario.name!r}: {visits:,} stop visits with warm-up is past the limit of "
            f"{2 * MAX_MEASURED_VISITS:,}; shorten the window or drop lines"
        )
    periods = scenario.factors + (scenario.disruptions if disrupted else ())
    breaks = np.array(break_times(periods)) - scenario.start
    spare = round_up(len(breaks) + 1, 4) - len(breaks) - 1 if periods else 0
    dwell = scenario.dwell
    walking = [connection.walk / headways[connection.source[0]] for connection in connections]
    fields: dict[str, Any] = {
        "stops": Table.of(stops),
        "trips": _trips(scenario, starts, padding),
        "destinations": riders / np.maximum(rates, 1e-30)[..., None],
        "usual_riders": usual_riders,
        "connections": Table.of(
            _row(
                ConnectionRow,
                walk=[*(connection.walk for connection in connections), 0],
                rate=[*connections.values(), 0],
                column=[*columns, 0],
            )
        ),
        "incoming": incoming,
        "outgoing": outgoing,
        "partners": Table.of(partners),
        "breaks": np.concatenate([[-NEVER], breaks, np.full(spare + 1, NEVER)]),
        "factors": np.pad(factor_grid(scenario, periods, width), [(0, 0)] * 3 + [(0, spare)], "edge"),
        "dwell": _row(DwellTimes, dwell.door_s, dwell.boarding_s, dwell.alighting_s, dwell.doors == "shared"),
        "weights": _row(Components, **dict(scenario.weights)),
        "compliance": np.array(scenario.control.compliance, float),
        "passenger_counts": np.array(scenario.control.passenger_counts),
        "events": np.array(visits + trips @ receives.sum(axis=1), np.int32),
    }
    return Network(
        **jax.device_put(fields),
        buses=round_up(bus_slots(scenario, starts)) + padding,
        visits=round_up(visits, 256) + padding,
        walking_groups=min(2 + max(1, math.ceil(2 * max(walking, default=0))), 32),
    )


def _row(row_type: Any, *values: Any, **named: Any) -> Any:
    return row_type(*(np.asarray(value, float) for value in row_type(*values, **named)))


def _flows(scenario: Scenario, width: int) -> tuple[np.ndarray, dict[_Connection, float], list[int]]:
    """Passengers per second by [line, stop, kind, column]; each connection's rate; and its column."""
    index = {line.line: i for i, line in enumerate(scenario.lines)}
    legs = np.zeros((len(index), width, 2, width))
    by_origin: dict[_Connection, np.ndarray] = defaultdict(lambda: np.zeros(width))
    for flow in scenario.demand:
        line, rate = index[flow.line], flow.per_hour / 3600
        legs[line, flow.origin - 1, 0, flow.destination - 1] += rate
        if flow.to_line is not None and flow.to_origin is not None and flow.to_destination is not None:
            target = (index[flow.to_line], flow.to_origin - 1)
            legs[*target, 1, flow.to_destination - 1] += rate
            by_origin[_Connection((line, flow.destination - 1), target, flow.walk_s or 0)][flow.origin - 1] += rate
    still_on_board = np.cumsum(legs[..., ::-1], axis=-1)[..., ::-1] * np.triu(np.ones((width, width)), 1)[:, None]

    connections = sorted(by_origin)
    used = np.zeros(len(index), int)
    columns = []
    for connection in connections:
        columns.append(width + int(used[connection.source[0]]))
        used[connection.source[0]] += 1
    riders = np.pad(still_on_board, [(0, 0)] * 3 + [(0, round_up(int(used.max())))])
    for connection, column in zip(connections, columns, strict=True):
        riders[connection.source[0], :, 0, column] = by_origin[connection]
    return riders, {connection: by_origin[connection].sum() for connection in connections}, columns


def _by_stop(places: list[tuple[int, int]], shape: tuple[int, ...]) -> np.ndarray:
    """The indices of `places` at each stop, padded with one past the last."""
    found = defaultdict(list)
    for i, place in enumerate(places):
        found[place].append(i)
    table = np.full((*shape, max(map(len, found.values()), default=0)), len(places), np.int32)
    for place, indices in found.items():
        table[*place, : len(indices)] = indices
    return table


def _partners(connections: dict[_Connection, float], shape: tuple[int, ...]) -> PartnerRow:
    rates = [*connections.values(), 0.0]
    none = len(connections)
    # Place: partner: [inbound, outbound]. Where two connections differ only in the walk, the heavier wins.
    found: dict[tuple[int, int], dict[tuple[int, int], list[int]]] = defaultdict(dict)
    for i, (source, target, _) in sorted(enumerate(connections), key=lambda item: rates[item[0]]):
        if source[0] != target[0]:
            found[target].setdefault(source, [none, none])[0] = i
            found[source].setdefault(target, [none, none])[1] = i
    table = np.zeros((5, *shape, max(map(len, found.values()), default=0)))
    table[3:] = none
    for place, partners in found.items():
        heaviest = sorted(partners.items(), key=lambda item: (-sum(rates[i] for i in item[1]), item[0]))
        for rank, (partner, pair) in enumerate(heaviest):
            table[:, *place, rank] = (1, *partner, *pair)
    return PartnerRow(*table)


def _stops(
    scenario: Scenario, rates: np.ndarray, usual_riders: np.ndarray, receives: np.ndarray, hubs: np.ndarray
) -> StopRow:
    width = rates.shape[1]
    number = np.arange(width)

    def of_line(field: str) -> np.ndarray:
        return np.array([[getattr(line, field)] for line in scenario.lines], float)

    def of_link(field: str, fill: float) -> np.ndarray:
        values = np.full(rates.shape[:2], fill, float)
        for row, line in zip(values, scenario.lines, strict=True):
            row[: len(line.stops) - 1] = [getattr(stop, field) for stop in line.stops[:-1]]
        return values

    def before(values: np.ndarray) -> np.ndarray:
        return np.cumsum(values, axis=1) - values

    last_stop = np.array([[len(line.stops) - 1] for line in scenario.lines])
    headway, control, dwell = of_line("headway_s"), scenario.control, scenario.dwell
    boarding = rates.sum(axis=-1) * headway * dwell.boarding_s
    staying = usual_riders[:, number, np.minimum(number + 1, width - 1)]
    alighting = (usual_riders[:, number, number] - staying) * dwell.alighting_s
    service = dwell.door_s + (boarding + alighting if dwell.doors == "shared" else np.maximum(boarding, alighting))
    # Past the last stop, a harmless link keeps speeds finite.
    run_mean, run_sd, can_hold = of_link("run_mean_s", 1), of_link("run_sd_s", 0), of_link("control", 0)
    arrival = before(service + run_mean)
    return _row(
        StopRow,
        rate=rates[..., 0],
        transfer_rate=rates[..., 1],
        distance=of_link("distance_m", 1),
        run_mean=run_mean,
        run_sd=run_sd,
        max_hold=control.max_hold_share * headway * can_hold,
        can_hold=can_hold,
        slower_kmh=control.slower_kmh * (number < last_stop),
        faster_kmh=control.faster_kmh * (number < last_stop),
        arrival=arrival,
        departure=arrival + service,
        run_variance=before(run_sd**2),
        usual_load=staying,
        receives=receives,
        next_hub=np.minimum.accumulate(np.where(hubs, number, 10_000)[:, ::-1], axis=1)[:, ::-1],
        last_stop=last_stop,
        headway=headway,
        capacity=of_line("capacity"),
        overtaking=of_line("overtaking"),
    )


def _trips(scenario: Scenario, starts: list[np.ndarray], padding: int) -> Table[TripRow]:
    # One trip of padding at least, which every look-up past the end is clipped to.
    table = np.zeros((5, len(starts), round_up(max(map(len, starts)) + 1) + padding))
    table[0] = NEVER
    visits = 0
    for i, (line, planned) in enumerate(zip(scenario.lines, starts, strict=True)):
        count = len(planned)
        table[1, i] = line.headway_s
        table[0, i, :count] = planned
        table[1, i, 1:count] = np.diff(planned)
        table[2, i, :count] = (planned >= 0) & (planned < scenario.end - scenario.start)
        table[3, i, :count] = visits + len(line.stops) * np.arange(count)
        table[4, i, :count] = line.dispatch_sd_s
        visits += count * len(line.stops)
    return Table.of(TripRow(*table))
