"""How long records take to read and to diagnose, and in how much memory.

    python -m benchmarks.records

It makes up ten routes' records, all day long, for as many weekdays as give a million rows. Each measurement is a new
process with an empty cache of programs. Exits with 1 if a target is missed.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

from benchmarks.report import machine
from tests import street
from transitjax.files.markdown import print_table

ROUTES, STOPS, HOURS, DAYS = 10, 30, (5, 22), 17
_READ = """
import sys, time
from transitjax.ingest.records.load import Reading, load_trips
from transitjax.ingest.records.read.account import Account
began = time.perf_counter()
load_trips(Reading(sys.argv[1], None), Account())
print(time.perf_counter() - began)
"""


def write_records(path: Path, routes: int) -> int:
    """Write them with timestamps, as an agency's export has, and return the number of rows."""
    tables = (
        street.street(
            seed=route, days=DAYS, hours=HOURS, route=f"R{route}", stops=STOPS, absent_share=0.03, run_sd_s=20
        ).with_columns(stop_id=pl.format(f"{route}{{}}", "stop_id"))
        for route in range(routes)
    )
    clocks = pl.col("schedule_departure_time", *street.TIMES)
    stamps = (clocks + pl.col("service_date").dt.epoch("s")).mul(1000).cast(pl.Datetime("ms"))
    rows = pl.concat(tables).with_columns(stamps)
    rows.write_csv(path, datetime_format="%Y-%m-%d %H:%M:%S")
    return rows.height


def measure(cache: str, *arguments: object) -> tuple[str, float, float]:
    """What a Python process prints, its seconds, and its peak memory in GB."""
    began, environment = time.perf_counter(), os.environ | {"TRANSITJAX_CACHE": cache}
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, env=environment) as process:
        assert process.stdout is not None
        printed = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments[:3]} failed")
    return printed, time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    print_table("machine", pl.DataFrame([machine()]))
    with tempfile.TemporaryDirectory() as scratch:
        small, large, cache = Path(scratch, "small.csv"), Path(scratch, "large.csv"), f"{scratch}/cache"
        few, many = write_records(small, ROUTES // 10), write_records(large, ROUTES)
        street.street.cache_clear()
        quick, slow = (float(measure(cache, "-c", _READ, path)[0]) for path in (small, large))
        printed, seconds, gb = measure(
            cache, "-m", "transitjax", "diagnose", large, "--out", f"{scratch}/out", "--json"
        )
    explained = sum(line["main_cause"] is not None for line in json.loads(printed)["lines"].values())
    rows = [
        (f"seconds to read {few:,} rows", quick, None),
        (f"seconds to read {many:,} rows", slow, None),
        ("times as long, for ten times the rows", slow / quick * 10 * few / many, 12),
        (f"seconds to diagnose {many:,} rows, with causes for {explained} of {2 * ROUTES} lines", seconds, 120),
        ("GB to diagnose them", gb, 2),
    ]
    print_table("records", pl.DataFrame(rows, ["figure", "measured", "at most"], orient="row"))
    sys.exit(any(limit is not None and value > limit for _, value, limit in rows))


if __name__ == "__main__":
    main()
