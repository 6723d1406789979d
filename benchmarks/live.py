"""Live advice: its gain through protobuf messages, its time per message, and its memory over a day.

    python -m benchmarks.live loop [--scenario DIR] [--days 8] [--delay 30] [--gps-error 20] [--stops-only]
    python -m benchmarks.live latency [--copies 20] [--real-service]
    python -m benchmarks.live memory

Each exits with 1 if its figure is past the limit below.
"""

import argparse
import datetime as dt
import itertools
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.networks import replicated, with_real_service
from transitjax.control.stored import load_controller
from transitjax.execution.runtime import configure
from transitjax.live import DEFAULT_CONTROLLER
from transitjax.live.advice.adviser import Advice, Adviser
from transitjax.live.feed.message import read_message
from transitjax.live.service.demo import MESSAGE_S
from transitjax.live.service.simulated import SimulatedAgency
from transitjax.live.tracking.recording import Recorder
from transitjax.scenario.earth import METRES_PER_DEGREE
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.scenario.storage.folder import load_scenario
from transitjax.study.compare.run import compare
from transitjax.study.statistics import change_pct, ratio_estimate

DATE = dt.date(2025, 6, 3)
LEAST_KEPT_PCT = 80
MOST_MS_A_BUS = 2
MOST_GROWTH_MB = 10


def closed_loop(
    agency: SimulatedAgency, spec: str, delay_s: int = 0, old_reports: bool = False, recorder: Recorder | None = None
) -> Iterator[tuple[Advice, float]]:
    """Each message's advice, and the CPU-seconds from its bytes to that advice.

    Drivers hear it `delay_s` after their positions were taken. With `old_reports`, that time passes before the message
    is sent, and the service allows its notice on top.
    """
    adviser, now = Adviser(agency.scenario, load_controller(spec)), agency.first
    adviser.room.compile()
    while not agency.over:
        data = agency.message(now, now + delay_s * old_reports)
        began = time.process_time()
        adviser.take(read_message(data, "the simulator"))
        advice = adviser.advice()
        yield advice, time.process_time() - began
        if recorder:
            recorder.write(adviser.tracker.visits)
        changes = agency.heard(advice.advice)
        agency.run_until(now + delay_s)
        agency.follow(changes)
        now += MESSAGE_S


def on_a_map(scenario: Scenario) -> Scenario:
    """Each line that has no coordinates runs due north, on a road of its own."""

    def placed(number: int, line: Line) -> Line:
        metres = np.cumsum([0, *(stop.distance_m for stop in line.stops[:-1])])
        places = zip(line.stops, metres / METRES_PER_DEGREE, strict=True)
        return line.replace(stops=[stop.replace(lat=10 + north, lon=number / 100) for stop, north in places])

    return scenario.replace(
        lines=[placed(*each) if each[1].stops[0].lat is None else each[1] for each in enumerate(scenario.lines)]
    )


def loop(scenario: Scenario, options: argparse.Namespace) -> bool:
    spec, days = options.controller, options.days
    table = compare(scenario, ["none", "fastest", spec], replications=days, seed=options.seed).replications
    none, fastest, direct = (
        table.filter(controller=name)["weighted_s"].to_numpy() for name in ("none", "fastest", spec)
    )
    live = np.zeros(days)
    for day in range(days):
        agency = SimulatedAgency(on_a_map(scenario), DATE, options.seed, day, not options.stops_only, options.gps_error)
        messages = sum(1 for _ in closed_loop(agency, spec, options.delay, options.old_reports))
        live[day] = agency.score()
        print(f"day {day + 1} of {days}: {messages} messages", file=sys.stderr)
    print(f"{scenario.name}, {spec}: {days} paired days, seed {options.seed}, a message every {MESSAGE_S} s")
    places = "no positions" if options.stops_only else f"{options.gps_error:g} m of GPS error"
    print(f"{options.delay} s of delay, {places}")
    for label, values in (("top speed alone", fastest), ("direct observations", direct), ("through messages", live)):
        print("{}: {:+.2f}% ± {:.2f} against no control".format(label, *change_pct(values, none)))
    kept = ratio_estimate(100 * (none - live), none - direct)
    if kept.mean is None:
        sys.exit("The controller gains nothing with direct observations, so there is no share to keep.")
    print(f"gain kept: {kept.mean:.1f}% ± {kept.ci95:.1f}")
    beyond = ratio_estimate(100 * (fastest - live), fastest - direct)
    if beyond.mean is not None:
        print(f"of the gain beyond top speed alone: {beyond.mean:.1f}% ± {beyond.ci95:.1f}")
    return kept.mean >= LEAST_KEPT_PCT


def latency(scenario: Scenario, options: argparse.Namespace) -> bool:
    scenario = replicated(scenario, options.copies) if options.copies > 1 else scenario
    scenario = with_real_service(scenario) if options.real_service else scenario
    agency = SimulatedAgency(on_a_map(scenario), DATE, options.seed, gps_error_m=options.gps_error)
    # Only in the measured window is every bus on the road.
    agency.first = round(agency.origin)
    timed = itertools.islice(closed_loop(agency, options.controller, options.delay), options.messages)
    times, buses = zip(*((1000 * seconds, len(advice.advice)) for advice, seconds in timed), strict=True)
    median, high = np.percentile(times, [50, 99])
    most_ms = MOST_MS_A_BUS * max(*buses, 100)
    print(f"{scenario.name}, {options.controller}: {len(times)} messages of {min(buses)} to {max(buses)} buses")
    print(f"bytes to advice: median {median:.1f} ms, 99th percentile {high:.1f} ms of processor time")
    return bool(high < most_ms)


def memory(scenario: Scenario, options: argparse.Namespace) -> bool:
    agency = SimulatedAgency(scenario.replace(end=scenario.start + 24 * 3600), DATE, options.seed)
    process = psutil.Process()
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in closed_loop(agency, options.controller, recorder=Recorder(Path(folder), scenario)):
            sizes.append(process.memory_info().rss / 2**20)
    early, late = max(sizes[: 3 * 3600 // MESSAGE_S]), max(sizes)
    print(f"{scenario.name}, {options.controller}: {len(sizes)} messages, over midnight, with their visits recorded")
    print(f"peak memory: {early:.0f} MB by hour 3, {late:.0f} MB by the end")
    return late - early <= MOST_GROWTH_MB


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = {"loop": loop, "latency": latency, "memory": memory}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--scenario", default="metronit")
    parser.add_argument("--controller", "-c", default=DEFAULT_CONTROLLER, help="give a rule capped=true")
    parser.add_argument("--days", type=int, default=8, choices=range(2, 1001), metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stops-only", action="store_true", help="buses report their next stop and no position")
    parser.add_argument("--delay", type=int, default=30, choices=range(MESSAGE_S + 1), metavar="SECONDS")
    parser.add_argument("--old-reports", action="store_true", help="the delay comes before the message, not after it")
    parser.add_argument("--gps-error", type=float, default=20, metavar="METRES")
    parser.add_argument("--copies", type=int, default=1, help="of the scenario, for latency")
    parser.add_argument("--real-service", action="store_true", help="with short turns, blocks and timepoints, likewise")
    parser.add_argument("--messages", type=int, default=60, help="likewise")
    options = parser.parse_args()
    configure()
    sys.exit(0 if parts[options.part](load_scenario(options.scenario), options) else 1)


if __name__ == "__main__":
    main()
