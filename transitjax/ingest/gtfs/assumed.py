"""What a feed does not say: the options that stand in for it, and the sentences that own up to them."""

from collections.abc import Sequence

from pydantic import Field

from transitjax.scenario.parts import Demand, Dwell
from transitjax.scenario.record import Record

PASSENGERS_PER_TRIP = 40


class Assumed(Record):
    passengers_per_hour: float | None = Field(ge=0.01, le=50_000)
    transfer_share: float = Field(ge=0, le=1)
    running_cv: float = Field(ge=0, le=2)
    dispatch_sd_s: float = Field(ge=0, le=3600)
    capacity: int = Field(ge=1, le=1_000_000)
    walk_m: float = Field(ge=0, le=3000)

    def per_hour(self, headway: float) -> float:
        return self.passengers_per_hour or PASSENGERS_PER_TRIP * 3600 / headway

    def sentences(self, flows: Sequence[Demand]) -> list[str]:
        """Each starts with its subject and a colon, so that a calibration can withdraw those that it replaces."""
        level = f"{PASSENGERS_PER_TRIP} passengers a trip"
        if self.passengers_per_hour:
            level = f"{self.passengers_per_hour:g} passengers an hour on each line"
        changing = sum(flow.per_hour for flow in flows if flow.to_line) / sum(flow.per_hour for flow in flows)
        dwell = Dwell()
        return [
            f"demand: {level}, spread evenly over pairs of stops; GTFS has no passenger counts",
            f"transfers: {changing:.0%} of all journeys change lines",
            f"running-time spread: a CV of {self.running_cv:g} on every link; GTFS has only the timetable",
            f"dispatch spread: an sd of {self.dispatch_sd_s:g} s",
            f"dwell: {dwell.door_s:g} s a stop, {dwell.boarding_s:g} s a person on, {dwell.alighting_s:g} s one off",
            f"capacity: {self.capacity} passengers a vehicle",
        ]
