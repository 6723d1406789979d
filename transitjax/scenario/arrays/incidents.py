"""A scenario's incidents as arrays, and the names by which other lines know the passengers whom a bus puts off."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from transitjax.numerics.indexing import NEVER
from transitjax.numerics.sizes import round_up
from transitjax.numerics.table import Table, host_row
from transitjax.scenario.arrays.queues import Queues
from transitjax.scenario.arrays.trips import listed_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.incidents import struck_by
from transitjax.scenario.schema.parts import Incident

# An incident and its response put passengers off at no more places than this.
_GROUPS_FOR_AN_INCIDENT = 4


class LossRow(NamedTuple):
    """What befalls a trip. The first two are NEVER if nothing does."""

    lost_from: Array
    """From this time on, it does not start, or it ends at its next stop."""
    known_from: Array
    """When that is reported to the control room."""
    empty_run: Array
    """For a cancelled trip, the seconds that its vehicle takes to the last stop. It is 0 for any other."""


class BlockageRow(NamedTuple):
    """No two on one link overlap. Padding starts NEVER."""

    line: Array
    stop: Array
    start: Array
    end: Array


class Destinations(eqx.Module):
    """Lines count their riders in columns of their own. These say which columns, and which stops, are the same."""

    names: Int[Array, "line column"]
    """A number for each place where passengers alight, and for each connection that they may take there."""
    alights_at: Int[Array, "line column"]
    earlier: Int[Array, "line column"]
    """The stop at which the line last set down passengers of that name, as a loop may; or -1."""
    places: Int[Array, "line stop"]
    """A number for each place where passengers wait."""
    reach: Float[Array, "line stop"]
    """The mean running time from the first stop."""
    gives_up: Float[Array, "line stop"]
    """When counting ends there."""
    count: int = eqx.field(static=True)
    """No name is as high."""
    groups: int = eqx.field(static=True)
    """The places at which passengers who were put off can be waiting at one time."""


class IncidentArrays(eqx.Module):
    losses: Table[LossRow]  # line trip
    blockages: Table[BlockageRow]  # blockage
    destinations: Destinations
    spare_slots: int = eqx.field(static=True, default=0)
    """The last so many of a line's slots are kept for trips that a response adds."""


def losses(
    scenario: Scenario, incidents: Iterable[Incident], starts: list[np.ndarray], shape: tuple[int, ...]
) -> Table[LossRow]:
    """A trip that is too far from the window to be simulated is passed over."""
    rows = host_row(LossRow, *np.full((2, *shape), NEVER), np.zeros(shape))
    listed = [listed_trips(scenario, *each) for each in zip(scenario.lines, starts, strict=True)]
    for incident in (each for each in incidents if each.kind != "blockage"):
        (line, trip), start = struck_by(scenario, incident), incident.start - scenario.start
        number, planned = scenario.lines.index(line), trip.departure - scenario.start
        struck = [(number, int(j)) for j in np.flatnonzero(np.abs(starts[number] - planned) <= 0.5)]
        if incident.kind == "breakdown" and trip.block is not None:
            struck = [
                (i, j)
                for i, other in enumerate(scenario.lines)
                for j, place in enumerate(listed[i])
                if place is not None and other.trips[place].block == trip.block
            ]
        for each in struck:
            lost_from, known_from = start, start
            if incident.kind == "cancellation":
                rows.empty_run[each] = sum(stop.run_mean_s or 0 for stop in line.stops[:-1])
                # By the time that it should have ended, the control room knows in any case.
                lost_from, known_from = -NEVER, min(start, planned + rows.empty_run[each])
            rows.lost_from[each] = min(rows.lost_from[each], lost_from)
            rows.known_from[each] = min(rows.known_from[each], known_from)
    return Table.of(rows)


def blockages(scenario: Scenario, incidents: Iterable[Incident]) -> Table[BlockageRow]:
    """There is room for all of the scenario's, whichever of them are given."""
    number = {line.line: i for i, line in enumerate(scenario.lines)}
    found: list[list[float]] = []
    for line, stop, start, end in sorted(
        (number[each.line or ""], (each.sequence or 0) - 1, each.start, each.end or 0)
        for each in incidents
        if each.kind == "blockage"
    ):
        if found and found[-1][:2] == [line, stop] and start - scenario.start <= found[-1][3]:
            found[-1][3] = max(found[-1][3], end - scenario.start)
        else:
            found.append([line, stop, start - scenario.start, end - scenario.start])
    room = round_up(max(sum(each.kind == "blockage" for each in scenario.incidents), 1), 4)
    return Table.of(host_row(BlockageRow, *np.array(found + [[-1, -1, NEVER, NEVER]] * (room - len(found))).T))


def destinations(scenario: Scenario, queues: Queues, *, columns: int, gives_up: np.ndarray) -> Destinations:
    """`gives_up` is by [line, stop]."""
    (lines, width), shares = gives_up.shape, scenario.passengers.choice == "first-bus"
    numbers: dict[Any, int] = {}
    names, alights_at, places = np.zeros((lines, columns)), np.zeros((lines, columns)), np.full((lines, width), -1)
    earlier, reach = np.full((lines, columns), -1), np.zeros((lines, width))
    last_seen: dict[tuple[int, int], int] = {}

    def number(line: int, stop: int, *, barred: str, onward: Any = None) -> int:
        own = scenario.lines[line].stops[stop]
        where = own.place if shares and not getattr(own, barred) else (line, stop)
        return numbers.setdefault((where, onward), len(numbers) + 1)

    def name_column(line: int, column: int, stop: int, onward: Any = None) -> None:
        name = names[line, column] = number(line, stop, barred="no_drop_off", onward=onward)
        alights_at[line, column], earlier[line, column] = stop, last_seen.get((line, name), -1)
        last_seen[line, name] = stop

    for i, line in enumerate(scenario.lines):
        reach[i, 1 : len(line.stops)] = np.cumsum([stop.run_mean_s or 0 for stop in line.stops[:-1]])
        for stop in range(len(line.stops)):
            places[i, stop] = number(i, stop, barred="no_pickup")
            name_column(i, stop, stop)
    for connection, column in zip(queues.connections, queues.columns, strict=True):
        feeder, stop = connection.source
        name_column(feeder, column, stop, onward=(connection.queue, connection.walk))
    return Destinations(
        names=names.astype(int),  # type: ignore[arg-type]
        alights_at=alights_at.astype(int),  # type: ignore[arg-type]
        earlier=earlier,  # type: ignore[arg-type]
        places=places,  # type: ignore[arg-type]
        reach=reach,  # type: ignore[arg-type]
        gives_up=gives_up,  # type: ignore[arg-type]
        count=round_up(len(numbers) + 1, 256),
        groups=_GROUPS_FOR_AN_INCIDENT * round_up(max(len(scenario.incidents), 1), 2),
    )
