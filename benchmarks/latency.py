"""What 45 s of latency does to the score of bunched buses, on a day without noise. It should do next to nothing.

python -m benchmarks.latency
"""

import polars as pl

import transitjax as tj
from transitjax.report.markdown import print_table

LATENCY_S = 45
CONTROLLERS = (
    "even-headway",
    "forward-headway",
    "simple-control",
    "predictive",
    "self-equalising",
    "linear",
    "mpc",
    "mpc-terminal",
)
# Seconds after 07:00, every six minutes but for a pair and a bunch of three.
_STARTS = (-1440, -1080, -720, -360, 0, 360, 375, 1080, 1440, 1800, 1810, 1835, 2880, 3240, 3600, 3960, 4320)


def bunched(link_s: float, latency_s: float) -> tj.Scenario:
    links = [tj.Stop(stop=f"s{k}", distance_m=6 * link_s, run_mean_s=link_s, run_sd_s=link_s / 9) for k in range(11)]
    trips = [tj.Trip(departure=7 * 3600 + start) for start in _STARTS]
    return tj.Scenario(
        name="Bunched",
        start="07:00",
        end="08:00",
        lines=[tj.Line(line="A", headway_s=360, capacity=80, stops=[*links, tj.Stop(stop="s11")], trips=trips)],
        demand=[tj.Demand(line="A", origin=k, destination=12, per_hour=30) for k in range(1, 11)],
        control=tj.ControlLimits(latency_s=latency_s),
    )


def score_change_pct(controller: tj.Controller | str, link_s: float) -> float:
    without, under = (
        tj.compare(bunched(link_s, latency_s), {"c": controller}, noise=False).daily("c")[0]
        for latency_s in (0, LATENCY_S)
    )
    return 100 * (under / without - 1)


def main() -> None:
    tj.configure()
    rows = [
        {"controller": spec, **{f"links of {link_s} s": score_change_pct(spec, link_s) for link_s in (90, 25)}}
        for spec in CONTROLLERS
    ]
    print_table(f"change of the score under {LATENCY_S} s of latency, %", pl.DataFrame(rows))


if __name__ == "__main__":
    main()
