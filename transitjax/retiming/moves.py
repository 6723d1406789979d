"""The ways in which a timetable may be moved, as one vector of seconds."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from transitjax.retiming.blocks import Blocks
from transitjax.retiming.rules import ROUND_MINUTES_S, Rules
from transitjax.retiming.running import Running
from transitjax.retiming.times import Times
from transitjax.scenario.arrays.published import gives_times
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line

# A line whose gaps differ by less than this share keeps them, and moves as a whole.
_EVEN = 0.15
# What a second's move of one trip costs when a limit forces it, against a second of its running time.
_PRICE_OF_A_START, _PRICE_OF_A_GAP = 2, 20
# Seconds. A large change of a segment's time is this, or a quarter of it if that is less.
_LARGE_CHANGE_S = 60


class LineMoves(NamedTuple):
    """Each matrix takes the vector to seconds, which are added to the line's part of `Moves.base`."""

    starts: sparse.csr_array
    """By trip."""
    marks: sparse.csr_array
    """By trip and then by cut, from the trip's start."""
    cuts: np.ndarray
    """The stops at which segments begin and end."""
    spread: np.ndarray
    """[cut, stop]: how the stops between two cuts share a change."""
    offset: np.ndarray
    """The place in the vector of the move of all its trips, if they may move."""
    own: np.ndarray
    """Those of the moves of single trips."""

    def at(self, cut: int) -> sparse.csr_array:
        """The rows of `marks` for each trip at one cut."""
        return self.marks[cut % len(self.cuts) :: len(self.cuts)]


def is_even(scenario: Scenario, line: Line) -> bool:
    """Over the whole window, and a trip past each end."""
    starts = np.sort([trip.departure for trip in line.trips])
    first, last = np.searchsorted(starts, [scenario.start, scenario.end])
    gaps = np.diff(starts[max(first - 1, 0) : last + 1])
    covered = not line.whole_service or (first > 0 and last < len(starts))
    return not line.trips or (covered and len(gaps) > 0 and np.ptp(gaps) <= _EVEN * gaps.mean())


def _free_trips(scenario: Scenario, line: Line) -> list[int]:
    """Those that the search moves singly. The last measured one stays, or the window would gain service."""
    measured = sorted(
        (t.departure, j) for j, t in enumerate(line.trips) if scenario.start <= t.departure < scenario.end
    )
    opens = bool(measured) and measured[0][0] <= min(trip.departure for trip in line.trips)
    return [] if is_even(scenario, line) else [j for _, j in measured[opens:-1]]


def ends_of(starts: np.ndarray) -> np.ndarray:
    return np.unique([starts.argmin(), starts.argmax()])


def _on_whole_minutes(scenario: Scenario, starts: np.ndarray, rules: Rules) -> np.ndarray:
    """As many as the other rules allow. None crosses an edge of the window by being rounded up."""
    if rules.keep_gaps:
        seconds, counts = np.unique(starts % 60, return_counts=True)
        return starts - seconds[counts.argmax()] * (not rules.lock_ends)
    nearest, edges = 60 * np.round(starts / 60), [scenario.start, scenario.end]
    crosses = np.searchsorted(edges, nearest, "right") != np.searchsorted(edges, starts, "right")
    landed = np.where(crosses, nearest + 60 * np.sign(starts - nearest), nearest)
    if rules.lock_ends:
        landed[ends_of(starts)] = starts[ends_of(starts)]
    return landed


def landed(scenario: Scenario, today: Times, rules: Rules) -> Times:
    """Today's times, on whole minutes if that is asked. Times that are only computed are not published, and stay."""
    starts, stops = list(today.starts), list(today.stops)
    for i in np.flatnonzero(rules.free_lines(scenario)) if rules.whole_minutes else ():
        starts[i] = _on_whole_minutes(scenario, starts[i], rules)
        stops[i] = 60 * np.round(stops[i] / 60) if gives_times(scenario.lines[i]) else stops[i]
    return Times(starts, stops)


class Moves:
    """The vector has each cell of the table of running times, and then each line's offset and its trips' own moves.

    If `from_table`, a cell is the whole time for its segment. Otherwise it is added to each trip's time of today.
    """

    def __init__(self, scenario: Scenario, today: Times, running: Running, rules: Rules, *, from_table: bool) -> None:
        self.scenario, self.today, self.running, self.rules = scenario, today, running, rules
        self.from_table = from_table
        self.base, self.cells, free = landed(scenario, today, rules), len(running.samples), rules.free_lines(scenario)
        for i in running.lines:
            whole = rules.unit_s * np.round(today.stops[i] / rules.unit_s)
            self.base.stops[i] = np.broadcast_to(whole[:, :1], whole.shape) if from_table else whole
        # Trips that the search leaves alone may still have to move for a rule.
        bends = (rules.has_targets or rules.whole_minutes) and not rules.keep_gaps
        searched = [[] if rules.keep_gaps else _free_trips(scenario, line) for line in scenario.lines]
        single = [range(len(line.trips)) if bends else own for line, own in zip(scenario.lines, searched, strict=True)]
        sizes = [may * (1 + len(own)) for may, own in zip(free, single, strict=True)]
        self.size = self.cells + sum(sizes)
        self.scale, self.price = np.zeros((2, self.size))
        """A large change of each, or 0 if the search leaves it alone; and what it costs to force a second of it."""
        self.unit = np.full(self.size, ROUND_MINUTES_S if rules.keep_round_minutes else rules.unit_s)
        self.unit[: self.cells] = rules.unit_s
        self.lines = [
            self._line(i, np.arange(first, first + size), list(single[i]), searched[i])
            for i, (first, size) in enumerate(zip(np.cumsum([self.cells, *sizes]), sizes, strict=False))
        ]
        self.scale[: self.cells] *= np.minimum(running.percentile(50) / 4, _LARGE_CHANGE_S)
        self.scale = np.minimum(self.scale, rules.max_move_s or np.inf)

    def _line(self, index: int, places: np.ndarray, single: list[int], searched: list[int]) -> LineMoves:
        scenario, line, starts = self.scenario, self.scenario.lines[index], self.today.starts[index]
        offset, own, moves = places[:1], places[1:], sparse.lil_array((len(starts), self.size))
        if len(places):
            moves[:, offset], is_searched = 1, np.isin(single, searched)
            moves[single, own] = 1
            self.scale[offset], self.price[offset] = line.headway_s / 2, _PRICE_OF_A_START * len(starts)
            self.scale[own] = is_searched * line.headway_s / 6
            self.price[own] = np.where(is_searched, _PRICE_OF_A_START, _PRICE_OF_A_GAP)
        if (running := self.running.lines.get(index)) is None:
            cuts, none = np.array([0, len(line.stops) - 1]), sparse.csr_array((2 * len(starts), self.size))
            return LineMoves(moves.tocsr(), none, cuts, np.zeros((2, len(line.stops))), offset, own)
        cuts, cells = running.cuts, running.cells
        measured = ((starts >= scenario.start) & (starts < scenario.end)) | (not line.trips)
        self.scale[cells[measured]] = 1
        np.add.at(self.price, cells, 1)
        cut, segment = np.tril_indices(len(cuts), -1)
        rows = np.arange(len(starts))[:, None] * len(cuts) + cut
        shape = len(starts) * len(cuts), self.size
        marks = sparse.csr_array((np.ones(rows.size), (rows.ravel(), cells[:, segment].ravel())), shape)
        along = running.elapsed + 1e-6 * np.arange(len(line.stops))
        spread = np.array([np.interp(along, along[cuts], each) for each in np.eye(len(cuts))])
        return LineMoves(moves.tocsr(), marks, cuts, spread, offset, own)

    def at_percentile(self, percent: float) -> np.ndarray:
        """With no start moved, and so much time for each segment that this share of buses need no more."""
        given, uses = np.zeros(self.cells), np.zeros(self.cells)
        for i, running in self.running.lines.items():
            np.add.at(given, running.cells, np.diff(self.base.stops[i][:, running.cuts]))
            np.add.at(uses, running.cells, 1)
        return np.pad(self.running.percentile(percent) - given / np.maximum(uses, 1), (0, self.size - self.cells))

    def with_whole_cells(self, vector: np.ndarray) -> np.ndarray:
        """Cells are rounded in turn along each trip, so that their errors do not add up."""
        found, unit = np.concatenate([np.full(self.cells, np.nan), vector[self.cells :]]), self.rules.unit_s
        for running in sorted(self.running.lines.values(), key=lambda each: -each.cells.size):
            for cells in np.unique(running.cells, axis=0):
                error = 0.0
                for cell in cells:
                    found[cell] = unit * round((vector[cell] - error) / unit) if np.isnan(found[cell]) else found[cell]
                    error += found[cell] - vector[cell]
        return np.where(np.isnan(found), vector, found)

    def times(self, vector: np.ndarray) -> Times:
        """For a vector in whole units. The stops inside a segment are rounded down, so that few buses are early."""
        starts, stops, unit = [], [], self.rules.unit_s
        for own, start, base in zip(self.lines, *self.base, strict=True):
            change = (own.marks @ vector).reshape(len(start), -1) @ own.spread
            times = base + unit * np.floor(change / unit + 1e-6)
            for first, last in itertools.pairwise(own.cuts):
                inside = np.clip(times[:, first:last], times[:, [first]], times[:, [last]])
                times[:, first:last] = np.maximum.accumulate(inside, axis=1)
            starts.append(start + own.starts @ vector)
            stops.append(times)
        return Times(starts, stops)

    def applied(self, vector: np.ndarray, blocks: Blocks) -> Scenario:
        times, lines = self.times(vector), []
        for i, (line, first) in enumerate(zip(self.scenario.lines, times.first, strict=False)):
            if not line.trips and (move := times.starts[i][0] - self.today.starts[i][0]):
                line = line.replace(offset_s=(line.offset_s + move) % line.headway_s)
            fields = [
                {"departure": start, "block": blocks.names[first + j], "deadhead_s": blocks.empty_s[first + j]}
                for j, start in enumerate(times.starts[i].tolist())
            ]
            if not np.array_equal(times.stops[i], self.today.stops[i]):
                kinds, counts = np.unique(times.stops[i], axis=0, return_counts=True)
                usual = kinds[counts.argmax()].tolist()
                stops = [stop.replace(scheduled_s=time) for stop, time in zip(line.stops, usual, strict=True)]
                line = line.replace(stops=stops)
                for own, row in zip(fields, times.stops[i].tolist(), strict=True):
                    own["scheduled_s"] = [None if a == b else a for a, b in zip(row, usual, strict=True)]
            lines.append(
                line.replace(trips=[trip.replace(**own) for trip, own in zip(line.trips, fields, strict=False)])
            )
        return self.scenario.replace(lines=lines)
