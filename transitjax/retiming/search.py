"""From a scheduler's percentiles, by gradient, to the timetable that is best for passengers within the rules."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.parameters import Parameter
from transitjax.execution.batch import MAX_REPLICATIONS
from transitjax.execution.devices import Device
from transitjax.retiming.blocks import Blocks, Fleet
from transitjax.retiming.limits import Limits, Ties
from transitjax.retiming.moved_days import Figures, MovedDays
from transitjax.retiming.moves import Moves
from transitjax.study.statistics import clearly_lower, estimate
from transitjax.study.tune.descent import Descent

ON_TIME, SCORE = "on_time_timepoints_pct", "weighted_s"
PERCENTILES = (50, 55, 60, 65, 70, 75, 80, 85, 90, 95, 99)
_LEARNING_RATE = 0.2
# Timetables are compared after these shares of the steps.
_CANDIDATES = (0.25, 0.5, 0.75, 1.0)
# A step has gone over a cliff if its best day is this many of standard deviations above the last step's mean.
_CLIFF = 3.0
# Points of on-time share. The price of a point grows by this share for each that is missing, up to the most.
_PRICE_STEP, _MOST_MISSING = 0.1, 3
# A bus is not saved at more than this share of passengers' weighted time, since the gaps would have been spoilt for it.
_WORTH_OF_A_BUS = 0.01
_EASINGS_S, _MOST_FAILURES = range(0, 601, 60), 3
# Shares of the way from the median running times to the 90th percentile, by which slack is added or taken.
_SLACKS = (0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0, 1.5)
# A move that gains less than this share of the score is not worth a change of the timetable.
_LEAST_GAIN = 3e-4
_MOST_GROUPS_UNDONE = 8


class Effort(NamedTuple):
    seed: int
    device: Device
    steps: int
    days_a_step: int
    days_to_choose: int
    """Timetables are compared on so many days. Neither these nor a step's are met by any comparison."""

    def days(self, batch: int = 0) -> dict[str, Any]:
        first = MAX_REPLICATIONS + batch * self.days_to_choose
        return {"seed": self.seed, "device": self.device, "first": first, "replications": self.days_to_choose}

    def days_of_step(self, step: int) -> dict[str, Any]:
        first = MAX_REPLICATIONS + 2 * self.days_to_choose + step * self.days_a_step
        return self.days() | {"first": first, "replications": self.days_a_step}


class Draft(NamedTuple):
    vector: np.ndarray
    blocks: Blocks
    limits: Limits

    def moved_to(self, vector: np.ndarray, **options: Any) -> "Draft":
        """To the nearest place within the limits. It stays where it is if none is found in time."""
        found = self.limits.nearest(vector, **options)
        return self if found is None else self._replace(vector=found)


class Search:
    def __init__(self, moves: Moves, fleet: Fleet, ties: Ties | None, controller: Controller, effort: Effort) -> None:
        self.moves, self.fleet, self._ties, self._effort = moves, fleet, ties, effort
        self._rules, self._simulated = moves.rules, MovedDays(moves, controller)
        self._seen: dict[tuple[bytes, bytes, int], Figures] = {}

    def figures(self, draft: Draft, batch: int = 0) -> Figures:
        key = draft.vector.tobytes(), draft.blocks.following.tobytes(), batch
        if key not in self._seen:
            self._seen[key] = self._simulated.figures(draft.vector, draft.blocks, **self._effort.days(batch))
        return self._seen[key]

    def mean(self, draft: Draft, figure: str) -> float:
        return estimate(self.figures(draft)[figure]).mean or 0

    def is_on_time(self, draft: Draft, spare: float = 0) -> bool:
        """Whether the share is so far above the least that other days will nearly always show it too."""
        if not self._rules.on_time:
            return True
        if self.mean(draft, ON_TIME) < self._rules.on_time + spare:
            return False
        share = estimate(np.concatenate([self.figures(draft, batch)[ON_TIME] for batch in (0, 1)]))
        return (share.mean or 0) - 1.4 * (share.ci95 or 0) >= self._rules.on_time + spare

    def buses(self, draft: Draft) -> int:
        return self.fleet.buses(self.moves.times(draft.vector), draft.blocks)

    def _limits(self, blocks: Blocks | None, *, rebuilt: bool) -> Limits:
        return Limits(self.moves, blocks, self._ties, realistic=rebuilt and self._rules.max_move_s is None)

    def on(
        self, blocks: Blocks, vector: np.ndarray, *, rebuilt: bool = False, price: np.ndarray | None = None
    ) -> Draft | None:
        """The nearest timetable that these blocks can run, if there is any."""
        limits = self._limits(blocks, rebuilt=rebuilt)
        found = limits.nearest(vector, price=price)
        return None if found is None else Draft(found, blocks, limits.as_realistic_as(found))

    def at_percentile(self, percent: float, *, rebuilt: bool) -> Draft | None:
        """As a scheduler would make it, on today's blocks or on new ones."""
        vector = self.moves.at_percentile(percent)
        if not rebuilt:
            return self.on(self.fleet.today, vector)
        unblocked = self._limits(None, rebuilt=True).nearest(vector)
        if unblocked is None:
            return None
        return self.on(self.fleet.matched(self.moves.times(unblocked)), unblocked, rebuilt=True)

    def _ladder(self, *, rebuilt: bool) -> dict[int, Draft]:
        percentiles = PERCENTILES if self.moves.cells else PERCENTILES[:1]
        drafts = {percent: self.at_percentile(percent, rebuilt=rebuilt) for percent in percentiles}
        return {percent: draft for percent, draft in drafts.items() if draft is not None}

    @functools.cached_property
    def rebuilt_ladder(self) -> dict[int, Draft]:
        return self._ladder(rebuilt=True)

    def starting_points(self) -> list[Draft]:
        """Those with the fewest buses come first. If no percentile is on time, the nearest to it is the only one."""
        rebuilt = self._rules.more_buses
        if not self._rules.on_time:
            draft = self.at_percentile(PERCENTILES[0], rebuilt=rebuilt)
            return [] if draft is None else [self._on_fewer_buses(draft) if rebuilt else draft]
        ladder = list((self.rebuilt_ladder if rebuilt else self._ladder(rebuilt=False)).values())
        draft = next((each for each in ladder if self.is_on_time(each)), None)
        if draft is None:
            return [max(ladder, key=lambda each: self.mean(each, ON_TIME))] if ladder else []
        # The gradient may make up what a percentile lacks on fewer buses.
        fewer = [each for each in ladder if rebuilt and self.buses(each) < self.buses(draft)]
        nearly = [each for each in fewer[-1:] if self.mean(each, ON_TIME) > self._rules.on_time - _MOST_MISSING]
        least = self._on_fewer_buses(draft) if rebuilt else draft
        return [*(each for each in nearly if self.buses(each) < self.buses(least)), least]

    def _on_fewer_buses(self, draft: Draft) -> Draft:
        """Blocks that would work if trips were a little shorter may be made to work by moving some starts."""
        best, times, failed = draft, self.moves.times(draft.vector), set[bytes]()
        # Starts move sooner than running times shrink.
        price = self.moves.price * np.where(np.arange(self.moves.size) < self.moves.cells, 50, 1)
        for eased_s in _EASINGS_S:
            blocks = self.fleet.matched(times, eased_s=eased_s)
            if self.fleet.buses(times, blocks) >= self.buses(best) or blocks.following.tobytes() in failed:
                continue
            tried = self.on(blocks, draft.vector, rebuilt=True, price=price)
            is_fewer = tried is not None and self.buses(tried) < self.buses(best) and self.is_on_time(tried)
            if tried and is_fewer and self.mean(tried, SCORE) < self.mean(best, SCORE) * (1 + _WORTH_OF_A_BUS):
                best = tried
            else:
                failed.add(blocks.following.tobytes())
                if len(failed) == _MOST_FAILURES:
                    break
        return best

    @functools.cached_property
    def _slack(self) -> np.ndarray:
        return (self.moves.at_percentile(90) - self.moves.at_percentile(50)) * (self.moves.scale > 0)

    def _first_price(self, draft: Draft) -> float:
        """The weighted seconds that a point of on-time share costs, if it is bought with slack everywhere."""
        if not self._rules.on_time:
            return 0
        days = self._effort.days_of_step(0)
        cost, gain = (
            np.nanmean(self._simulated.gradients(draft.vector, draft.blocks, {name: 1}, **days)[1] @ self._slack)
            for name in (SCORE, ON_TIME)
        )
        return float(np.clip(cost / max(gain, 1e-9), *(np.array([2e-4, 1e-2]) * self.mean(draft, SCORE))))

    @staticmethod
    def _priced(figures: Figures, price: float) -> np.ndarray:
        return figures[SCORE] - price * np.nan_to_num(figures[ON_TIME])

    def descend(self, start: Draft, progress: Callable[[int], None]) -> tuple[Draft, float]:
        """Give the best timetable, and the price of a point of on-time share, which rises while points are missing.

        A missed transfer is a cliff beside the best offset, which a gradient may not see. So a step that scores far
        worse is taken back and later ones are shorter, and several timetables are scored.
        """
        scale, steps, candidates = self.moves.scale, self._effort.steps, [start]
        no_moves = {"moves": Parameter(np.zeros(len(scale)), -np.inf, np.inf, 1.0)}
        # The price moves, so the scores of steps that are far apart cannot be compared.
        descent = Descent(no_moves, steps, _LEARNING_RATE, turns_back=False)
        vector, length, price = start.vector, 1.0, self._first_price(start)
        last: tuple[np.ndarray, Figures, np.ndarray] | None = None
        for step in range(1, steps + 1):
            here, days = start.moved_to(vector, exact=False), self._effort.days_of_step(step)
            figures, gradients = self._simulated.gradients(
                here.vector, here.blocks, {SCORE: 1, ON_TIME: -price}, **days
            )
            if last is not None and len(gradients) > 3:
                before = self._priced(last[1], price)
                if self._priced(figures, price).min() > before.mean() + _CLIFF * before.std():
                    (vector, figures, gradients), length = last, length / 2
            last, descent.values["moves"] = (vector, figures, gradients), np.zeros(len(scale))
            descent.step(self._priced(figures, price), {"moves": gradients * scale})
            vector = start.limits.projected(vector + length * descent.values["moves"] * scale)
            missing = (self._rules.on_time or 0) + 1 - np.nan_to_num(figures[ON_TIME]).mean()
            price *= np.exp(_PRICE_STEP * np.clip(missing, -_MOST_MISSING, _MOST_MISSING))
            if step in [max(round(share * steps), 1) for share in _CANDIDATES]:
                candidates += [start.moved_to(each) for each in (vector, last[0])[: 1 + (length < 1)]]
            progress(step)
        return min(candidates, key=lambda each: np.nanmean(self._priced(self.figures(each), price))), price

    def _undoings(self) -> Iterator[tuple[np.ndarray, bool]]:
        """Places in the vector, and whether only what they have in common is undone."""
        lines = [own for own in self.moves.lines if len(own.offset)]
        yield np.arange(self.moves.cells, self.moves.size), False
        yield np.concatenate([own.offset for own in lines]), True
        for group in np.array_split(range(len(lines)), min(len(lines), _MOST_GROUPS_UNDONE)):
            yield np.concatenate([lines[i].offset for i in group]), False
            yield np.concatenate([lines[i].own for i in group]), False

    def without_idle_moves(self, draft: Draft, price: float) -> Draft:
        """Starts go back to where they were, unless that is clearly worse."""
        best = self._priced(self.figures(draft), price) + _LEAST_GAIN * self.figures(draft)[SCORE]
        for places, in_common in self._undoings():
            vector, forcing = draft.vector.copy(), self.moves.price.copy()
            if not vector[places].any():
                continue
            vector[places] -= np.percentile(vector[places], 50, method="nearest") if in_common else vector[places]
            forcing[places] *= 100
            tried = draft.moved_to(vector, price=forcing)
            moved_less = self._moved_s(tried) < self._moved_s(draft)
            if moved_less and not clearly_lower(estimate(best - self._priced(self.figures(tried), price))):
                draft = tried
        return draft

    def _moved_s(self, draft: Draft) -> float:
        return sum(np.abs(own.starts @ draft.vector).sum() for own in self.moves.lines)

    def just_on_time(self, draft: Draft, spare: float = 0) -> Draft | None:
        """With the slack that it takes to be on time, or with less of it while that helps passengers."""
        if not self._rules.on_time:
            return draft
        if not self.is_on_time(draft, spare):
            slacker = (draft.moved_to(draft.vector + share * self._slack) for share in _SLACKS)
            return next((each for each in slacker if self.is_on_time(each, spare)), None)
        best = draft
        for tried in (draft.moved_to(draft.vector - share * self._slack) for share in _SLACKS):
            if not self.is_on_time(tried, spare) or self.mean(tried, SCORE) > self.mean(best, SCORE):
                break
            best = tried
        return best

    def best_from(self, start: Draft, progress: Callable[[int], None]) -> Draft | None:
        """None if no timetable on these blocks was found to be on time."""
        draft, price = self.descend(start, progress)
        found = (self.just_on_time(each) for each in (self.without_idle_moves(draft, price), start)[: 1 + (price > 0)])
        return min(filter(None, found), key=lambda each: self.mean(each, SCORE), default=None)
