"""What a calibration used, dropped and assumed."""

import dataclasses
import warnings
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

    def note(self, text: str) -> None:
        """Add a note, unless it has been made already."""
        if text not in self.notes:
            self.notes.append(text)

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

    def remarks(self) -> tuple[str, ...]:
        """The notes, and a line for each kind of value that was ignored."""
        return (*self.notes, *(f"ignored {what}: {count:,}" for what, count in self.ignored.items()))

    def losses(self) -> str:
        """Where the rows went, for a message that says none are left."""
        return "; ".join(f"{rows:,} {reason}" for reason, rows in self.dropped.most_common())


def warn(text: str) -> None:
    """For what a user has to judge. What the records settle beyond doubt is only a note."""
    warnings.warn(text, stacklevel=1)


def some(names: Sequence[object], most: int = 8) -> str:
    """A list that stays short enough for a message."""
    texts = map(str, names[:most])
    # Paths differ at the end.
    shown = ", ".join(text if len(text) <= 60 else f"{text[:17]}...{text[-40:]}" for text in texts)
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
