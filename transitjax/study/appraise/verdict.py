"""What to choose, how sure that is, and which assumption would change it."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from transitjax.files.times import format_time
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Weights
from transitjax.study.appraise.options import TODAY, Costs
from transitjax.study.statistics import Estimate, change_pct, clear, estimate, show
from transitjax.study.vehicles import Need

# Paid hours. Rebuilt blocks differ by this much for no reason.
_SAME_HOURS = 0.25
_PRICES = {"paid_hour": "a paid hour", "passenger_hour": "a passenger's hour"}


class Worth(NamedTuple):
    """An option against today's service, for the hours that the scenario covers. Money is None without its prices."""

    name: str
    change_pct: Estimate
    hours_saved: Estimate
    more_buses: int
    more_paid_hours: float
    cost: float | None
    cost_per_hour_saved: float | None
    net_worth: Estimate


class Verdict(NamedTuple):
    choice: str
    """It is `today` if no option is clearly better."""
    headline: str
    details: list[str]
    ties: list[str]
    turning_points: list[str]

    def sentences(self) -> list[str]:
        return [self.headline, *self.details, *self.ties, *self.turning_points]


def _quoted(name: str) -> str:
    return "today's service" if name == TODAY else f"“{name}”"


def _amount(count: float, unit: str, units: str, decimals: int = 0) -> str:
    if not round(count, decimals):
        return f"the same {units}"
    return f"{abs(count):,.{decimals}f} {'more' if count > 0 else 'fewer'} {unit if abs(count) == 1 else units}"


@dataclasses.dataclass(frozen=True)
class Judge:
    """With both prices, options rank by net worth. Otherwise those that cost no more than today come first, by gain."""

    days: dict[str, pl.DataFrame]
    needs: dict[str, Need]
    other_costs: dict[str, float]
    weights: Weights
    prices: Costs

    @property
    def is_priced(self) -> bool:
        return self.prices.paid_hour is not None and self.prices.passenger_hour is not None

    def _seconds(self, name: str) -> np.ndarray:
        parts = (getattr(self.weights, part) * self.days[name][f"{part}_s"].to_numpy() for part in Weights.model_fields)
        return np.sum(list(parts), axis=0)

    def _hours_saved(self, name: str) -> np.ndarray:
        """By day. Demand is today's, though another timetable moves a few passengers across the window's edges."""
        return (self._seconds(TODAY) - self._seconds(name)) * estimate(self.days[TODAY]["passengers"]).mean / 3600

    def _cost(self, name: str) -> float | None:
        if self.prices.paid_hour is None:
            return None
        return (
            self.prices.paid_hour * (self.needs[name].paid_hours - self.needs[TODAY].paid_hours)
            + self.other_costs[name]
        )

    def _merit(self, name: str) -> np.ndarray:
        """By day, what the ranking goes by."""
        if self.is_priced:
            return (self.prices.passenger_hour or 0) * self._hours_saved(name) - (self._cost(name) or 0)
        return self._hours_saved(name)

    def _is_dearer(self, name: str) -> bool:
        """Whether it costs more than today, with no price to weigh that by."""
        own, today = self.needs[name], self.needs[TODAY]
        more = own.buses > today.buses or own.paid_hours > today.paid_hours + _SAME_HOURS or self.other_costs[name] > 0
        return more and not self.is_priced

    def worth(self, name: str) -> Worth:
        saved, cost = estimate(self._hours_saved(name)), self._cost(name)
        saves = clear(saved) and (saved.mean or 0) > 0
        return Worth(
            name=name,
            change_pct=change_pct(self._seconds(name), self._seconds(TODAY)),
            hours_saved=saved,
            more_buses=self.needs[name].buses - self.needs[TODAY].buses,
            more_paid_hours=self.needs[name].paid_hours - self.needs[TODAY].paid_hours,
            cost=cost,
            cost_per_hour_saved=cost / saved.mean if cost is not None and saves and saved.mean else None,
            net_worth=estimate(self._merit(name)) if self.is_priced else Estimate(None, None),
        )

    def _order(self) -> list[str]:
        """Today's service is among them, and wins a tie."""
        return sorted(self.days, key=lambda name: (self._is_dearer(name), -(estimate(self._merit(name)).mean or 0)))

    def ranked(self) -> list[Worth]:
        return [self.worth(name) for name in self._order() if name != TODAY]

    def _differ(self, first: str, second: str) -> bool:
        return clear(estimate(self._merit(first) - self._merit(second)))

    def choice(self) -> str:
        """The first in rank that clearly beats today's service."""
        better = itertools.takewhile(lambda name: name != TODAY, self._order())
        return next((name for name in better if self._differ(name, TODAY)), TODAY)

    def verdict(self, scenario: Scenario) -> Verdict:
        choice, hours = self.choice(), f"from {format_time(scenario.start)} to {format_time(scenario.end)}"
        if choice == TODAY:
            kind = "is clearly worth its price" if self.is_priced else "clearly helps passengers at no further cost"
            headline, details = f"Keep today's service: no option {kind} {hours}.", []
        else:
            worth = self.worth(choice)
            headline, details = f"Choose {_quoted(choice)}: it {self._effect(worth)}, {hours}.", self._money(worth)
        dearer = [each for each in self.ranked() if self._is_dearer(each.name) and clear(each.hours_saved)]
        for each in dearer[:1]:
            if (each.hours_saved.mean or 0) > (self.worth(choice).hours_saved.mean or 0):
                details.append(f"If more can be spent, {_quoted(each.name)} {self._effect(each)}.")
        if not self.is_priced:
            details.append("Without both prices, options that cost no more than today's service rank first.")
        if not any(self.other_costs.values()):
            details.append("No cost is counted for works or equipment; give each option its cost to count one.")
        return Verdict(choice, headline, details, list(self._ties(choice)), self._turning_points(choice))

    def _effect(self, worth: Worth) -> str:
        saved, change = worth.hours_saved, worth.change_pct
        verb, size = ("saves" if (saved.mean or 0) >= 0 else "costs"), saved._replace(mean=abs(saved.mean or 0))
        percent = show(change._replace(mean=abs(change.mean or 0)), 1)
        buses = _amount(worth.more_buses, "bus", "buses")
        hours = _amount(worth.more_paid_hours, "paid hours", "paid hours", decimals=1)
        needs = f"{buses} and {hours}".replace("the same buses and the same", "the same buses and")
        amount = show(size, 0 if (size.ci95 or 0) > 3 else 1)
        return f"{verb} passengers {amount} weighted hours ({percent}%), with {needs}"

    def _money(self, worth: Worth) -> list[str]:
        if worth.cost is None:
            return []
        found = [f"It saves the agency {-worth.cost:,.0f}." if worth.cost <= -0.5 else f"It costs {worth.cost:z,.0f}."]
        if worth.cost >= 0.5 and worth.cost_per_hour_saved is not None:
            found = [f"It costs {worth.cost:,.0f}, or {worth.cost_per_hour_saved:,.2f} for each passenger-hour saved."]
        return found + [f"At your prices its net worth is {show(worth.net_worth, 0)} for these hours."] * self.is_priced

    def _ties(self, choice: str) -> Iterator[str]:
        """The choice against every other option, and then each option against the next in rank."""
        order = self._order()
        pairs = [(choice, name) for name in order if name != choice]
        pairs += [pair for pair in itertools.pairwise(order) if choice not in pair]
        close = [(a, b) for a, b in pairs if self._is_dearer(a) == self._is_dearer(b) and not self._differ(a, b)]
        if choice != TODAY and not any(choice in pair for pair in close):
            yield "Its lead is more than the luck of the days."
        for first, second in close:
            same = np.array_equal(self._merit(first), self._merit(second), equal_nan=True)
            outcome = "give the same result" if same else "cannot be told apart on these days"
            text = f"{_quoted(first)} and {_quoted(second)} {outcome}."
            yield text[0].upper() + text[1:]

    def _variants(self) -> Iterator[tuple[str, Self]]:
        for factor, word in ((0.5, "half"), (2, "twice")):
            for part in ("waiting", "walking", "transfer", "denied"):
                weights = self.weights.replace(**{part: min(factor * getattr(self.weights, part), 1000)})
                what = {"transfer": "changing buses", "denied": "being left behind"}.get(part, part)
                yield f"{what} counted {word} as much", dataclasses.replace(self, weights=weights)
            for price, what in _PRICES.items() if self.is_priced else ():
                prices = self.prices.model_copy(update={price: factor * getattr(self.prices, price)})
                yield f"{what} were worth {word} as much", dataclasses.replace(self, prices=prices)

    def _turning_points(self, choice: str) -> list[str]:
        found = [
            f"If {change}, the choice would be {_quoted(other)}."
            for change, judge in self._variants()
            if (other := judge.choice()) != choice
        ]
        varied = "any one price, or " * self.is_priced + "the weight of any one part of a journey"
        found = found or [f"The choice stands if {varied} is halved or doubled."]
        rivals, gain = [name for name in self._order() if name != choice], self.worth(choice).hours_saved.mean or 0
        if choice != TODAY and gain > 0:
            lead = estimate(self._merit(choice) - self._merit(rivals[0])).mean or 0
            lead /= (self.prices.passenger_hour or np.nan) if self.is_priced else 1
            if 0 < lead < gain:
                found.append(
                    f"If the choice brought less than {1 - lead / gain:.0%} of the gain that is assumed, "
                    f"{_quoted(rivals[0])} would rank above it."
                )
        return found
