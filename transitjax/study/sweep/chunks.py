"""A sweep's unit of work: some days of one controller in one case. It carries all that it needs."""

import functools
import hashlib
import io
import json
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from transitjax.control.controller import Controller
from transitjax.errors import InputError
from transitjax.execution.batch import RunStats, run_batch
from transitjax.execution.devices import Device
from transitjax.installation import PACKAGE, changed_since_import
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.setting import Setting
from transitjax.study.compare.comparison import installed_versions
from transitjax.study.compare.measures import by_day
from transitjax.study.compare.recipe import precision
from transitjax.study.sweep.grid import Study
from transitjax.study.sweep.variations import Variation

_DECIDES_RESULTS = (
    *(f"{package}/**/*" for package in ("numerics", "scenario", "passengers", "solvers", "control", "simulator")),
    *("execution/*", "study/compare/*", "study/sweep/variations"),
)


class Chunk(NamedTuple):
    number: int
    scenario: bytes
    """Compressed JSON, which is quick to send and to look up."""
    variation: Variation
    controller: Controller
    seed: int
    days: range
    device: Device
    size: int
    """Days to simulate. A run's last chunk is filled up to it, to share the others' compiled program."""


def software() -> dict[str, str]:
    """What computes the results. The precision is named only if it is not JAX's usual one."""
    return _code() | ({} if precision() == "float32" else {"precision": precision()})


@functools.cache
def _code() -> dict[str, str]:
    """Two checkouts can share a version number, so their source counts too."""
    if changed_since_import():
        raise InputError("transitjax has been updated or edited since this process began; start Python again")
    files = [file for pattern in _DECIDES_RESULTS for file in sorted(PACKAGE.glob(f"{pattern}.py"))]
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    return {**installed_versions(), "source": hashlib.sha256(source.encode()).hexdigest()[:8]}


def locate(study: Study, number: int) -> tuple[int, int, range]:
    """A chunk's case, controller and days."""
    run, part = divmod(number, study.chunks_per_run)
    return *divmod(run, len(study.entrants)), range(study.replications)[part * study.chunk : (part + 1) * study.chunk]


def make_chunks(study: Study, numbers: Iterable[int], device: Device = "auto") -> Iterator[Chunk]:
    scenario = zlib.compress(study.scenario.model_dump_json().encode())
    cases, entrants = study.cases, list(study.entrants.values())
    for number in numbers:
        case, entrant, days = locate(study, number)
        variation = study.variation(cases[case])
        yield Chunk(number, scenario, variation, entrants[entrant].controller, study.seed, days, device, study.chunk)


def run_chunk(chunk: Chunk) -> bytes:
    """A row per day, as a Parquet file."""
    setting, frames, done = _setting(chunk.scenario, chunk.variation), [], 0
    options: dict[str, Any] = {"seed": chunk.seed, "first": chunk.days.start, "device": chunk.device}
    stats = RunStats()
    batches = run_batch(setting, chunk.controller, stats, replications=chunk.size, **options)
    # Stopping short of the end also skips the batch's warning; the sweep gives one for all its chunks.
    while done < len(chunk.days):
        days = next(batches)
        columns = {
            "replication": chunk.days.start + done + np.arange(len(days.lines)),
            **by_day(days, setting.network.weights),
            "stranded": days.total("stranded"),
            "failed_solves": np.asarray(days.counters.failed, int),
            "device": stats.device,
        }
        frames.append(pl.DataFrame(columns, nan_to_null=True))
        done += len(days.lines)
    return as_parquet(pl.concat(frames).head(len(chunk.days)))


def as_parquet(frame: pl.DataFrame) -> bytes:
    out = io.BytesIO()
    frame.write_parquet(out)
    return out.getvalue()


@functools.lru_cache(maxsize=2)
def _setting(scenario: bytes, variation: Variation) -> Setting:
    return Setting.of(*variation.apply(Scenario(**json.loads(zlib.decompress(scenario)))))
