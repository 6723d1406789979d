"""A scenario as people describe it, checked as a whole."""

from typing import Self

from pydantic import model_validator

from transitjax.scenario.schema.checks import check_scenario
from transitjax.scenario.schema.parts import ScenarioParts, Stop


class Scenario(ScenarioParts):
    """A network, its passengers and the measured window.

    Controllers know of `factors`, which recur every day, but not of `disruptions`; and of `incidents` once they begin.
    `assumptions` are sentences that every result made from the scenario repeats.
    `timezone`, such as `Europe/Zurich`, turns a live feed's timestamps into times of day.
    Two scenarios that differ only in their `provenance` are equal.
    """

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_scenario(self)
        return self

    def _simulated(self) -> tuple[object, ...]:
        """A stored comparison leaves `live_timetable` out, and is still of the same scenario."""
        return tuple(value for name, value in self if name not in ("live_timetable", "provenance"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._simulated() == other._simulated()

    def __hash__(self) -> int:
        return hash(self._simulated())

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {len(self.lines)} lines, {len(self.demand)} passenger flows>"

    __str__ = __repr__

    def scaled(self, *, demand: float = 1, running_time: float = 1, spread: float = 1) -> Self:
        """A copy with every demand, mean running time or running-time sd multiplied. Given times stay."""

        def link(stop: Stop) -> Stop:
            if stop.run_mean_s is None or stop.run_sd_s is None:
                return stop
            return stop.replace(run_mean_s=stop.run_mean_s * running_time, run_sd_s=stop.run_sd_s * spread)

        return self.replace(
            lines=[line.replace(stops=[link(stop) for stop in line.stops]) for line in self.lines],
            demand=[flow.replace(per_hour=flow.per_hour * demand) for flow in self.demand],
        )
