"""The limits that a moved timetable keeps to. All are linear in the vector of moves."""

import copy
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, sparse

from transitjax.retiming.blocks import Blocks
from transitjax.retiming.moves import Moves, ends_of, is_even
from transitjax.retiming.times import anchors

Limit = tuple[sparse.csr_array, np.ndarray]
"""Some rows and their bounds, as rows @ vector <= bounds."""

# The share of a gap, and of a segment's median time, that is always left.
_LEAST_LEFT = 0.4
# Seconds. The median bus may be this late at a timepoint.
_MEDIAN_LATENESS_S = 60
_SOLVE_S = 20


class Ties(NamedTuple):
    """By trip, when its bus comes from other work and must leave for other work, or NaN if it does not."""

    comes: np.ndarray
    leaves: np.ndarray


def _stacked(limits: list[Limit], size: int) -> Limit:
    rows, bounds = zip((sparse.csr_array((0, size)), np.zeros(0)), *limits, strict=True)
    return sparse.vstack(rows, format="csr"), np.concatenate(bounds)


def _between(rows: sparse.csr_array, low: np.ndarray | float, high: np.ndarray | float) -> Limit:
    count = rows.shape[0]
    return sparse.vstack([rows, -rows]), np.concatenate([np.broadcast_to(high, count), -np.broadcast_to(low, count)])


def _on_starts(moves: Moves, index: int) -> Iterator[Limit]:
    scenario, rules, line, own = moves.scenario, moves.rules, moves.scenario.lines[index], moves.lines[index]
    today, base = moves.today.starts[index], moves.base.starts[index]
    most = max(line.headway_s / 2, moves.unit[-1])
    if rules.max_move_s is None:
        yield _between(own.starts, -most, most)
    else:
        landing = np.abs((base - today)[:, None] + moves.base.stops[index] - moves.today.stops[index]).max(axis=1)
        room = np.maximum(rules.max_move_s - landing, 0)
        for cut in range(len(own.cuts)):
            yield _between(own.starts + own.at(cut), -room, room)
    if rules.lock_ends:
        yield _between(own.starts[ends_of(today)], 0, 0)
    if not line.trips:
        return
    # The same trips stay measured, so that nothing is gained by who is counted.
    edges = np.array([0, *([] if is_even(scenario, line) else [scenario.start, scenario.end]), 48 * 3600 + 1])
    part = np.searchsorted(edges, base, "right")
    yield _between(own.starts, edges[part - 1] - base, np.maximum(edges[part] - 1 - base, 0))
    order = np.argsort(today, kind="stable")
    before, after = order[:-1], order[1:]
    yield own.starts[before] - own.starts[after], np.diff(base[order]) - _LEAST_LEFT * np.diff(today[order])
    # No trip passes another as published, unless it does today.
    for cut, stop in list(enumerate(own.cuts))[1:] if index in moves.running.lines else ():
        rows = own.starts + own.at(cut)
        gap, was = (
            np.diff((each.starts[index] + each.stops[index][:, stop])[order]) for each in (moves.base, moves.today)
        )
        yield rows[before] - rows[after], gap - np.minimum(was, 0)


def _on_layovers(moves: Moves, blocks: Blocks, ties: Ties | None) -> Iterator[Limit]:
    rules, today = moves.rules, moves.today
    starts = sparse.vstack([own.starts for own in moves.lines], format="csr")
    lasts = sparse.vstack([own.at(-1) for own in moves.lines], format="csr")
    moving, share = np.diff(starts.indptr) > 0, (rules.layover_pct or 0) / 100

    def kept(trips: np.ndarray, shrinks: sparse.csr_array, layover: np.ndarray, least: np.ndarray) -> Iterator[Limit]:
        yield shrinks, layover - (np.maximum(least, rules.layover_s) if rules.layover_s else least)
        if share:
            yield shrinks + share * lasts[trips], layover - share * moves.base.durations[trips]

    first = np.flatnonzero((blocks.following >= 0) & (moving | moving[blocks.following]))
    shrinks = starts[first] + lasts[first] - starts[blocks.following[first]]
    yield from kept(first, shrinks, blocks.layovers(moves.base)[first], blocks.least_s[first])
    if ties is None:
        return
    least = np.repeat([line.min_layover_s for line in moves.scenario.lines], np.diff(today.first))
    began, base = np.concatenate(today.starts), np.concatenate(moves.base.starts)
    for shrinks, was, layover in (
        (-starts, began - ties.comes, base - ties.comes),
        (starts + lasts, ties.leaves - began - today.durations, ties.leaves - base - moves.base.durations),
    ):
        tied = np.flatnonzero(np.isfinite(was) & moving & ~blocks.rebuilt)
        yield from kept(tied, shrinks[tied], layover[tied], np.minimum(was, least)[tied])


class Limits:
    """For one set of blocks, or for none. Running times are `realistic` if they suit the median bus.

    Where that is not asked, they need only be as near to it as today's are.
    """

    def __init__(self, moves: Moves, blocks: Blocks | None, ties: Ties | None, *, realistic: bool) -> None:
        self._moves, median = moves, moves.at_percentile(50)
        found = [each for i, own in enumerate(moves.lines) if len(own.offset) for each in _on_starts(moves, i)]
        found += [] if blocks is None else list(_on_layovers(moves, blocks, ties))
        floors, as_today = [], []
        for i, running in moves.running.lines.items():
            own, base, today = moves.lines[i], moves.base.stops[i], moves.today.stops[i]
            kind = np.unique(running.cells, axis=0, return_inverse=True)[1].ravel()
            marks = np.searchsorted(own.cuts, anchors(moves.scenario.lines[i]))
            spans = [(0, mark, _MEDIAN_LATENESS_S) for mark in marks[1:-1]] + [(0, marks[-1], 0), (*marks[-2:], 0)]
            for first, last, allowance in spans:
                rows, (a, b) = own.at(first) - own.at(last), own.cuts[[first, last]]
                floors.append((rows, rows @ median + allowance + (moves.rules.unit_s - 1) / 2))
                # Trips that have the same cells get the same change, which must suit the shortest of them.
                slack = np.full(kind.max() + 1, -np.inf)
                np.maximum.at(slack, kind, base[:, b] - base[:, a] - today[:, b] + today[:, a])
                as_today.append(np.ceil(slack[kind] / moves.rules.unit_s - 1e-9) * moves.rules.unit_s)
            for cut in range(1, len(own.cuts)):
                rows, given = own.at(cut - 1) - own.at(cut), np.diff(base[:, own.cuts])[:, cut - 1]
                usual = np.minimum(given - rows @ median, np.diff(today[:, own.cuts])[:, cut - 1].min())
                found.append((rows, given - _LEAST_LEFT * usual // moves.rules.unit_s * moves.rules.unit_s))
        self._floors = _stacked(floors, moves.size)
        bounds = self._floors[1] if realistic else np.maximum(self._floors[1], np.concatenate([[], *as_today]))
        self._rows, self._bounds = _stacked([(self._floors[0], bounds), *found], moves.size)

    def as_realistic_as(self, vector: np.ndarray) -> Self:
        """No running time may then fall further below the median than it is in this timetable."""
        tighter, (rows, bounds) = copy.copy(self), self._floors
        tighter._bounds = np.concatenate([np.maximum(bounds, rows @ vector), self._bounds[len(bounds) :]])
        return tighter

    def holds(self, vector: np.ndarray) -> bool:
        return bool(np.all(self._rows @ vector <= self._bounds + 1e-6))

    def projected(self, vector: np.ndarray) -> np.ndarray:
        """About the nearest vector within the limits, measured in `scale`. It is found from the dual problem."""
        scale = self._moves.scale / max(self._moves.scale.mean(), 1e-9)
        rows = sparse.csr_array(self._rows * scale)
        movable = np.abs(rows).sum(axis=1) > 0
        rows, excess = rows[movable], (self._rows @ vector - self._bounds)[movable]
        if np.all(excess <= 0):
            return vector

        def dual(prices: np.ndarray) -> tuple[float, np.ndarray]:
            back = rows.T @ prices
            return back @ back / 2 - prices @ excess, rows @ back - excess

        start, options = np.zeros(len(excess)), {"maxiter": 150}
        found = optimize.minimize(dual, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0), options=options)
        return vector - (rows.T @ found.x) * scale

    def nearest(self, vector: np.ndarray, *, exact: bool = True, price: np.ndarray | None = None) -> np.ndarray | None:
        """In whole units, and within the limits, or None if there is no such vector.

        Unless `exact`, whole seconds do for a unit. `price` replaces that of the moves.
        """
        moves = self._moves
        unit = moves.unit if exact else np.ones(moves.size)
        wanted = np.round((moves.with_whole_cells(vector) if exact else vector) / unit)
        if self.holds(unit * wanted):
            return unit * wanted
        # The variables are the units by which each is raised, and then those by which it is lowered.
        rows, price = sparse.csr_array(self._rows * unit), unit * (moves.price if price is None else price)
        room = self._bounds - rows @ wanted + 1e-7
        found = optimize.milp(
            np.tile(price, 2),
            constraints=optimize.LinearConstraint(sparse.hstack([rows, -rows]), ub=room),
            integrality=1,
            options={"time_limit": _SOLVE_S, "mip_rel_gap": 0.1},
        )
        return None if found.x is None else unit * (wanted + np.round(np.subtract(*np.split(found.x, 2))))
