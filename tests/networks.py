"""Small scenarios for tests. Compiling dominates their cost, so they pad to just two sets of array shapes.

`single_line` has no transfers or periods and compiles fastest. All the others are `two_lines`: A and B cross at
their third stop, with one connection each way and up to three different start and end times of periods. Demand,
capacity, dwell, spreads, offsets and control limits are free. Headways, stop counts and the window set the shapes.

A program is also specific to the kind of controller, and to the replications run at a time, which `run` fixes.
"""

import jax
import polars as pl

import transitjax as tj
from transitjax.simulator.setting import Setting

HEADWAY = 300
HUB = 3
START, END = 7 * 3600, 10 * 3600
DAYS = 64


def line(name, stops=5, run_s=120, sd_s=25, **fields):
    """Links of 1 km, so 30 km/h at the usual running time."""
    names = ["hub" if i == HUB else f"{name}{i}" for i in range(1, stops + 1)]
    links = [tj.Stop(stop=stop, distance_m=1000, run_mean_s=run_s, run_sd_s=sd_s) for stop in names[:-1]]
    usual = {"headway_s": HEADWAY, "capacity": 200, "dispatch_sd_s": sd_s, "stops": [*links, tj.Stop(stop=names[-1])]}
    return tj.Line(line=name, **usual | fields)


def every_pair(name, per_hour, stops=5):
    pairs = [(origin, destination) for origin in range(1, stops) for destination in range(origin + 1, stops + 1)]
    return [tj.Demand(line=name, origin=i, destination=j, per_hour=per_hour) for i, j in pairs]


def transfer(source, target, per_hour, walk_s=0, **fields):
    usual = {"origin": 1, "destination": HUB, "to_origin": HUB, "to_destination": 5}
    return tj.Demand(line=source, to_line=target, per_hour=per_hour, walk_s=walk_s, **usual | fields)


def single_line(per_hour=30, **fields):
    usual = {"lines": [line("A", 7, sd_s=35)], "demand": every_pair("A", per_hour, 7)}
    return tj.Scenario(**{"name": "One line", "start": START, "end": END} | usual | fields)


def two_lines(per_hour=30, a_to_b=40, b_to_a=40, walk_s=20, **fields):
    """`per_hour` is for every pair of stops on each line. `fields` replace the scenario's own."""
    usual = {
        "lines": [line("A"), line("B", offset_s=60)],
        "demand": [
            *every_pair("A", per_hour),
            *every_pair("B", per_hour),
            transfer("A", "B", a_to_b, walk_s),
            transfer("B", "A", b_to_a, walk_s),
        ],
        # It changes nothing, but gives the arrays room for periods.
        "factors": [tj.Period(start=START, end=END)],
    }
    return tj.Scenario(**{"name": "Two lines", "start": START, "end": END} | usual | fields)


def quiet():
    """Under one passenger per bus at every stop."""
    return two_lines(per_hour=2, a_to_b=2, b_to_a=2)


def crowded():
    """Buses leave the busiest stops about nine tenths full on average, so many passengers are left behind."""
    return two_lines(per_hour=60, lines=[line("A", capacity=40), line("B", capacity=40, offset_s=60)])


def timed_transfer():
    """No noise but the passengers', and no dwell. B leaves the hub 100 s after A gets there."""
    return two_lines(
        name="Timed transfer",
        dwell=tj.Dwell(door_s=0, boarding_s=0, alighting_s=0),
        lines=[line("A", 3, sd_s=0), line("B", 3, sd_s=0, offset_s=100)],
        demand=[
            tj.Demand(line="A", origin=1, destination=3, per_hour=120),
            tj.Demand(line="B", origin=1, destination=3, per_hour=120),
            transfer("A", "B", 60, 30, destination=2, to_origin=2, to_destination=3),
            transfer("B", "A", 0, 30, destination=2, to_origin=2, to_destination=3),
        ],
    )


def late_feeder(changing, riders=5, capacity=200, late=15):
    """B reaches the hub `late` seconds after A leaves it, with `changing` passengers for A. No time is uncertain."""
    each_bus = 3600 / HEADWAY
    return two_lines(
        dwell=tj.Dwell(door_s=0, boarding_s=0, alighting_s=0),
        control=tj.ControlLimits(slower_kmh=0, faster_kmh=0),
        lines=[line("A", sd_s=0, capacity=capacity), line("B", sd_s=0, offset_s=late)],
        demand=[
            tj.Demand(line="A", origin=1, destination=5, per_hour=riders * each_bus),
            transfer("B", "A", changing * each_bus),
            transfer("A", "B", 0),
        ],
    )


def full_bus_is_overtaken():
    """A surge fills the bus of 07:20 at its first stop, and the next runs a minute behind. 60 an hour use stop 2."""
    starts = [START + time for time in (300, 600, 900, 1200, 1260, 2400, 2700)]
    only = line("A", 3, sd_s=0, capacity=30, whole_service=True, trips=[tj.Trip(departure=time) for time in starts])
    return single_line(
        lines=[only],
        demand=[tj.Demand(line="A", origin=origin, destination=3, per_hour=60) for origin in (1, 2)],
        dwell=tj.Dwell(door_s=0, boarding_s=0, alighting_s=0),
        factors=[tj.Period(start=START + 900, end=START + 1200, line="A", last_stop=1, demand_factor=8)],
    )


def shapes(scenario):
    """Equal for two scenarios that share their compiled programs."""
    leaves, structure = jax.tree.flatten(Setting.of(scenario).padded(spare_lines=False))
    return structure, [leaf.shape for leaf in leaves]


def run(scenario, controllers=("none",), replications=DAYS, **options):
    """`tj.compare`, `DAYS` at a time and with the first day's trajectories. Ask for at least `DAYS`."""
    return tj.compare(scenario, controllers, replications=replications, **{"chunk": DAYS, "trajectories": 1} | options)


def as_a_bus_enters(scenario, stop, name="A"):
    """The uncontrolled day's visits until the first measured trip enters a stop, and the whole day."""
    day = run(scenario, noise=False).trajectories
    now = day.filter(line=name, sequence=stop, measured=True)["arrival_s"][0]
    return day.filter((pl.col("arrival_s") < now) | (pl.col("arrival_s") == now) & (pl.col("line") == name)), day
