"""Small scenarios with shared stops, blocks and published times.

A and B join at `m` and share three stops. C runs back from their end, and crosses them at `n`. A's vehicles
return as C. Each set of features has array shapes of its own; demand, capacity, spreads and shares are free.
"""

import transitjax as tj
from tests.networks import START, every_pair, transfer

END = START + 2 * 3600
HEADWAY = 600
STOPS = {"A": "a1 a2 m n z", "B": "b1 b2 m n z", "C": "z c2 n c4 a1"}
OFFSETS = {"A": 0, "B": 300, "C": 640}
FEATURES = ("first bus", "blocks", "absent", "published", "timed", "hours")


def line(name, features, capacity, sd_s, share, first, last):
    stops = [tj.Stop(stop=stop, distance_m=1000, run_mean_s=120, run_sd_s=sd_s) for stop in STOPS[name].split()]
    stops[-1] = tj.Stop(stop=stops[-1].stop)
    departures = {k: START + OFFSETS[name] + HEADWAY * k for k in range(first, last)}
    # Three vehicles run A and C in turn.
    blocks = {k: f"V{k % 3}" if "blocks" in features and name != "B" else None for k in departures}
    trips = [tj.Trip(departure=time, block=blocks[k]) for k, time in departures.items()]
    if "published" in features:
        stops = [stop.replace(scheduled_s=20 + 150 * i, timepoint=i in (0, 2)) for i, stop in enumerate(stops)]
        slower = (20, 200, 380, 500, 630)
        trips = [trip.replace(scheduled_s=slower) if k % 4 == 1 else trip for k, trip in enumerate(trips)]
    return tj.Line(
        line=name,
        headway_s=HEADWAY,
        capacity=capacity,
        dispatch_sd_s=sd_s,
        stops=stops,
        trips=trips,
        timed_share=share * ("timed" in features),
        min_layover_s=90,
        absent_share=share / 4 * ("absent" in features),
        whole_service="hours" in features,
    )


def network(features=FEATURES, per_hour=12, capacity=22, sd_s=40, share=0.6, walk_s=40, **fields):
    """With hours of service, every trip starts inside the window, so every passenger is counted."""
    first, last = (1, 10) if "hours" in features else (-8, 20)
    usual = {
        "lines": [line(name, features, capacity, sd_s, share, first, last) for name in STOPS],
        "demand": [
            *(flow for name in STOPS for flow in every_pair(name, per_hour)),
            transfer("A", "C", 2 * per_hour, walk_s, origin=3, destination=4, to_origin=3, to_destination=5),
            transfer("C", "B", 2 * per_hour, walk_s, origin=1, destination=3, to_origin=4, to_destination=5),
            # These may change to the very line that they came on.
            transfer("A", "B", per_hour / 2, walk_s, origin=1, destination=3, to_origin=3, to_destination=5),
        ],
        "passengers": tj.Passengers(choice="first-bus" if "first bus" in features else "own-line", timed_early_s=150),
        "factors": [tj.Period(start="7:40", end="8:20", demand_factor=1.3, running_factor=1.1)],
    }
    return tj.Scenario(**{"name": "Service", "start": START, "end": END} | usual | fields)
