from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import EarlyS, Json, LateS, Overwrite, Seed, on_time, print_result, progress_bars, start_jax
from transitjax.cli.records import (
    RANGE,
    Columns,
    DayFirst,
    Days,
    FeedOption,
    KeepOddDays,
    RecordsArgument,
    Routes,
    Timepoints,
    Timezone,
    check_out,
    named_columns,
)
from transitjax.errors import InputError


def command(
    records: RecordsArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the page and the tables.")],
    window: Annotated[
        str | None,
        typer.Option(metavar="07:00-09:00", help="Use the trips that start in these hours. By default, all."),
    ] = None,
    dates: Annotated[str | None, typer.Option(metavar=RANGE, help="Diagnose these dates only.")] = None,
    against: Annotated[str | None, typer.Option(metavar=RANGE, help="Say what has changed since these dates.")] = None,
    days: Days = None,
    keep_odd_days: KeepOddDays = False,
    routes: Routes = None,
    column: Columns = None,
    feed: FeedOption = None,
    timezone: Timezone = None,
    day_first: DayFirst = None,
    timepoints: Timepoints = None,
    early_s: EarlyS = None,
    late_s: LateS = None,
    replications: Annotated[
        int | None,
        typer.Option("--replications", "-n", help="Simulated days. By default 64, or fewer if they are large."),
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Say where and why the lines in some records are unreliable, and whether they have improved."""
    from transitjax.diagnosis.run import diagnose
    from transitjax.files.output import new_folder
    from transitjax.report.page import write_report
    from transitjax.scenario.schema.parts import OnTime

    check_out(out, records, overwrite=overwrite)
    if (out / "scenario.toml").exists():
        raise InputError(
            f"--out {out} holds a scenario, whose lines.csv the results would replace; choose another folder"
        )
    start_jax()
    with progress_bars(1) as update:
        result = diagnose(
            records,
            window=window,
            dates=dates,
            against=against,
            days=days,
            routes=routes,
            columns=named_columns(column),
            timezone=timezone,
            day_first=day_first,
            feed=feed,
            keep_odd_days=keep_odd_days,
            timepoints=timepoints,
            on_time=OnTime(**on_time(early_s, late_s)),
            replications=replications,
            seed=seed,
            progress=lambda done, total: update("combinations of causes", done, total),
        )
    with new_folder(out, overwrite=overwrite) as draft:
        result.write_files(draft)
        write_report(result, draft / "report.html")
    print_result(result, as_json=as_json)
    typer.echo(f"{result.account[0]}; the page accounts for the others. Wrote {out / 'report.html'}", err=True)
