"""A gain, measured again in another window.

Holding the first measured trips and hurrying the last moves waiting onto passengers who are not counted. Whatever is
fitted to one window can learn that, and it is worth nothing in another.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from transitjax.files.times import format_time
from transitjax.scenario.arrays.trips import Window
from transitjax.scenario.schema.description import Scenario
from transitjax.study.statistics import Estimate, change_pct, clearly_lower, estimate, show


class OtherWindow(NamedTuple):
    start: str
    end: str
    change: Estimate
    """In the units of what was lowered."""
    change_pct: Estimate
    """Of the weighted seconds per passenger."""

    @classmethod
    def of(
        cls, scenario: Scenario, window: Window, *, changes: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> Self:
        """From each day's change in what was lowered, and its two scores."""
        start, end = (format_time(round(max(scenario.start + edge, 0))) for edge in window)
        return cls(start=start, end=end, change=estimate(changes), change_pct=change_pct(after, before))

    @property
    def confirms(self) -> bool:
        """A window in which no trip starts has nothing to say against the gain."""
        return self.change.mean is None or clearly_lower(self.change)

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"change": self.change._asdict(), "change_pct": self.change_pct._asdict()}

    def sentence(self, *, in_pct: bool = True) -> str:
        if self.change.mean is None:
            return f"No trip starts from {self.start} to {self.end}, so the gain could not be checked there."
        change = f"{show(self.change_pct, 2)} %" if in_pct else show(self.change, 2)
        return f"Measured on the trips from {self.start} to {self.end} instead, the change is {change}."
