"""What a scheduler asks of a new timetable."""

import dataclasses

from transitjax.errors import InputError
from transitjax.scenario.schema.description import Scenario

ROUND_MINUTES_S = 300


@dataclasses.dataclass(frozen=True)
class Rules:
    """The fields are the arguments of `retime` that have these names."""

    fixed: frozenset[str] = frozenset()
    max_move_s: float | None = None
    whole_minutes: bool = False
    keep_gaps: bool = False
    keep_round_minutes: bool = False
    lock_ends: bool = False
    on_time: float | None = None
    layover_s: float | None = None
    layover_pct: float | None = None
    more_buses: bool = False

    @property
    def unit_s(self) -> int:
        return 60 if self.whole_minutes else 1

    @property
    def has_layover(self) -> bool:
        return bool(self.layover_s or self.layover_pct)

    @property
    def has_targets(self) -> bool:
        """Whether something is asked that may take other running times, or other gaps, to meet."""
        return self.has_layover or bool(self.on_time)

    def free_lines(self, scenario: Scenario) -> list[bool]:
        return [not self.fixed & {line.line, line.route_id} for line in scenario.lines]

    def layover_in_words(self) -> str:
        parts = [f"{self.layover_s:g} s"] if self.layover_s else []
        parts += [f"{self.layover_pct:g}% of the trip"] if self.layover_pct else []
        return f"layovers of at least {' and '.join(parts)}"

    def check(self, scenario: Scenario) -> None:
        for name in sorted(self.fixed - {each for line in scenario.lines for each in (line.line, line.route_id)}):
            raise InputError(f"there is no line or route {name!r:.60} to fix; see lines.csv")
        if not any(self.free_lines(scenario)):
            raise InputError("every line is fixed, so there is nothing to move; leave one free")
        ranges = {
            "max_move_s": (self.unit_s, 6 * 3600, "seconds"),
            "on_time": (0, 100, "per cent"),
            "layover_s": (0, 3000, "seconds"),
            "layover_pct": (0, 100, "per cent"),
        }
        for name, (low, high, unit) in ranges.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise InputError(f"{name} is {value:g}; give from {low} to {high:,} {unit}")
            if unit == "per cent" and 0 < (value or 0) < 1:
                raise InputError(f"{name} is {value:g}, but it is in per cent; give {100 * value:g}")
        if self.on_time and not any(stop.timepoint for line in scenario.lines for stop in line.stops[:-1]):
            raise InputError("on_time is counted at timepoints, and there are none; mark some in stops.csv")
