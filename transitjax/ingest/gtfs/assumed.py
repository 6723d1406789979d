"""What a feed does not say: the options that stand in for it, and the sentences that own up to them."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from transitjax.scenario.schema.parts import STREET_LIMITS, ControlLimits, Demand, Dwell
from transitjax.scenario.schema.record import Record

PASSENGERS_PER_TRIP = 40
USUAL_LAYOVER_S = 120
# Headway in minutes: the share of timed passengers that gives the mean waits of Ingvardson et al. (2018).
# At five minutes, timing would save 12 s, so nobody is taken to.
_TIMED_SHARES = {5: 0, 10: 0.23, 20: 0.36, 30: 0.55, 60: 0.72}


def timed_share(headway: float) -> float:
    return round(float(np.interp(headway / 60, list(_TIMED_SHARES), list(_TIMED_SHARES.values()))), 2)


def control_sentences(limits: ControlLimits, *, hold_everywhere: bool) -> list[str]:
    """The assumptions that say what a controller may order."""
    holds = "at every stop" if hold_everywhere else "at terminals and timepoints"
    speed = f"up to {limits.faster_kmh:g} km/h faster" if limits.faster_kmh else "no order to drive faster"
    in_all = "" if limits.max_trip_hold_s is None else f" and {limits.max_trip_hold_s:g} s a trip in all"
    return [
        f"control: holds {holds}, and {speed}",
        f"orders: holds of {limits.min_hold_s:g} s or more{in_all}, starts up to {limits.early_start_s:g} s early, "
        f"and positions that are {limits.latency_s:g} s old",
    ]


class Assumed(Record):
    passengers_per_hour: float | None = Field(ge=0.01, le=50_000)
    transfer_share: float = Field(ge=0, le=1)
    running_cv: float = Field(ge=0, le=2)
    dispatch_sd_s: float = Field(ge=0, le=3600)
    capacity: int = Field(ge=1, le=1_000_000)
    walk_m: float = Field(ge=0, le=3000)
    timed_share: float | None = Field(ge=0, le=1)
    min_layover_s: float = Field(ge=0, le=3600)
    chain_trips: bool
    hold_everywhere: bool
    faster_kmh: float = Field(ge=0, le=100)

    def per_hour(self, headway: float) -> float:
        return self.passengers_per_hour or PASSENGERS_PER_TRIP * 3600 / headway

    def timed(self, headway: float) -> float:
        return timed_share(headway) if self.timed_share is None else self.timed_share

    def sentences(self, flows: Sequence[Demand]) -> list[str]:
        """Each starts with its subject and a colon, so that a calibration can withdraw those that it replaces."""
        level = f"{PASSENGERS_PER_TRIP} passengers a trip"
        if self.passengers_per_hour:
            level = f"{self.passengers_per_hour:g} passengers an hour on each line"
        changing = sum(flow.per_hour for flow in flows if flow.to_line) / sum(flow.per_hour for flow in flows)
        dwell, timed = Dwell(), f"none at a headway of 5 min, rising to {_TIMED_SHARES[60]:.0%} at 60 min"
        return [
            f"demand: {level}, spread evenly over pairs of stops; GTFS has no passenger counts",
            f"transfers: {changing:.0%} of all journeys change lines",
            f"passengers who aim at a trip: {timed if self.timed_share is None else format(self.timed_share, '.0%')}",
            f"running-time spread: a CV of {self.running_cv:g} on every link; GTFS has only the timetable",
            f"dispatch spread: an sd of {self.dispatch_sd_s:g} s",
            f"dwell: {dwell.door_s:g} s a stop, {dwell.boarding_s:g} s a person on, {dwell.alighting_s:g} s one off",
            f"capacity: {self.capacity} passengers a vehicle",
            *control_sentences(STREET_LIMITS.replace(faster_kmh=self.faster_kmh), hold_everywhere=self.hold_everywhere),
        ]
