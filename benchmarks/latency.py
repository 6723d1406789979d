"""What 45 s of latency does to the score of bunched buses, on a day without noise. It should do next to nothing.

python -m benchmarks.latency
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.one_of import OneOf
from transitjax.files.markdown import print_table

LATENCY_S = 45
CONTROLLERS = (
    "even-headway",
    "forward-headway",
    "simple-control",
    "predictive",
    "self-equalising",
    "self-equalising:everywhere=true",
    "linear",
    "mpc",
    "mpc-terminal",
)
# Seconds after 07:00, every six minutes but for a pair and a bunch of three.
_STARTS = (-1440, -1080, -720, -360, 0, 360, 375, 1080, 1440, 1800, 1810, 1835, 2880, 3240, 3600, 3960, 4320)
_HEADWAY_S, _START, _CASES = 360, 7 * 3600, 12


def bunched(link_s: float, latency_s: float, starts: Sequence[int] = _STARTS, per_hour: float = 30) -> tj.Scenario:
    links = [tj.Stop(stop=f"s{k}", distance_m=6 * link_s, run_mean_s=link_s, run_sd_s=link_s / 9) for k in range(11)]
    trips = [tj.Trip(departure=_START + start) for start in starts]
    return tj.Scenario(
        name="Bunched",
        start="07:00",
        end="08:00",
        lines=[tj.Line(line="A", headway_s=_HEADWAY_S, capacity=80, stops=[*links, tj.Stop(stop="s11")], trips=trips)],
        demand=[tj.Demand(line="A", origin=k, destination=12, per_hour=per_hour) for k in range(1, 11)],
        control=tj.ControlLimits(latency_s=latency_s),
    )


def planned_in_pairs(case: int, link_s: float, latency_s: float) -> tj.Scenario:
    """Two trips are timetabled less than the latency behind their leaders."""
    random, starts = np.random.default_rng(case), np.arange(-4, 13) * _HEADWAY_S
    for trip in random.choice([5, 7, 9, 11], 2, replace=False):
        starts[trip + 1] = starts[trip] + random.integers(3, LATENCY_S)
    return bunched(link_s, latency_s, sorted(starts.tolist()), per_hour=(15, 30, 50)[case % 3])


def delayed_into_pairs(case: int, link_s: float, latency_s: float) -> tj.Scenario:
    """The timetable is even, and two buses are held up on their first link until their followers have nearly come."""
    random, starts = np.random.default_rng(case), np.arange(-4, 13) * _HEADWAY_S
    even = bunched(link_s, latency_s, starts.tolist(), per_hour=(15, 30, 50)[case % 3])
    delays = [
        tj.Period(start=start - 10, end=start + 100, line="A", last_stop=1, running_factor=1 + delay / link_s)
        for start, delay in zip(
            (_START + _HEADWAY_S, _START + 5 * _HEADWAY_S), _HEADWAY_S - random.uniform(3, LATENCY_S, 2), strict=True
        )
    ]
    return tj.Scenario(**dict(even) | {"disruptions": delays})


def score_change_pct(
    controller: tj.Controller | str, link_s: float, network: Callable[[float, float], tj.Scenario] = bunched
) -> float:
    without, under = (
        tj.compare(network(link_s, latency_s), {"c": controller}, noise=False).daily("c")[0]
        for latency_s in (0, LATENCY_S)
    )
    return 100 * (under / without - 1)


def main() -> None:
    tj.configure()
    rows = []
    for spec in CONTROLLERS:
        controller = spec if spec.startswith("mpc") else OneOf(spec)
        for link_s in (90, 25):
            row = {"controller": spec, "link_s": link_s, "pair and three": score_change_pct(controller, link_s)}
            for kind in (delayed_into_pairs, planned_in_pairs):
                changes = [score_change_pct(controller, link_s, partial(kind, case)) for case in range(_CASES)]
                row[f"{kind.__name__}: worst"] = max(changes, key=abs)
                row[f"{kind.__name__}: over 3%"] = int(np.sum(np.abs(changes) > 3))
            rows.append(row)
    print_table(f"change of the score under {LATENCY_S} s of latency, %, over {_CASES} cases", pl.DataFrame(rows))


if __name__ == "__main__":
    main()
