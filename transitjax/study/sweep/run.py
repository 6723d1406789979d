"""Run a study's grid, a chunk at a time, here or on a cluster."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

import polars as pl

from transitjax.control.controller import Controller
from transitjax.errors import InputError
from transitjax.execution.devices import Device, check_device
from transitjax.study.sweep import cluster
from transitjax.study.sweep.chunks import make_chunks, run_chunk
from transitjax.study.sweep.folder import SweepFolder
from transitjax.study.sweep.grid import Study, read_study
from transitjax.study.sweep.result import SweepResult, gather


def sweep(
    study: str | Path | Study,
    out: str | Path,
    *,
    controllers: Mapping[str, Controller | str] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    device: Device = "auto",
) -> SweepResult:
    """Run a study file, and write its tables to the folder `out`. Calling it again resumes, or reads the results.

    `controllers` are your own, by name. They follow the file's, unless it lists those names among its own.
    `scheduler` is the address of a Dask scheduler. `overwrite` discards the results of a different study in `out`.
    `progress` is called with the finished chunks and their total. `device` is as for `compare`, on each worker.
    """
    check_device(device, here=scheduler is None)
    if isinstance(study, Study) and controllers:
        raise InputError("this study has its controllers already; give its file")
    study = study if isinstance(study, Study) else read_study(study, controllers)
    folder = SweepFolder(Path(out), study, overwrite=overwrite)
    done = study.chunks - len(folder.missing)
    try:
        with ExitStack() as stack:
            chunks = make_chunks(study, folder.missing, device)
            if scheduler is not None and folder.missing:
                results = cluster.run_on(stack.enter_context(cluster.connect(scheduler)), chunks, folder.software)
            else:
                results = ((chunk.number, run_chunk(chunk)) for chunk in chunks)
            # Only now, so that a mistyped address discards nothing.
            folder.open()
            if progress:
                progress(done, study.chunks)
            for number, parquet in results:
                folder.keep(number, parquet)
                done += 1
                if progress:
                    progress(done, study.chunks)
        result = gather(study, folder.read, folder.software, widen_rare=folder.widens_rare)
        folder.tidy()
        folder.write_table("replications", result.replications)
        folder.write_table("summary", result.summary)
    except InputError as error:
        if not done:
            raise
        raise InputError(f"{error}. {kept(done, study.chunks, out)}") from None
    for text in troubles(result):
        warnings.warn(text, stacklevel=2)
    return result


def kept(done: int, total: int, out: str | Path) -> str:
    return f"{done:,} of {total:,} chunks are kept in {out}, and the same command resumes"


def troubles(result: SweepResult) -> list[str]:
    """What makes some of the results less trustworthy."""
    runs = result.replications.group_by("case", "controller").agg(pl.col("stranded").mean())
    found = []
    if cases := runs.filter(pl.col("stranded") >= 0.5)["case"].n_unique():
        found.append(
            f"In {cases:,} of {runs['case'].n_unique():,} cases, passengers were still waiting after the last bus, and "
            "are charged a further headway; see the column stranded, and check capacity against demand."
        )
    if failed := result.replications["failed_solves"].sum():
        found.append(f"{failed:,} decisions failed and gave no order; see the column failed_solves.")
    return found
