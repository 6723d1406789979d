"""The days and times of one file's visits, and their scheduled times."""

from typing import Literal

import polars as pl

from transitjax.ingest.records.read.account import some, warn
from transitjax.ingest.records.read.cells import DAY, Cells
from transitjax.ingest.records.read.columns import TIMES
from transitjax.ingest.records.read.days import label

Calendar = Literal["dates", "numbers", "none"]
"""How a file tells its days apart."""

_MOST_LATE_S = 3 * 3600
# A whole day's buses are not this far from their times by accident.
_SUSPECT_S = 20 * 60


def read_times(cells: Cells) -> tuple[pl.DataFrame, Calendar]:
    """Read `day`, `arrival` and `departure`, and mark as `stamped` the times that had a date of their own.

    The scheduled time lies `ahead` of the actual one, and the timetable allows `due_dwell` at the stop.
    """
    arrival, departure = (
        cells.stamps(actual if cells.has(actual) else door) for actual, door in zip(TIMES[:2], TIMES[2:], strict=True)
    )
    own, day = arrival[0].fill_null(departure[0]), cells.days()
    calendar: Calendar = "numbers" if cells.numbered_days else "dates"
    if day.is_null().all() and own.is_null().all():
        day, calendar = day.fill_null(0), "none"
    elif day.is_null().all():
        # A row without a time belongs to the day of the rows around it.
        day, calendar = own.fill_null(strategy="forward").fill_null(strategy="backward"), "dates"
    frame = pl.DataFrame({"day": day, "stamped": own.is_not_null(), "dwell": cells.duration("dwell")})
    for name, (date, seconds) in (("arrival", arrival), ("departure", departure)):
        time = seconds + DAY * (date - day).fill_null(0)
        far = (~time.is_between(-DAY, 3 * DAY)).fill_null(False)
        cells.account.ignore("times that are days away from their service date", int(far.sum()))
        frame = frame.with_columns(time.set(far, None).alias(name))
    dwell = pl.when(pl.col("dwell").is_between(0, 3600)).then("dwell")
    frame = frame.with_columns(
        pl.col("arrival").fill_null(pl.col("departure") - dwell),
        pl.col("departure").fill_null(pl.col("arrival") + dwell),
    )
    due_in, due_out = (cells.stamps(f"schedule_{event}_time")[1] for event in ("arrival", "departure"))
    # Against the actual time, so that it moves with it across midnight.
    ahead = (due_out.fill_null(due_in) - pl.coalesce("arrival", "departure") + DAY / 2) % DAY - DAY / 2
    frame = frame.drop("dwell").with_columns(ahead=ahead, due_dwell=(due_out - due_in).fill_null(0))
    frame = _on_one_clock(frame, cells.table.name, dated=calendar == "dates")
    far = (frame["ahead"].abs() >= _MOST_LATE_S).fill_null(False)
    cells.account.ignore("scheduled times that are over three hours from the actual ones", int(far.sum()))
    return frame.with_columns(frame["ahead"].set(far, None)), calendar


def _on_one_clock(frame: pl.DataFrame, name: str, *, dated: bool) -> pl.DataFrame:
    """Where all of a day's buses are whole hours from their times, the two columns are in different time zones."""
    ahead, usual = pl.col("ahead"), pl.col("ahead").median()
    days = frame.group_by("day").agg(usual=usual, together=((ahead - usual).abs() < _SUSPECT_S).mean())
    days = days.filter(pl.col("usual").abs() > _SUSPECT_S).drop_nulls().sort("day")
    # Only zones far from UTC are off by a half hour, so half an hour alone is a late day.
    step = pl.when(pl.col("usual").abs() > 2 * 3600).then(1800).otherwise(3600)
    shift = (pl.col("usual") / step).round() * step
    days = days.with_columns(
        shift=pl.when((pl.col("usual") - shift).abs() < 600, pl.col("together") > 0.8).then(shift).otherwise(0)
    )
    for (seconds,), own in days.group_by("shift", maintain_order=True):
        when, by = some([label(day, dated) for day in own["day"]], 4), own["usual"][0]
        side = "before" if by > 0 else "after"
        if seconds:
            warn(
                f"{name}: on {when}, the actual times are all about {abs(seconds) / 3600:g} h {side} the schedule, as "
                "if in another time zone. The schedule is moved to their clock, which the window is on too; if it is "
                "the actual times that are wrong, correct them or --timezone"
            )
        else:
            warn(
                f"{name}: on {when}, the usual bus is {abs(by) / 60:.0f} min {side} its scheduled time; check the "
                "clocks and the column of scheduled times, or turn that off with --column schedule_departure_time="
            )
    return frame.with_columns(ahead - pl.col("day").replace_strict(days["day"], days["shift"], default=0.0))
