"""What is wrong with each line, in words, and how badly."""

from collections.abc import Sequence

from transitjax.live.advice.rows import Row
from transitjax.live.tracking.forecast import Bus

CLOSE, WIDE = 0.5, 1.5
"""A gap under the first of these shares of its headway is a bunch, and over the second a hole."""
_LATE_S = 300
# Severity goes in steps of this much, so that lines do not change places at every message.
_STEP = 0.25


def _minutes(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds >= 90 else f"{seconds / 60:.1f} min"


def _at_the_terminal(buses: Sequence[Bus]) -> tuple[float, Bus] | None:
    """The gap between the last bus to have left and the next trip to start, and that trip."""
    whole = [bus for bus in buses if bus.run.course.first == 0 and len(bus.times) > 1]
    left = [bus.times[1] for bus in whole if bus.stop is None or bus.stop > 0]
    following = min((bus for bus in whole if bus.stop == 0), key=lambda bus: bus.times[1], default=None)
    return (float(following.times[1] - max(left)), following) if left and following else None


def line_row(line: int, buses: Sequence[Bus], places: Sequence[Row], *, silent: int) -> Row:
    """`places` are the line's rows for the strip, front to back. `severity` is in headways out of place."""
    troubles = [(2.0, f"{silent} bus{'es' * (silent > 1)} not reporting")] * bool(silent)
    gaps = [(each["gap_s"] / each["headway_s"], each) for each in places if each["gap_s"] is not None]
    share, widest = max(gaps, key=lambda gap: gap[0], default=(1, {}))
    if share > WIDE:
        troubles.append((share - 1, f"gap of {_minutes(widest['gap_s'])} ahead of {widest['label']}"))
    share, closest = min(gaps, key=lambda gap: gap[0], default=(1, {}))
    if share < CLOSE:
        troubles.append((1 - share, f"{closest['label']} is only {_minutes(closest['gap_s'])} behind the bus ahead"))
    start_gap = None
    if terminal := _at_the_terminal(buses):
        start_gap, following = terminal
        if (share := start_gap / following.run.headway) > WIDE:
            troubles.append((share - 1, f"gap of {_minutes(start_gap)} until the next bus starts"))
    latest: Row = max(places, key=lambda each: each["late_s"] or 0, default={"late_s": None})
    if (latest["late_s"] or 0) > _LATE_S:
        troubles.append(
            (
                min(latest["late_s"] / latest["headway_s"] / 2, 1),
                f"{latest['label']} is {_minutes(latest['late_s'])} late",
            )
        )
    troubles.sort(reverse=True)
    return {
        "line": line,
        "troubles": [words for _, words in troubles],
        "severity": _STEP * -(-troubles[0][0] // _STEP) if troubles else 0,
        "start_gap_s": None if start_gap is None else round(start_gap),
    }
