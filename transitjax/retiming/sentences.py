"""What happens to each line, in words."""

import numpy as np

from transitjax.files.times import format_time
from transitjax.retiming.rules import ROUND_MINUTES_S
from transitjax.retiming.tables import Change, LineChange

_MOST_NAMED = 4


def _minutes(seconds: float) -> str:
    return f"{round(abs(seconds) / 60, 1):g}"


def _by(seconds: float) -> str:
    size = f"{abs(seconds):.0f} s" if abs(seconds) < 60 else f"{_minutes(seconds)} min"
    return f"{size} {'later' if seconds > 0 else 'earlier'}"


def _span(seconds: np.ndarray) -> str:
    return f"{' to '.join(dict.fromkeys(map(_minutes, (seconds.min(), seconds.max()))))} min"


def _starts(own: LineChange) -> str:
    moves, count = np.round(own.new[:, 0] - own.old[:, 0]), len(own.old)
    moved = np.flatnonzero(moves)
    if not len(moved):
        return "No trip starts at another time"
    if count > 1 and not np.ptp(moves):
        return f"All {count} trips start {_by(moves[0])}"
    sizes = list(dict.fromkeys(map(_by, (moves[moved].min(), moves[moved].max()))))
    text = f"{len(moved)} of {count} trips {'starts' if len(moved) == 1 else 'start'} "
    text += sizes[0] if len(sizes) == 1 else f"between {sizes[0]} and {sizes[1]}"
    largest = np.sort(moved[np.argsort(-np.abs(moves[moved]), kind="stable")[:_MOST_NAMED]])
    named = ", ".join(
        " to ".join(format_time(max(round(each[j, 0]), 0)) for each in (own.old, own.new)) for j in largest
    )
    return f"{text} ({'most of all ' * (len(moved) > _MOST_NAMED)}{named})"


def _running(own: LineChange) -> str:
    old, new = (np.round(each - each[:, :1]) for each in (own.old, own.new))
    if np.array_equal(old[:, -1], new[:, -1]):
        on_the_way = "" if np.array_equal(old, new) else ", with other times on the way"
        return f"a trip still takes {_span(old[:, -1])}{on_the_way}"
    text, longer = f"a trip now takes {_span(new[:, -1])}, where it took {_span(old[:, -1])}", new[:, -1] - old[:, -1]
    if np.ptp(longer):
        text += f" (changes of {longer.min() / 60:+z.1f} to {longer.max() / 60:+z.1f} min)"
    return text


def losses(own: LineChange) -> list[str]:
    """What is lost of a timetable that is easy to remember."""
    old, new = (np.round(each[:, 0]) for each in (own.old, own.new))
    found, round_old, round_new = [], *(int(np.sum(each % ROUND_MINUTES_S == 0)) for each in (old, new))
    # A fifth of any whole minutes are round by chance.
    if round_new < round_old and round_old > len(old) / 2:
        found.append(f"starts on five-minute marks fall from {round_old} to {round_new}")
    even_old, even_new = (int(np.sum(np.diff(each, 2) == 0)) for each in (old, new))
    if even_new < even_old and even_old > len(old) / 3:
        found.append(f"gaps that equal the one before fall from {even_old} to {even_new}")
    return found


def by_line(change: Change) -> dict[str, str]:
    found = {}
    for i, line in enumerate(change.before.lines):
        own = change.on_line(i)
        if not np.any(np.abs(own.new - own.old) >= 0.5):
            found[line.line] = "Its times stay as they are."
        else:
            lost = " and ".join(losses(own))
            found[line.line] = f"{_starts(own)}, and {_running(own)}." + f" Its {lost}." * bool(lost)
    return found
