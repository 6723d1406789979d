from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import EarlyS, LateS, Overwrite, on_time, start_jax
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

_VALIDATION_FILES = ("validation.csv", "validation-stops.csv", "validation.png")


def command(
    records: RecordsArgument,
    window: Annotated[str, typer.Option(metavar="07:00-09:00", help="Use the trips that start in these hours.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the scenario and its validation.")],
    dates: Annotated[str | None, typer.Option(metavar=RANGE, help="Calibrate on these dates only.")] = None,
    check_dates: Annotated[
        str | None, typer.Option(metavar=RANGE, help="Hold these dates out, and validate against them.")
    ] = None,
    days: Days = None,
    keep_odd_days: KeepOddDays = False,
    routes: Routes = None,
    column: Columns = None,
    feed: FeedOption = None,
    scenario: Annotated[str | None, typer.Option(metavar="DIR", help="Refine this scenario's lines.")] = None,
    timezone: Timezone = None,
    day_first: DayFirst = None,
    timepoints: Timepoints = None,
    hold_everywhere: Annotated[
        bool, typer.Option("--hold-everywhere", help="Allow holds at every stop, not only terminals and timepoints.")
    ] = False,
    faster_kmh: Annotated[
        float | None, typer.Option(help="How much faster a bus may be told to drive. By default 0.")
    ] = None,
    min_hold_s: Annotated[float | None, typer.Option(help="The shortest hold that is ordered. By default 15.")] = None,
    max_trip_hold_s: Annotated[
        float | None, typer.Option(help="The most that a trip is held in all. By default 300.")
    ] = None,
    early_start_s: Annotated[float | None, typer.Option(help="How early a trip may be sent. By default 60.")] = None,
    latency_s: Annotated[
        float | None, typer.Option(help="The age of the positions that controllers see. By default 30.")
    ] = None,
    validation: Annotated[bool, typer.Option(help="Simulate the result and set it beside the records.")] = True,
    early_s: EarlyS = None,
    late_s: LateS = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate a scenario from recorded stop times and passenger counts."""
    from transitjax.files.output import new_folder
    from transitjax.ingest.calibrate import calibrate_with
    from transitjax.ingest.records.fit.chosen import DayChoice
    from transitjax.ingest.records.fit.orders import OrderRules
    from transitjax.ingest.records.load import Reading, listed
    from transitjax.scenario.storage.folder import optional_files, write_scenario_files

    check_out(out, records, overwrite=overwrite)
    limits = {
        "faster_kmh": faster_kmh,
        "min_hold_s": min_hold_s,
        "max_trip_hold_s": max_trip_hold_s,
        "early_start_s": early_start_s,
        "latency_s": latency_s,
    }
    result = calibrate_with(
        Reading(
            records,
            window,
            routes=routes,
            columns=named_columns(column),
            timezone=timezone,
            day_first=day_first,
            feed=feed,
        ),
        DayChoice(dates=dates, held_out=check_dates, days=days, keep_odd_days=keep_odd_days),
        OrderRules(
            limits={name: value for name, value in limits.items() if value is not None},
            hold_everywhere=hold_everywhere,
            timepoints=listed(timepoints),
        ),
        base=scenario,
        on_time=on_time(early_s, late_s),
    )
    report, made = str(result), result.scenario
    with new_folder(out, overwrite=overwrite) as draft:
        if validation:
            from transitjax.report.validation import validate, write_validation

            start_jax()
            typer.echo("Simulating the scenario to validate it", err=True)
            checked = validate(result, check_dates)
            write_validation(checked, draft)
            report, made = f"{report}\n\n{checked}", checked.scenario
        write_scenario_files(made, draft)
        (draft / "calibration.txt").write_text(f"{report}\n", encoding="utf-8")
        # What an earlier scenario in the folder may have left, and this one may lack.
        stale = [name for name in (*optional_files(out), *_VALIDATION_FILES) if not (draft / name).exists()]
    for name in stale:
        (out / name).unlink(missing_ok=True)
    print(f"{report}\n\nWrote {out}")
