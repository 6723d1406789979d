"""Finds a timetable that meets a scheduler's rules, or says what would meet them."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from transitjax.control.controller import Controller
from transitjax.errors import InputError
from transitjax.retiming.blocks import Blocks, Fleet, asked_layovers
from transitjax.retiming.feed import PublishedFeed
from transitjax.retiming.moves import Moves, landed
from transitjax.retiming.rules import Rules
from transitjax.retiming.running import Running, tabulate
from transitjax.retiming.search import ON_TIME, SCORE, Draft, Effort, Search
from transitjax.retiming.times import Times, anchors
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.trips import Window
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.setting import Setting
from transitjax.study.compare.measures import daily_figures
from transitjax.study.compare.run import run_on
from transitjax.study.statistics import change_pct, clearly_lower
from transitjax.study.vehicles import need

# Running times are tabulated from about this many simulated visits, on at least a few days.
_VISITS_TABULATED, _DAYS_TABULATED = 1_000_000, (4, 64)
# Points of on-time share. The gradient is not asked to make up more.
_HOPELESS = 15
_SHOWN_PERCENTILES = (50, 60, 70, 80, 90, 99)
TRADE_OFF = {"running_times": pl.String, "buses": pl.Int64} | dict.fromkeys(("paid_hours", ON_TIME, SCORE), pl.Float64)


class Plan(NamedTuple):
    search: Search
    draft: Draft

    @property
    def scenario(self) -> Scenario:
        return self.search.moves.applied(self.draft.vector, self.draft.blocks)


class Planner:
    def __init__(
        self,
        scenario: Scenario,
        controller: Controller,
        rules: Rules,
        effort: Effort,
        feed: PublishedFeed | None = None,
    ) -> None:
        self.scenario, self.rules, self.today = scenario, rules, Times.of(scenario)
        self._controller, self._effort, self._feed = controller, effort, feed
        self._ties = None if feed is None else feed.ties()
        self._running = self._tabulated()

    def _tabulated(self) -> Running:
        """For the lines on which published running times bind a driver, a passenger or a layover."""
        scenario, rules = self.scenario, self.rules
        wanted = [
            i
            for i, (line, free) in enumerate(zip(scenario.lines, rules.free_lines(scenario), strict=True))
            if free and (len(anchors(line)) > 2 or line.timed_share or rules.has_targets or rules.more_buses)
        ]
        if not wanted:
            return Running({}, [])
        starts = np.concatenate(self.today.starts) - scenario.start
        builder = Builder(
            scenario, window=Window(min(starts.min(), 0), max(starts.max() + 1, Window.of(scenario).closes))
        )
        days = int(np.clip(_VISITS_TABULATED // builder.most_decisions, *_DAYS_TABULATED))
        options: dict[str, Any] = self._effort.days() | {"replications": days, "trajectories": days}
        # What the simulator has to say of today's service, it says in the final comparison.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            rows = run_on(Setting.built_by(builder), scenario, {"today": self._controller}, **options).trajectories
        assert rows is not None
        return tabulate(scenario, self.today, wanted, rows)

    def search(self, rules: Rules, *, from_table: bool) -> Search:
        moves = Moves(self.scenario, self.today, self._running, rules, from_table=from_table)
        fleet = Fleet(self.scenario, self.today, rules, taken=self._feed.shared_blocks if self._feed else ())
        return Search(moves, fleet, self._ties, self._controller, self._effort)

    def _starting_points(self, rules: Rules) -> tuple[Search, list[Draft]]:
        """Running times come from one table, unless the rules leave too little room to part from today's."""
        if rules.max_move_s is None and self._running.lines:
            search = self.search(rules, from_table=True)
            if drafts := search.starting_points():
                return search, drafts
        search = self.search(rules, from_table=False)
        return search, search.starting_points()

    def broken_today(self) -> list[str]:
        """The rules on times and layovers that today's timetable breaks."""
        on_minutes, found = landed(self.scenario, self.today, self.rules), []
        pairs = zip(on_minutes.starts + on_minutes.stops, self.today.starts + self.today.stops, strict=True)
        if not all(np.array_equal(new, old) for new, old in pairs):
            found.append("times on whole minutes")
        blocks = Blocks.of(self.scenario, self.today)
        free = np.repeat(self.rules.free_lines(self.scenario), np.diff(self.today.first))
        layovers, asked = blocks.layovers(self.today), asked_layovers(self.rules, self.today)
        short = (layovers < asked - 1e-6) & (free | free[blocks.following])
        if self._ties is not None:
            starts = np.concatenate(self.today.starts)
            short |= free & (
                np.fmin(starts - self._ties.comes, self._ties.leaves - starts - self.today.durations) < asked
            )
        unblocked = self.rules.more_buses and np.equal(blocks.names, None)[free].any()  # type: ignore[call-overload]
        if self.rules.has_layover and (short.any() or unblocked):
            found.append(self.rules.layover_in_words())
        return found

    def best(self, progress: Callable[[int], None]) -> Plan:
        search, starts = self._starting_points(self.rules)
        hopeful = [
            each
            for each in starts
            if not self.rules.on_time or search.mean(each, ON_TIME) > self.rules.on_time - _HOPELESS
        ]
        draft = next(filter(None, (search.best_from(each, progress) for each in hopeful)), None)
        if draft is None:
            raise self.refusal(max((search.mean(each, ON_TIME) for each in starts), default=None))
        if self.rules.has_targets or self.rules.more_buses or not search.moves.from_table:
            return Plan(search, draft)
        # No rule asks for new running times, so small changes to today's are tried if they are no better.
        today = daily_figures(Setting.of(self.scenario), self._controller, **self._effort.days())
        if not clearly_lower(change_pct(search.figures(draft)[SCORE], today[SCORE])):
            other = self.search(self.rules, from_table=False)
            start = other.on(other.fleet.today, np.zeros(other.moves.size))
            found = start and other.best_from(start, progress)
            if found and other.mean(found, SCORE) < search.mean(draft, SCORE):
                return Plan(other, found)
        return Plan(search, draft)

    def trade_off(self, search: Search) -> pl.DataFrame:
        """What each percentile of running time takes and gives, with blocks rebuilt and no gradient."""
        rows = []
        for percent in _SHOWN_PERCENTILES if search.moves.cells else ():
            if (draft := search.at_percentile(percent, rebuilt=True)) is not None:
                figures = (search.mean(draft, ON_TIME) or None, search.mean(draft, SCORE))
                rows.append((f"{percent}th percentile", *need(Plan(search, draft).scenario), *figures))
        return pl.DataFrame(rows, TRADE_OFF, orient="row")

    def _meeting(self, **changes: Any) -> Plan | None:
        search, starts = self._starting_points(dataclasses.replace(self.rules, **changes))
        return next((Plan(search, each) for each in starts if search.is_on_time(each)), None)

    def _remedies(self, reached: float | None) -> Iterator[str]:
        rules = self.rules
        if not rules.more_buses and (plan := self._meeting(more_buses=True)):
            buses, today = need(plan.scenario).buses, need(self.scenario).buses
            yield f"--more-buses, with {buses} at the peak where today has {today}"
        for name in ("keep_gaps", "keep_round_minutes", "lock_ends", "max_move_s", "whole_minutes"):
            if getattr(rules, name) and self._meeting(**{name: getattr(Rules(), name)}):
                yield f"leaving out --{name.replace('_', '-')}"
        if rules.on_time and reached is not None and (lower := int(min(reached, rules.on_time) - 2)) > 0:
            yield f"--on-time {lower}"
        for share in (0.75, 0.5, 0.25) if rules.has_layover else ():
            seconds, percent = (round(share * (each or 0)) for each in (rules.layover_s, rules.layover_pct))
            if (seconds or percent) and self._meeting(layover_s=seconds, layover_pct=percent):
                flags = [f"--layover-s {seconds}"] * bool(seconds) + [f"--layover-pct {percent}"] * bool(percent)
                yield " with ".join(flags)
                break

    def refusal(self, reached: float | None) -> InputError:
        """`reached` is the best on-time share within the other rules, or None if those cannot be met."""
        rules = self.rules
        if reached is not None:
            fault = (
                f"is {rules.on_time:g}% on time at timepoints; within the other rules, percentiles reach {reached:.0f}%"
            )
        else:
            fault = f"has {' and '.join(self.broken_today()) or 'room for its trips'}"
        buses = "" if rules.more_buses else " on today's blocks"
        remedies = "; or ".join(self._remedies(reached))
        advice = f"The rules can be met by {remedies}" if remedies else "No one change meets the rules; loosen several"
        return InputError(f"no timetable was found{buses} that {fault}. {advice}. Nothing was written")
