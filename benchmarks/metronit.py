"""Write the bundled `metronit` example, a reconstruction of the case in Manasra and Toledo (2019).

    python -m benchmarks.metronit          write it from FITTED, and check it on days that the fit never saw
    python -m benchmarks.metronit --fit    fit FITTED again, to the paper's no-control row, and print it

docs/paper.md lists the assumptions.
"""

import argparse
import itertools
import sys
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.optimize import least_squares

from benchmarks.sketch import Riders, Road, direct_flows, lay_out, moved, stops_along, transfer_flows
from transitjax.execution.runtime import configure
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Demand, Dwell, Line
from transitjax.scenario.storage.folder import EXAMPLES, save_scenario
from transitjax.study.compare.run import compare
from transitjax.study.statistics import Estimate, estimate, ratio_estimate


class Free(NamedTuple):
    """One free parameter for each figure in TARGETS, in the same order."""

    ride_m: float
    door_s: float
    dispatch_sd_s: float
    walk_s: float
    capacity: float

    def rounded(self) -> "Free":
        return Free(*(round(float(value), places) for value, places in zip(self, (-1, 1, 0, 0, 0), strict=True)))


FITTED = Free(ride_m=3030, door_s=9.4, dispatch_sd_s=10, walk_s=108, capacity=89)
FIRST_GUESS = Free(ride_m=3000, door_s=10, dispatch_sd_s=20, walk_s=90, capacity=90)
FIT_SEED, CHECK_SEED, REPLICATIONS = 2019, 1, 64

# The paper's no-control row (Tables 2 and 3), and the ratios to it that we accept.
TARGETS = {
    "Riding (min)": (212_531, 0.95, 1.05),
    "Dwell (min)": (41_667, 0.95, 1.05),
    "All waiting (min)": (65_844, 0.95, 1.05),
    "Wait per transfer (s)": (211, 0.85, 1.15),
    "Denied passengers": (145, 0.5, 2),
}

# Table 1: headway in minutes, boardings per hour, stops.
TABLE_1 = {
    "1-north": (4, 2230, 41),
    "1-south": (4, 2600, 42),
    "2-north": (6, 1000, 26),
    "2-south": (7, 420, 27),
    "3-north": (5, 1120, 28),
    "3-south": (5, 650, 28),
}
TRANSFER_SHARE = 0.12

# Straight-line metres between today's stops, from Israel Ministry of Transport coordinates:
# up to the first terminal, between the terminals, and after the last.
SPACING = {
    "1-north": (
        "420 300 1230 450 780 1120 480 470 640 510 500 330 340 360 330 270 440 440 400 690 510 440 400 460 1700",
        "360 1310 880",
        "510 860 670 400 690 590 830 860 390 490 630 420 200",
    ),
    "1-south": (
        "280 320 640 490 440 810 830 590 700 360 780 770 530",
        "880 1310 430",
        "1640 580 290 460 1060 340 420 530 220 390 280 350 470 390 640 520 410 590 1150 730 470 1250 260 300",
    ),
    "2-north": (
        "160 310 340 360 330 270 440 440 400 690 510 440 400 460 1700",
        "360 1310 880",
        "510 860 670 520 1930 400 570 370 480 390 400",
    ),
    "2-south": (
        "400 270 600 380 580 400 1920 510 780 770 530",
        "880 1310 430",
        "1640 580 290 460 1060 340 420 530 220 390 280 350 380 230",
    ),
    "3-north": (
        "180 340 320 410 480 540 440 1700",
        "360 1310 880",
        "1130 460 480 670 330 400 290 390 480 460 610 560 280 350 440 240",
    ),
    "3-south": (
        "310 420 390 370 580 500 520 400 260 510 380 300 640 570 350 1140",
        "880 1310 430",
        "1640 560 440 550 400 280 310 190",
    ),
}
TRUNK = ("merkazit", "lev", "trunk", "hutsot")
TERMINALS = {"merkazit": "Merkazit Hamifratz", "lev": "Lev Hamifratz", "hutsot": "Hutsot Hamifratz"}

# Set beforehand: five figures cannot settle more than five parameters.
ROAD = Road(lost_s=12, cruise_kmh=40, cv=0.23)
PER_PASSENGER_S = 0.7
TERMINAL_PULL = 3
TURNING_BACK = 0.5

# The map is schematic. Northbound bearings of each route: before the trunk, on it, and after it.
BEARINGS = {"1": (60, 45, 25), "2": (90, 45, 70), "3": (30, 45, 355)}
MERKAZIT = (32.793, 35.034)
PLATFORMS_APART_M = 40

ASSUMPTIONS = (
    "This is a reconstruction of the Metronit case in Manasra and Toledo (2019), whose inputs are not public. "
    "It is fitted to their no-control figures only, and its map is schematic.",
)


def _links(name: str) -> tuple[list[float], list[float], list[float]]:
    """Today's links, with the shortest pair merged or the longest link halved until Table 1's count is met."""
    before, trunk, after = ([float(metres) for metres in part.split()] for part in SPACING[name])
    while excess := len(before) + len(trunk) + len(after) + 1 - TABLE_1[name][2]:
        # A link that touches a terminal stays as it is.
        free = [(before, range(len(before) - 1)), (after, range(1, len(after)))]
        if excess > 0:
            pairs = [(part, i) for part, links in free for i in links[:-1]]
            part, i = min(pairs, key=lambda at: at[0][at[1]] + at[0][at[1] + 1])
            part[i : i + 2] = [part[i] + part[i + 1]]
        else:
            part, i = max(((part, i) for part, links in free for i in links), key=lambda at: at[0][at[1]])
            part[i : i + 1] = [part[i] / 2] * 2
    return before, trunk, after


def _line(name: str, free: Free) -> Line:
    route, direction = name.split("-")
    north = direction == "north"
    parts = _links(name)
    spacing = [metres for part in parts for metres in part]
    labels: list[str | None] = [None] * (len(spacing) + 1)
    labels[len(parts[0]) : len(parts[0]) + len(TRUNK)] = TRUNK if north else TRUNK[::-1]
    ids = [f"{label}-{direction}" if label else f"{route}{direction[0]}{i:02}" for i, label in enumerate(labels, 1)]
    headings = BEARINGS[route] if north else [bearing + 180 for bearing in reversed(BEARINGS[route])]
    bearings = [heading for heading, part in zip(headings, parts, strict=True) for _ in part]
    platform = MERKAZIT if north else moved(MERKAZIT, PLATFORMS_APART_M, headings[1] + 90)
    places = lay_out(spacing, bearings, labels.index("merkazit"), platform)
    return Line(
        line=name,
        name=f"Line {route} {direction}bound",
        route_id=route,
        direction_id="0" if north else "1",
        headway_s=60 * TABLE_1[name][0],
        capacity=round(free.capacity),
        dispatch_sd_s=free.dispatch_sd_s,
        stops=tuple(
            stop.replace(name=TERMINALS.get(label or ""), lat=lat, lon=lon)
            for stop, label, (lat, lon) in zip(stops_along(ids, spacing, ROAD), labels, places, strict=True)
        ),
    )


def _demand(lines: list[Line], free: Free) -> list[Demand]:
    riders = [Riders(line, [TERMINAL_PULL if stop.name else 1 for stop in line.stops], free.ride_m) for line in lines]
    boardings = {name: float(row[1]) for name, row in TABLE_1.items()}
    # Table 1 counts boardings, and a journey with a transfer boards twice.
    transfers = sum(boardings.values()) * TRANSFER_SHARE / (1 + TRANSFER_SHARE)
    pairs = [(a, b) for a, b in itertools.permutations(riders, 2) if a.line.route_id != b.line.route_id]
    onward = [a.line.direction_id == b.line.direction_id for a, b in pairs]
    sizes = np.array([boardings[a.line.line] * boardings[b.line.line] for a, b in pairs])
    sizes *= np.where(onward, 1, TURNING_BACK)
    flows = []
    for (first, second), same_way, per_hour in zip(pairs, onward, transfers * sizes / sizes.sum(), strict=True):
        # Those who turn back do so at the first terminal that they reach.
        terminal = TERMINALS["lev"] if same_way else next(stop.name for stop in first.line.stops if stop.name)
        off, on = ([stop.name for stop in each.line.stops].index(terminal) for each in (first, second))
        flows += transfer_flows(first, off, second, on, per_hour, 0 if same_way else free.walk_s)
        boardings[first.line.line] -= per_hour
        boardings[second.line.line] -= per_hour
    # Transfers come first, so that a spreadsheet shows at once what the last four columns are for.
    return flows + [flow for each in riders for flow in direct_flows(each, boardings[each.line.line])]


def metronit(free: Free = FITTED) -> Scenario:
    lines = [_line(name, free) for name in TABLE_1]
    return Scenario(
        name="Metronit (reconstruction)",
        start=7 * 3600,
        end=10 * 3600,
        lines=tuple(lines),
        demand=tuple(_demand(lines, free)),
        dwell=Dwell(door_s=free.door_s, boarding_s=PER_PASSENGER_S, alighting_s=PER_PASSENGER_S),
        assumptions=ASSUMPTIONS,
    )


def minutes(days: pl.DataFrame, *components: str) -> np.ndarray:
    """Each day's passenger-minutes, which is how the paper counts."""
    seconds = pl.sum_horizontal(f"{name}_s" for name in components)
    return days.select(seconds * pl.col("passengers") / 60).to_series().to_numpy()


def no_control(scenario: Scenario, seed: int, replications: int = REPLICATIONS) -> dict[str, Estimate]:
    days = compare(scenario, ["none"], replications=replications, seed=seed).replications
    figures = (
        estimate(minutes(days, "riding")),
        estimate(minutes(days, "dwell")),
        estimate(minutes(days, "waiting", "transfer", "denied")),
        ratio_estimate(60 * minutes(days, "transfer"), days["transfers"].to_numpy()),
        estimate(days["denied_passengers"].to_numpy()),
    )
    return dict(zip(TARGETS, figures, strict=True))


def fit() -> Free:
    """Least squares on the same days throughout, with each miss measured against its tolerance."""
    paper, _, highest = np.array(list(TARGETS.values())).T

    def misses(ratios: np.ndarray) -> np.ndarray:
        free = Free(*ratios * FIRST_GUESS).rounded()
        ours = np.array([figure.mean for figure in no_control(metronit(free), FIT_SEED).values()], float)
        print(free, np.round(ours / paper, 3), file=sys.stderr)
        return np.log((ours + 1) / (paper + 1)) / np.log(highest)

    # Wide differences, because the parameters are rounded and the denied are few.
    best = least_squares(misses, np.ones(len(FIRST_GUESS)), bounds=(0.1, 3), diff_step=0.1, xtol=0.01, max_nfev=8)
    return Free(*best.x * FIRST_GUESS).rounded()


def check(scenario: Scenario) -> bool:
    print(f"{scenario.name}, no control: {REPLICATIONS} replications, seed {CHECK_SEED}\n")
    print("| Figure | Paper | Reconstruction | Ratio | Accepted |\n|---|--:|--:|--:|--:|")
    within = True
    for label, (mean, ci95) in no_control(scenario, CHECK_SEED).items():
        paper, lowest, highest = TARGETS[label]
        ratio = (mean or 0) / paper
        within &= lowest <= ratio <= highest
        print(f"| {label} | {paper:,} | {mean:,.0f} ± {ci95:,.0f} | {ratio:.3f} | {lowest} to {highest} |")
    return within


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fit", action="store_true", help="fit the free parameters again; writes nothing")
    refit = parser.parse_args().fit
    configure()
    free = fit() if refit else FITTED
    scenario = metronit(free)
    if refit:
        print(f"FITTED = {free}\n")
    else:
        save_scenario(scenario, EXAMPLES / "metronit", overwrite=True)
    if not check(scenario):
        sys.exit("A figure is outside its tolerance. Run with --fit, and copy the result into FITTED.")


if __name__ == "__main__":
    main()
