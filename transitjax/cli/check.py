from transitjax.cli.common import ScenarioArgument

_SLOWEST_KMH, _FASTEST_KMH = 0.5, 150


def command(scenario: ScenarioArgument) -> None:
    """Validate a scenario and describe its lines."""
    import warnings

    import numpy as np

    from transitjax.files.times import format_time
    from transitjax.scenario.arrays.build import build_network
    from transitjax.scenario.arrays.timing import KMH
    from transitjax.scenario.arrays.trips import plan_trips, warn_of_lines_without_trips
    from transitjax.scenario.schema.review import short_layovers
    from transitjax.scenario.storage.folder import load_scenario, unused_inputs

    loaded = load_scenario(scenario)
    network = build_network(loaded)
    stops, planned = network.stops.all, network.trips.all.planned
    trips = np.sum((planned >= 0) & (planned < loaded.end - loaded.start), axis=1)
    boardings = stops.rate + stops.transfer_rate
    peak = (stops.usual_load + boardings * stops.headway).max(axis=1)
    print(f"{loaded.name}: valid, {format_time(loaded.start)}-{format_time(loaded.end)}")
    for i, line in enumerate(loaded.lines):
        print(
            f"line {line.line}: {len(line.stops)} stops, {trips[i]:.0f} trips of "
            f"{stops.arrival[i, len(line.stops) - 1] / 60:.0f} min, every {line.headway_s / 60:.1f} min, "
            f"{boardings[i].sum() * 3600:,.0f} boardings/h ({stops.transfer_rate[i].sum() * 3600:,.0f} by transfer), "
            f"mean peak load {peak[i]:.0f} of {line.capacity}"
        )
        if peak[i] > line.capacity:
            warnings.warn(f"line {line.line} has more passengers than places, so its queues will grow", stacklevel=1)
        speeds = (KMH * stops.distance / stops.run_mean)[i, : len(line.stops) - 1]
        for link in np.flatnonzero((speeds < _SLOWEST_KMH) | (speeds > _FASTEST_KMH))[:1]:
            warnings.warn(
                f"line {line.line} averages {speeds[link]:.3g} km/h after stop {link + 1}; "
                "check that stops.csv gives distances in metres and times in seconds",
                stacklevel=1,
            )
    warn_of_lines_without_trips(loaded, plan_trips(loaded))
    for name, count in short_layovers(loaded).items():
        warnings.warn(
            f"line {name}: the timetable allows less than min_layover_s before {count:,} of its trips, so they start "
            "late even if the bus comes in on time; lower it, or move those trips",
            stacklevel=1,
        )
    blocks = {trip.block for line in loaded.lines for trip in line.trips} - {None}
    first_bus = loaded.passengers.choice == "first-bus"
    features = [
        f"{count:,.0f} {what}"
        for what, count in (("blocks", len(blocks)), ("timepoints", stops.timepoint.sum()))
        if count
    ]
    if features := features + ["passengers take the first bus"] * first_bus:
        print("; ".join(features))
    if unused := unused_inputs(scenario):
        print(f"Not part of the scenario: {', '.join(unused)}")
    for text in loaded.assumptions:
        print(f"Assumed: {text}")
    for text in loaded.provenance.warnings:
        print(f"Warned, when it was made: {text}")
