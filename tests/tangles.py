"""Random small networks in which nearly every event has another close by that it could affect.

Lines wander over a few stops, so they share queues and links. Vehicles change lines with no layover, passengers change
with no walk, links are short, and times are round, so that events tie.
"""

import functools

import numpy as np

import transitjax as tj
from tests.networks import START, every_pair, shapes

LINES, STOPS, PLACES, TRIPS = "ABCD", 5, 9, 14


def _line(name, rng, places, noisy):
    stops = [
        tj.Stop(
            stop=f"s{place}",
            distance_m=300,
            run_mean_s=(run := int(rng.choice([5, 20, 40, 40]))),
            run_sd_s=noisy * run * rng.choice([0, 0.2, 0.6]),
            scheduled_s=40 * i,
            timepoint=bool(i == 0 or rng.random() < 0.3),
            control=bool(rng.random() < 0.7),
        )
        for i, place in enumerate(places[:-1])
    ]
    starts = np.sort(rng.choice(np.arange(0, 900, 20), TRIPS, replace=False))
    return tj.Line(
        line=name,
        headway_s=60,
        capacity=int(rng.choice([6, 40])),
        dispatch_sd_s=noisy * rng.choice([0, 15]),
        overtaking=bool(rng.random() < 0.7),
        whole_service=True,
        stops=[*stops, tj.Stop(stop=f"s{places[-1]}")],
        trips=[tj.Trip(departure=START + int(start)) for start in starts],
    )


def _with_blocks(lines, rng):
    """Each trip takes any vehicle that set out over 170 s ago, on whatever line, so most start late."""
    last_start, blocks = [], {}
    for departure, name in sorted((trip.departure, line.line) for line in lines for trip in line.trips):
        free = [vehicle for vehicle, time in enumerate(last_start) if time < departure - 170]
        vehicle = int(rng.choice(free)) if free else len(last_start)
        last_start[vehicle : vehicle + 1], blocks[name, departure] = [departure], f"V{vehicle}"
    return [
        line.replace(trips=[trip.replace(block=blocks[line.line, trip.departure]) for trip in line.trips])
        for line in lines
    ]


def _rides_far(flow):
    """Without short rides, two lines may share a link and no queue."""
    return flow.destination > flow.origin + 1


def tangle(seed, latency_s=0):
    rng = np.random.default_rng(seed)
    noisy = seed % 3 > 0
    places = {name: np.sort(rng.choice(PLACES, STOPS, replace=False)) for name in LINES}
    lines = [_line(name, rng, places[name], noisy) for name in LINES]
    transfers = [
        tj.Demand(
            line=source,
            origin=1,
            destination=int(rng.integers(2, STOPS + 1)),
            per_hour=90,
            to_line=target,
            to_origin=int(rng.integers(1, STOPS)),
            to_destination=STOPS,
            walk_s=int(rng.choice([0, 0, 10])),
        )
        for source, target in (map(str, rng.choice(list(LINES), 2, replace=False)) for _ in range(3))
    ]
    return tj.Scenario(
        name=f"Tangle {seed}",
        start=START,
        end=START + 900,
        lines=_with_blocks(lines, rng),
        demand=[*(flow for name in LINES for flow in every_pair(name, 35, STOPS) if _rides_far(flow)), *transfers],
        dwell=tj.Dwell(door_s=int(rng.choice([0, 5])), boarding_s=2 * noisy, alighting_s=1 * noisy),
        passengers=tj.Passengers(choice="first-bus"),
        control=tj.ControlLimits(
            max_hold_share=0.5, faster_kmh=int(rng.choice([0, 20])), early_start_s=20, latency_s=latency_s
        ),
        factors=[tj.Period(start=START + 300, end=START + 500, running_factor=rng.choice([0.5, 1.5]))],
    )


@functools.cache
def tangles(latency_s=0, among=90):
    """Of the first seeds' networks, the largest set that shares one compiled program."""
    alike = {}
    for seed in range(among):
        structure, sizes = shapes(scenario := tangle(seed, latency_s))
        alike.setdefault((structure, tuple(sizes)), []).append(scenario)
    return max(alike.values(), key=len)
