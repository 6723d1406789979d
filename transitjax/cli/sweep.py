from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import DeviceOption, progress_bars, start_jax


def command(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A scenario, controllers and a grid.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the tables and the report go.")],
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    device: DeviceOption = "auto",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Discard a different study's results in DIR.")] = False,
) -> None:
    """Compare controllers over a grid of conditions. The same command resumes."""
    from transitjax.study.sweep.folder import REPORT
    from transitjax.study.sweep.grid import read_study
    from transitjax.study.sweep.run import kept, sweep

    start_jax(device)
    plan = read_study(study)
    finished = None
    try:
        with progress_bars(plan.chunks) as update:

            def progress(done: int, total: int) -> None:
                nonlocal finished
                if finished is None and done:
                    typer.echo(f"Resuming: {done:,} of {total:,} chunks are done", err=True)
                finished = done
                update("chunks", done)

            result = sweep(plan, out, scheduler=scheduler, overwrite=overwrite, progress=progress, device=device)  # type: ignore[arg-type]
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. {kept(finished, plan.chunks, out)}" if finished else "Interrupted", err=True)
        raise typer.Exit(130) from None
    print(result)
    if overwrite or not (out / REPORT).exists():
        from transitjax.report.page import write_report

        write_report(result, out / REPORT, overwrite=overwrite)
    typer.echo(f"The tables and {REPORT} are in {out}", err=True)
