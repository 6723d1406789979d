"""The speed benchmarks, from a cold compilation cache. Prints tables, and writes them to results/bench.json."""

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import polars as pl

from benchmarks import simulation
from benchmarks.report import machine
from transitjax.files.markdown import print_table
from transitjax.files.output import new_file
from transitjax.study.solver_race import run as solver_race

Tables = dict[str, pl.DataFrame]


def _solver(tables: Tables, *names: str) -> float:
    return min(tables["solvers"].filter(pl.col("solver").str.contains_any(names))["times_the_first"])


def _growth(table: pl.DataFrame, column: str = "wall_s") -> float:
    return table[column][1] / table[column][0]


# What is measured: how, and the least or the most that it may be.
TARGETS: dict[str, tuple[Callable[[Tables], float], str, float]] = {
    "lbfgsb's share of the improvement, %": (lambda t: t["solvers"]["improvement_pct"][0], ">=", 100 * solver_race.BAR),
    "times SciPy with exact gradients": (lambda t: _solver(t, "SciPy, exact"), ">=", 100),
    "times jaxopt's better mode": (lambda t: _solver(t, "jaxopt"), ">=", 10),
    "CPU microseconds per closed-loop decision": (lambda t: t["closed loop"]["cpu_us_per_visit"][0], "<=", 25),
    "p99 of one decision, ms": (lambda t: t["one decision"]["p99_ms"][0], "<=", 5),
    "visits per CPU-second under a rule": (lambda t: t["cores"]["per_cpu_s"][1], ">=", 1e6),
    "two cores against one": (lambda t: _growth(t["cores"], "per_wall_s"), ">=", 1.7),
    "time for ten times the hours": (lambda t: _growth(t["hours"]), "<=", 11),
    "time for ten times the lines": (lambda t: _growth(t["lines"]), "<=", 11),
    "memory for ten times the hours": (lambda t: _growth(t["hours"], "peak_gb"), "<=", 11),
    "memory for ten times the lines": (lambda t: _growth(t["lines"], "peak_gb"), "<=", 11),
    "GB for 10,000 replications": (lambda t: t["memory"]["peak_gb"][0], "<=", 2),
    "compiling mpc, s": (lambda t: t["closed loop"]["compile_s"][0], "<=", 30),
    "cached start, s": (lambda t: t["cached start"]["seconds"][0], "<=", 5),
}


def verdicts(tables: Tables) -> pl.DataFrame:
    rows = []
    for name, (read, sense, limit) in TARGETS.items():
        try:
            value = float(read(tables))
        except KeyError:  # That part was not run.
            continue
        met = value >= limit if sense == ">=" else value <= limit
        rows.append(
            {"figure": name, "measured": value, "target": f"{sense} {limit:,.7g}", "met": "yes" if met else "NO"}
        )
    return pl.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--network", default="metronit", help="a scenario with transfers")
    parser.add_argument("--line", default="crowded", help="a scenario of one route, without a timetable")
    parser.add_argument("--only", action="append", choices=["solvers", *simulation.parts("", "")], help="repeat it")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "results" / "bench.json")
    options, began, tables = parser.parse_args(), time.perf_counter(), {}
    print_table("machine", pl.DataFrame([machine()]))
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TRANSITJAX_CACHE"] = cache
        parts = {"solvers": None, **simulation.parts(options.network, options.line)}
        for name, part in parts.items():
            if name in (options.only or parts):
                part_began = time.perf_counter()
                new = {name: part()} if part else simulation.apart(simulation.race, options.network)
                tables |= new
                for title, table in new.items():
                    print_table(title, table)
                print(f"({time.perf_counter() - part_began:.0f} s)", flush=True)
    tables["targets"] = verdicts(tables)
    print_table("targets", tables["targets"])
    stored = {"format": 1, "machine": machine(), "total_s": time.perf_counter() - began}
    with new_file(options.out, overwrite=True) as draft:
        draft.write_text(json.dumps(stored | {title: table.to_dicts() for title, table in tables.items()}, indent=1))
    print(f"\nTook {stored['total_s']:.0f} s. Wrote {options.out}")


if __name__ == "__main__":
    main()
