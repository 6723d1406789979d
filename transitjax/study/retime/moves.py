"""The ways in which a timetable may be moved, as one vector of seconds, and the limits that it must keep to."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from transitjax.errors import InputError
from transitjax.scenario.arrays.published import Publisher
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.scenario.schema.timetable_checks import listed_blocks

# A line whose gaps differ by less than this share keeps them, and moves as a whole.
_EVEN = 0.15
# The share of a published gap or running time that is always left.
_LEAST_LEFT = 0.4
_SOLVE_S = 30


class LineMoves(NamedTuple):
    """Each matrix takes the vector to seconds."""

    offset: sparse.csr_array
    """One row, which moves every trip."""
    trips: sparse.csr_array
    """By listed trip, offset included; or that one row."""
    stops: sparse.csr_array
    """By stop, from the trip's start."""
    anchors: np.ndarray
    """The stops between which running time is allowed for."""
    times: np.ndarray
    """[trip, stop] as published now, from each trip's start. The last is an arrival."""


def published_times(scenario: Scenario, service: np.ndarray) -> list[np.ndarray]:
    """By line, [trip, stop] for its listed trips, or for the one at its offset. `service` is the usual dwell."""
    publisher, found = Publisher(scenario, service), []
    for i, line in enumerate(scenario.lines):
        starts = np.array([trip.departure - scenario.start for trip in line.trips] or [line.offset_s])
        order = np.argsort(starts, kind="stable")
        times = publisher.times(i, starts[order])
        found.append(np.column_stack([times.departure[:, :-1], times.arrival[:, -1]])[np.argsort(order)])
    return found


def _is_even(scenario: Scenario, line: Line) -> bool:
    """Over the whole window, and a trip past each end."""
    starts = np.sort([trip.departure for trip in line.trips])
    first, last = np.searchsorted(starts, [scenario.start, scenario.end])
    gaps = np.diff(starts[max(first - 1, 0) : last + 1])
    covered = not line.whole_service or (first > 0 and last < len(starts))
    return not line.trips or (covered and len(gaps) > 0 and np.ptp(gaps) <= _EVEN * gaps.mean())


def _own_moves(scenario: Scenario, line: Line) -> list[int]:
    """The trips that may move by themselves. The last measured one may not, or the window would gain service."""
    measured = sorted(
        (t.departure, j) for j, t in enumerate(line.trips) if scenario.start <= t.departure < scenario.end
    )
    opens = bool(measured) and measured[0][0] <= min(trip.departure for trip in line.trips)
    return [] if _is_even(scenario, line) else [j for _, j in measured[opens:-1]]


def _anchors(line: Line) -> np.ndarray:
    inner = [i for i, stop in enumerate(line.stops[:-1]) if stop.timepoint and i > 0]
    return np.array([0, *inner, len(line.stops) - 1] if inner or line.timed_share else [0])


class Moves:
    """A line's part of the vector is its offset, some trips' own moves, and the change at each later anchor."""

    def __init__(self, scenario: Scenario, service: np.ndarray, most_s: float | None, fixed: Iterable[str]) -> None:
        self.scenario, fixed = scenario, set(fixed)
        for name in sorted(fixed - {each for line in scenario.lines for each in (line.line, line.route_id)}):
            raise InputError(f"there is no line or route {name!r:.60} to fix; see lines.csv")
        free = [not fixed & {line.line, line.route_id} for line in scenario.lines]
        parts = [(_own_moves(scenario, line), _anchors(line)) for line in scenario.lines]
        sizes = [may * (len(own) + len(anchors)) for may, (own, anchors) in zip(free, parts, strict=True)]
        if not any(sizes):
            raise InputError("every line is fixed, so there is nothing to move; leave one free")
        self.size, self.lines, self._most = sum(sizes), [], []
        self.scale = np.zeros(self.size)
        """A large change of each."""
        for line, (own, anchors), size, first, times in zip(
            scenario.lines, parts, sizes, np.cumsum([0, *sizes]), published_times(scenario, service), strict=False
        ):
            trips, stops = (
                np.zeros((len(times), len(own) + len(anchors))),
                np.zeros((len(line.stops), len(own) + len(anchors))),
            )
            trips[:, 0], trips[own, 1 + np.arange(len(own))] = 1, 1
            along = times.mean(axis=0) + 1e-6 * np.arange(len(line.stops))
            for k in range(1, len(anchors)):
                stops[:, len(own) + k] = np.interp(along, along[anchors], np.arange(len(anchors)) == k)
            place = (
                sparse.eye_array(trips.shape[1], self.size, k=int(first), format="csr")
                if size
                else sparse.csr_array((trips.shape[1], self.size))
            )
            self.lines.append(
                LineMoves(place[[0]], sparse.csr_array(trips) @ place, sparse.csr_array(stops) @ place, anchors, times)
            )
            self._most.append(most := line.headway_s / 2 if most_s is None else most_s)
            scales = [line.headway_s / 2, *[line.headway_s / 6] * len(own), *[80] * (len(anchors) - 1)]
            self.scale[first : first + size] = np.minimum(scales[:size], max(most, 1))
        rows, bounds = zip(*self._limits(), strict=True)
        self._rows, self._bounds = sparse.vstack(rows, format="csr"), np.maximum(np.concatenate(bounds), 0)

    def _limits(self) -> Iterable[tuple[sparse.csr_array, np.ndarray]]:
        """As rows @ moves <= bounds. The timetable as it is keeps to all."""
        scenario = self.scenario
        for line, own, most in zip(scenario.lines, self.lines, self._most, strict=True):
            at = own.stops[own.anchors]
            # Trips that move alike need one row between them.
            kinds = np.unique(
                np.append(np.flatnonzero(np.diff(own.trips.indptr) > 1), np.argmin(np.diff(own.trips.indptr)))
            )
            every = own.trips[np.repeat(kinds, at.shape[0])] + at[np.tile(np.arange(at.shape[0]), len(kinds))]
            yield sparse.vstack([every, -every]), np.full(2 * every.shape[0], most)
            yield at[:-1] - at[1:], (1 - _LEAST_LEFT) * np.diff(own.times[:, own.anchors]).min(axis=0)
            # No trip is published as shorter than its running times and doors alone.
            least = sum((stop.run_mean_s or 0) + scenario.dwell.door_s for stop in line.stops[:-1])
            yield -own.stops[[-1]], np.array([np.median(own.times[:, -1]) - least])
            if line.trips:
                starts = np.array([trip.departure for trip in line.trips])
                order = np.argsort(starts, kind="stable")
                yield own.trips[order[:-1]] - own.trips[order[1:]], (1 - _LEAST_LEFT) * np.diff(starts[order])
                yield (
                    sparse.vstack([-own.trips[order[:1]], own.trips[order[-1:]]]),
                    np.array([starts.min(), 48 * 3600 - starts.max()]),
                )
                if not _is_even(scenario, line):
                    # The same trips stay measured, so that nothing is gained by who is counted.
                    edges = np.array([-np.inf, scenario.start, scenario.end, np.inf])
                    part = np.searchsorted(edges, starts, "right")
                    room = np.concatenate([starts - edges[part - 1], edges[part] - 1 - starts])
                    yield sparse.vstack([-own.trips, own.trips]), np.minimum(room, most)
        for block in listed_blocks(scenario).values():
            for (i, j), (k, m) in itertools.pairwise(block):
                trip, following = scenario.lines[i].trips[j], scenario.lines[k].trips[m]
                spare = following.departure - trip.departure - self.lines[i].times[j, -1] - following.deadhead_s
                row = self.lines[i].trips[[j]] + self.lines[i].stops[[-1]] - self.lines[k].trips[[m]]
                yield row, np.array([spare - scenario.lines[k].min_layover_s])

    def allowed(self, moves: np.ndarray) -> np.ndarray:
        """The nearest vector within the limits, measured in `scale`. It is found from the dual problem."""
        rows = self._rows * (self.scale / self.scale.mean())
        excess = self._rows @ moves - self._bounds

        def dual(prices: np.ndarray) -> tuple[float, np.ndarray]:
            back = rows.T @ prices
            return back @ back / 2 - prices @ excess, rows @ back - excess

        found = optimize.minimize(
            dual,
            np.zeros(len(excess)),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(0),
            options={"maxiter": 300},
        )
        return moves - (rows.T @ found.x) * self.scale / self.scale.mean()

    def rounded(self, moves: np.ndarray, unit_s: int) -> np.ndarray:
        """The nearest whole numbers of this unit that keep to the limits exactly."""
        one, wanted = sparse.eye_array(self.size), moves / unit_s
        # The variables are the moves, and then their distances from what is wanted.
        rows = sparse.block_array([[self._rows, None], [one, -one], [-one, -one]])
        bounds = np.concatenate([np.floor(self._bounds / unit_s + 1e-6), wanted, -wanted])
        is_move = np.repeat([1, 0], self.size)
        found = optimize.milp(
            1 - is_move,
            constraints=optimize.LinearConstraint(rows, ub=bounds),
            integrality=is_move,
            bounds=optimize.Bounds(),
            options={"time_limit": _SOLVE_S, "mip_rel_gap": 0.05},
        )
        return np.zeros(self.size) if found.x is None else unit_s * np.round(found.x[: self.size])

    def applied(self, moves: np.ndarray, unit_s: int = 1) -> Scenario:
        """The scenario after moves that are `rounded`."""
        lines = [_moved(line, own, moves, unit_s) for line, own in zip(self.scenario.lines, self.lines, strict=True)]
        return self.scenario.replace(lines=lines)


def _moved(line: Line, own: LineMoves, moves: np.ndarray, unit_s: int) -> Line:
    offset, later = (own.offset @ moves)[0], own.trips @ moves
    trips = [trip.replace(departure=trip.departure + move) for trip, move in zip(line.trips, later, strict=False)]
    if offset and not trips:
        line = line.replace(offset_s=(line.offset_s + offset) % line.headway_s)
    if not (change := own.stops @ moves).any():
        return line.replace(trips=trips)
    times = np.round(own.times + unit_s * np.round(change / unit_s), 1)
    # Rounding may reorder the stops between two anchors.
    for first, last in itertools.pairwise(own.anchors):
        inside = np.clip(times[:, first:last], times[:, [first]], times[:, [last]])
        times[:, first:last] = np.maximum.accumulate(inside, axis=1)
    kinds, counts = np.unique(times, axis=0, return_counts=True)
    usual = kinds[counts.argmax()].tolist()
    return line.replace(
        stops=[stop.replace(scheduled_s=time) for stop, time in zip(line.stops, usual, strict=True)],
        trips=[
            trip.replace(scheduled_s=[None if a == b else a for a, b in zip(row, usual, strict=True)])
            for trip, row in zip(trips, times.tolist(), strict=False)
        ],
    )
