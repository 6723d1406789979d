"""What a calibration used, dropped and assumed."""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import polars as pl


@dataclasses.dataclass
class Account:
    rows: int = 0
    """Rows of stop visits read. Each ends up in a line or in `dropped`."""
    dropped: Counter[str] = dataclasses.field(default_factory=Counter)
    """Rows, by reason."""
    ignored: Counter[str] = dataclasses.field(default_factory=Counter)
    """Single values that were not believed, in rows that were kept."""
    notes: list[str] = dataclasses.field(default_factory=list)

    def drop(self, reason: str, rows: int) -> None:
        if rows:
            self.dropped[reason] += int(rows)

    def ignore(self, reason: str, values: int) -> None:
        if values:
            self.ignored[reason] += int(values)

    def keep(self, frame: pl.DataFrame, wanted: pl.Expr | pl.Series, otherwise: str) -> pl.DataFrame:
        """The wanted rows. The others are counted under the reason given."""
        kept = frame.filter(wanted)
        self.drop(otherwise, frame.height - kept.height)
        return kept

    def losses(self) -> str:
        """Where the rows went, for a message that says none are left."""
        return "; ".join(f"{rows:,} {reason}" for reason, rows in self.dropped.most_common())


def some(names: Sequence[object], most: int = 8) -> str:
    """A list that stays short enough for a message."""
    shown = ", ".join(f"{name!s:.60}" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
