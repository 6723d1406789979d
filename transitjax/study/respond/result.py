"""What the responses won back, and who lost by them."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from transitjax.execution.continuing import Ending
from transitjax.files.times import format_time
from transitjax.scenario.arrays.trips import Window
from transitjax.scenario.schema.description import Scenario
from transitjax.study.respond.candidates import LONGEST_HOLD_S, STANDBY_S
from transitjax.study.respond.edits import Response
from transitjax.study.respond.knowledge import BLOCKAGE_S
from transitjax.study.respond.room import Ranking
from transitjax.study.respond.streets import TURN_S
from transitjax.study.statistics import Estimate, clear, estimate, ratio_estimate, show

FORMAT = 1
# A line is looked at in so many stretches, for those who lose.
_STRETCHES = 4


class Way(NamedTuple):
    """The days without the incidents, with them, or with the responses too."""

    weighted: np.ndarray
    """Passengers' weighted seconds, by [day, line, stop]."""
    journeys: np.ndarray
    visits: pl.DataFrame
    """Those of the day that is shown."""

    @classmethod
    def of(cls, batches: Sequence[Ending], days: int, visits: pl.DataFrame) -> Self:
        weighted, journeys = (np.concatenate(part)[:days] for part in zip(*(each[:2] for each in batches), strict=True))
        return cls(weighted.astype(float), journeys.astype(float), visits)

    @property
    def per_passenger(self) -> np.ndarray:
        return self.weighted / np.maximum(self.journeys, 1)[:, None, None]


class Loss(NamedTuple):
    line: str
    first_stop: int
    last_stop: int
    hours: Estimate


@dataclasses.dataclass(frozen=True, repr=False)
class Responding:
    """The result of `respond`. Hours are passengers' weighted hours in a day."""

    scenario: Scenario
    controller: str
    seed: int
    window: Window
    ways: dict[str, Way]
    responses: list[list[Response]]
    """By day, what was done on each occasion, in order of time."""
    burdens: dict[str, float]
    """A day's mean of each column of `tables.burdens`."""
    shown_day: int
    rankings: tuple[Ranking, ...]
    """Those of the day that is shown."""

    def _hours(self, more: str, less: str) -> np.ndarray:
        """By [day, line, stop]."""
        change = self.ways[more].per_passenger - self.ways[less].per_passenger
        return change * self.ways["ordinary"].journeys.mean() / 3600

    def _daily(self, more: str, less: str) -> np.ndarray:
        return self._hours(more, less).sum(axis=(1, 2))

    @property
    def hours_lost(self) -> Estimate:
        """What the incidents cost if nothing is done."""
        return estimate(self._daily("no response", "ordinary"))

    @property
    def hours_saved(self) -> Estimate:
        return estimate(self._daily("no response", "response"))

    @property
    def recovered_pct(self) -> Estimate:
        """It is undefined if the incidents cost nothing."""
        return ratio_estimate(100 * self._daily("no response", "response"), self._daily("no response", "ordinary"))

    @property
    def standby_hours(self) -> Estimate:
        return estimate(np.array([sum(each.standby_hours for each in day) for day in self.responses]))

    @property
    def visits(self) -> pl.DataFrame:
        """Every stop visit of the day that is shown. Its `way` is `ordinary`, `no response` or `response`."""
        return pl.concat(way.visits.select(pl.lit(name).alias("way"), pl.all()) for name, way in self.ways.items())

    def choices(self, occasion: int) -> list[tuple[str, int]]:
        """On how many days each kind of response was taken."""
        return Counter(day[occasion].kind for day in self.responses).most_common()

    def losses(self) -> list[Loss]:
        """The stretches on which passengers clearly spend more time with the responses than without, worst first."""
        hours, found = self._hours("response", "no response"), []
        for i, line in enumerate(self.scenario.lines):
            for stops in np.array_split(np.arange(len(line.stops)), min(_STRETCHES, len(line.stops) // 2)):
                lost = estimate(hours[:, i, stops].sum(axis=1))
                if clear(lost) and (lost.mean or 0) >= 0.05:
                    found.append(Loss(line.line, int(stops[0]) + 1, int(stops[-1]) + 1, lost))
        return sorted(found, key=lambda loss: -(loss.hours.mean or 0))

    def headline(self) -> str:
        subject = "The incidents cost" if len(self.scenario.incidents) > 1 else "The incident costs"
        cost = f"{subject} passengers {show(self.hours_lost, 0)} weighted hours."
        if not any(each._edits for day in self.responses for each in day):
            return f"{cost} No response clearly beats doing nothing."
        share = f", or {show(self.recovered_pct, 0)}%" * (clear(self.hours_lost) and (self.hours_lost.mean or 0) > 0)
        return f"{cost} Responding wins back {show(self.hours_saved, 0)}{share}."

    def costs(self) -> list[str]:
        """Who pays, in sentences."""
        found = []
        if hours := self.standby_hours.mean:
            found.append(
                f"Standbys are out for {hours:.1f} hours a day, until the last of their trips in the scenario."
            )
        if (held := self.burdens["held"]) >= 0.5:
            minutes = self.burdens["held_s"] / held / 60
            found.append(f"{held:.0f} passengers a day are on a bus that an order holds, for {minutes:.1f} min each.")
        if (leaving := self.burdens["leaving"]) >= 0.5:
            found.append(f"{leaving:.0f} passengers a day leave a bus where it turns short or begins to skip stops.")
        if (passed := self.burdens["stops_passed"]) >= 0.05:
            found.append(f"At {passed:.1f} stops a day, a bus takes nobody on, and those there wait for the next.")
        for loss in self.losses():
            where = f"At stops {loss.first_stop} to {loss.last_stop} of line {loss.line}"
            found.append(f"{where}, passengers lose {show(loss.hours, 1)} weighted hours by the responses.")
        worse = int(np.sum(self._daily("response", "no response") > 1e-6))
        return [*found, f"On {worse} of {len(self.responses)} days, doing nothing would have turned out better."]

    def assumptions(self) -> list[str]:
        opens, closes = (format_time(max(self.scenario.start + time, 0)) for time in self.window)
        return [
            f"passengers: those of the trips from {opens} to {closes} count, so that no cost falls just outside",
            f"orders: all are followed, and a bus on the road is held for at most {LONGEST_HOLD_S // 60} min",
            f"turning: it takes {TURN_S / 60:g} min, at a timepoint or, on a line with none, at a control stop",
            f"standbys: one moves after {STANDBY_S / 60:g} min, and drives empty along the lines' own streets",
            *[f"blockages: the control room expects one to last {BLOCKAGE_S / 60:g} more min, give or take half"]
            * any(each.kind == "blockage" for each in self.scenario.incidents),
        ]

    def to_dict(self) -> dict[str, Any]:
        figures = ("recovered_pct", "hours_lost", "hours_saved", "standby_hours")
        return {
            "format": FORMAT,
            "scenario": self.scenario.name,
            "controller": self.controller,
            "seed": self.seed,
            "replications": len(self.responses),
            **{name: getattr(self, name)._asdict() for name in figures},
            "shown_day": self.shown_day,
            "decisions": [self._decision(number, ranking) for number, ranking in enumerate(self.rankings)],
            "burdens": self.burdens,
            "losses": [loss._asdict() | {"hours": loss.hours._asdict()} for loss in self.losses()],
            "assumptions": [*self.scenario.assumptions, *self.assumptions()],
        }

    def _decision(self, number: int, ranking: Ranking) -> dict[str, Any]:
        return {
            "occasion": ranking.occasion,
            "days_by_response": dict(self.choices(number)),
            "orders": list(ranking.best.words),
            "responses": [
                {"kind": response.kind, "orders": list(response.words), "hours_saved": saved._asdict()}
                | {"standby_hours": response.standby_hours, "futures": futures}
                for response, saved, futures in ranking.responses
            ],
        }

    def __repr__(self) -> str:
        days = len(self.responses)
        lines = [f"{self.scenario.name}, under {self.controller}, on {days} days, with 95% intervals:", self.headline()]
        for number, ranking in enumerate(self.rankings):
            taken = "; ".join(f"{kind}: {count}" for kind, count in self.choices(number))
            lines += ["", f"{ranking.occasion}. Days by response: {taken}.", f"On day {self.shown_day}:"]
            lines += [f"  {words}" for words in ranking.best.words]
            if ranking.best._edits:
                lines.append(f"  That is expected to save {show(ranking.responses[0].hours_saved, 0)} weighted hours.")
        assumed = [f"Assumed: {each}" for each in (*self.scenario.assumptions, *self.assumptions())]
        return "\n".join([*lines, "", *self.costs(), *assumed])
