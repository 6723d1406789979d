"""Invented networks on which the defaults of `mpc-terminal` are chosen, so that no reported network is."""

import numpy as np

from benchmarks.networks import HOUR, INVENTED, with_real_service
from benchmarks.sketch import Riders, Road, direct_flows, stops_along
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import STREET_LIMITS, ControlLimits, Dwell, Line


def _one_line(stops: int, headway_s: float, per_hour: float, cv: float, hours: float = 2) -> Scenario:
    spacing = np.random.default_rng(stops).uniform(280, 650, stops - 1).round().tolist()
    along = stops_along([f"s{i}" for i in range(stops)], spacing, Road(12, 30, cv=cv))
    line = Line(line="L", headway_s=headway_s, dispatch_sd_s=45, capacity=90, stops=tuple(along))
    return Scenario(
        name="Unlike",
        start=7 * HOUR,
        end=(7 + hours) * HOUR,
        lines=(line,),
        demand=tuple(direct_flows(Riders(line, pull=[1] * stops, ride_m=2600), per_hour)),
        dwell=Dwell(door_s=5, boarding_s=2.8, alighting_s=1.2),
        assumptions=INVENTED,
    )


def _served(
    base: Scenario, split: bool, control_every: int = 1, limits: ControlLimits | None = None, **of_lines: float
) -> Scenario:
    served = with_real_service(base, split=split)
    lines = [
        line.replace(
            **of_lines, stops=[stop.replace(control=i % control_every == 0) for i, stop in enumerate(line.stops)]
        )
        for line in served.lines
    ]
    return served.replace(lines=lines, control=limits or ControlLimits())


def unlike_networks() -> dict[str, Scenario]:
    street = STREET_LIMITS.replace(max_hold_share=0.3, faster_kmh=0, slower_kmh=0, compliance=0.8)
    return {
        "busy": _one_line(30, 240, 1300, cv=0.3),
        "sparse": _one_line(45, 540, 330, cv=0.35, hours=3),
        "branching": _served(_one_line(28, 270, 900, cv=0.3), split=True, timed_share=0, absent_share=0),
        "timed": _served(_one_line(30, 780, 280, cv=0.3, hours=3), split=False, timed_share=0.45, absent_share=0),
        "street": _served(_one_line(36, 300, 750, cv=0.45), True, 7, street, timed_share=0, min_layover_s=60),
    }
