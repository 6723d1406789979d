"""Live advice: its gain through protobuf messages, its time per message, and its memory over a day.

    python -m benchmarks.live loop [--days 8] [--stops-only]
    python -m benchmarks.live latency
    python -m benchmarks.live memory

Each exits with 1 if it misses its target.
"""

import argparse
import datetime as dt
import sys
import time
from collections.abc import Iterator

import numpy as np
import psutil

from transitjax.control.stored import load_controller
from transitjax.live import DEFAULT_CONTROLLER
from transitjax.live.adviser import Advice, Adviser
from transitjax.live.demo import MESSAGE_S
from transitjax.live.message import read_message
from transitjax.live.simulated import SimulatedAgency
from transitjax.runtime import configure
from transitjax.scenario.description import Scenario
from transitjax.scenario.folder import load_scenario
from transitjax.study.compare import compare
from transitjax.study.statistics import change_pct, ratio_estimate

DATE = dt.date(2025, 6, 3)
LEAST_KEPT_PCT = 80
MOST_MS = 100
MOST_GROWTH_MB = 10


def closed_loop(agency: SimulatedAgency, spec: str) -> Iterator[tuple[Advice, float]]:
    """Each message's advice, which the drivers follow, and the seconds from its bytes to that advice."""
    adviser, now = Adviser(agency.scenario, load_controller(spec)), agency.first
    adviser.room.compile()
    while not agency.over:
        data = agency.message(now)
        began = time.perf_counter()
        adviser.take(read_message(data, "the simulator"))
        advice = adviser.advice()
        yield advice, time.perf_counter() - began
        agency.follow(advice.advice)
        now += MESSAGE_S


def loop(scenario: Scenario, options: argparse.Namespace) -> bool:
    spec, days = options.controller, options.days
    table = compare(scenario, ["none", "fastest", spec], replications=days, seed=options.seed).replications
    none, fastest, direct = (
        table.filter(controller=name)["weighted_s"].to_numpy() for name in ("none", "fastest", spec)
    )
    live = np.zeros(days)
    for day in range(days):
        agency = SimulatedAgency(scenario, DATE, options.seed, day, positions=not options.stops_only)
        messages = sum(1 for _ in closed_loop(agency, spec))
        live[day] = agency.score()
        print(f"day {day + 1} of {days}: {messages} messages", file=sys.stderr)
    print(f"{scenario.name}, {spec}: {days} paired days, seed {options.seed}, a message every {MESSAGE_S} s")
    for label, values in (("top speed alone", fastest), ("direct observations", direct), ("through messages", live)):
        print("{}: {:+.2f}% ± {:.2f} against no control".format(label, *change_pct(values, none)))
    kept = ratio_estimate(100 * (none - live), none - direct)
    if kept.mean is None:
        sys.exit("The controller gains nothing with direct observations, so there is no share to keep.")
    print(f"gain kept: {kept.mean:.1f}% ± {kept.ci95:.1f} (target: at least {LEAST_KEPT_PCT}%)")
    beyond = ratio_estimate(100 * (fastest - live), fastest - direct)
    if beyond.mean is not None:
        print(f"of the gain beyond top speed alone: {beyond.mean:.1f}% ± {beyond.ci95:.1f}")
    return kept.mean >= LEAST_KEPT_PCT


def latency(scenario: Scenario, options: argparse.Namespace) -> bool:
    agency = SimulatedAgency(scenario, DATE, options.seed)
    times, buses = [], []
    for advice, seconds in closed_loop(agency, options.controller):
        # Only in the measured window is every bus on the road.
        if 0 <= (advice.time or 0) - agency.origin < scenario.end - scenario.start:
            times.append(1000 * seconds)
            buses.append(len(advice.advice))
    median, high = np.percentile(times, [50, 99])
    print(f"{scenario.name}, {options.controller}: {len(times)} messages of {min(buses)} to {max(buses)} buses")
    print(f"bytes to advice: median {median:.1f} ms, 99th percentile {high:.1f} ms (target: under {MOST_MS} ms)")
    return bool(high < MOST_MS)


def memory(scenario: Scenario, options: argparse.Namespace) -> bool:
    agency = SimulatedAgency(scenario.replace(end=scenario.start + 24 * 3600), DATE, options.seed)
    process = psutil.Process()
    sizes = [process.memory_info().rss / 2**20 for _ in closed_loop(agency, options.controller)]
    early, late = max(sizes[: 3 * 3600 // MESSAGE_S]), max(sizes)
    print(f"{scenario.name}, {options.controller}: {len(sizes)} messages, over midnight")
    print(f"peak memory: {early:.0f} MB by hour 3, {late:.0f} MB by the end (target: {MOST_GROWTH_MB} MB more at most)")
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
    options = parser.parse_args()
    configure()
    sys.exit(0 if parts[options.part](load_scenario(options.scenario), options) else 1)


if __name__ == "__main__":
    main()
