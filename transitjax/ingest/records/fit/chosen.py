"""The days on which a calibration rests."""

import dataclasses

import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.records.fit.odd_days import odd_days
from transitjax.ingest.records.read.account import Account
from transitjax.ingest.records.read.days import Dates, date_ranges, in_dates, is_weekday, on_days, weekdays
from transitjax.ingest.records.read.visits import Records


@dataclasses.dataclass(frozen=True)
class DayChoice:
    """Which days to pool. A slip in an option shows as this is made, before a large file has been read."""

    dates: Dates | None = None
    held_out: Dates | None = None
    days: str | None = None
    keep_odd_days: bool = False
    options: tuple[str, str] = ("--dates", "--check-dates")
    """What the user calls `dates` and `held_out`."""

    def __post_init__(self) -> None:
        for option, given in zip(self.options, (self.dates, self.held_out), strict=True):
            if given is not None:
                date_ranges(given, option)
        weekdays(self.days or "all")

    def visits_of(self, records: Records, window: tuple[float, float], account: Account) -> pl.DataFrame:
        """The visits on the chosen days."""
        there, day = records.days_with_trips(*window), pl.col("day")
        chosen = there if self.dates is None else in_dates(there, self.dates, records.dated, self.options[0])
        if self.held_out is not None and self.dates is None:
            chosen = sorted(set(chosen) - set(in_dates(there, self.held_out, records.dated, self.options[1])))
            if not chosen:
                raise InputError(f"{self.options[1]}: that leaves no other day; name fewer dates")
        visits = account.keep(records.visits, day.is_in(there), "on trips that start outside the window")
        visits = account.keep(visits, day.is_in(chosen), "on other dates")
        unasked = "on weekends, which are not pooled with weekdays unless --days asks"
        wanted = day.is_in(on_days(chosen, self.days, records.dated))
        visits = account.keep(visits, wanted, "on other days of the week" if self.days else unasked)
        if self.keep_odd_days:
            return visits
        inside = visits.filter(pl.col("first").is_between(*window, "left"))
        # Whoever asks for weekends with weekdays knows that their service differs.
        kind = day.replace_strict({each: not records.dated or is_weekday(each) for each in there})
        kinds = inside.with_columns(kind=kind).partition_by("kind")
        odd = pl.concat(odd_days(alike, dated=records.dated) for alike in kinds)
        usual = visits.join(odd, on=["route", "day"], how="anti", maintain_order="left")
        account.drop("on days whose service was unlike the others'", visits.height - usual.height)
        return usual
