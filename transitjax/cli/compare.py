import importlib
from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import (
    SPEC_HELP,
    DeviceOption,
    EarlyS,
    Json,
    LateS,
    Overwrite,
    ScenarioArgument,
    Seed,
    on_time,
    print_json,
    progress_bars,
    start_jax,
)
from transitjax.errors import InputError


def command(
    scenario: ScenarioArgument,
    controller: Annotated[
        list[str] | None,
        typer.Option("--controller", "-c", metavar="SPEC", help=f"{SPEC_HELP} Repeat it; the first is the baseline."),
    ] = None,
    replications: Annotated[int, typer.Option("--replications", "-n", help="Random days per controller.")] = 32,
    seed: Seed = 0,
    json: Json = False,
    all_figures: Annotated[
        bool, typer.Option("--all-figures", help="Print every measure, not only the main ones.")
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Save the results, with a CSV row per day.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a one-page report.")] = None,
    table: Annotated[
        Path | None, typer.Option(metavar="FILE.tex|.md", help="Write a table for a paper, as LaTeX or Markdown.")
    ] = None,
    trajectories: Annotated[int, typer.Option(help="Keep every stop visit of this many days, for --out.")] = 0,
    noise: Annotated[bool, typer.Option(help="Without noise, every draw takes its mean.")] = True,
    chunk: Annotated[int | None, typer.Option(help="Replications to run at a time. It changes no result.")] = None,
    events_per_step: Annotated[
        int | None, typer.Option(metavar="N", help="The most events that one step may take. It changes no result.")
    ] = None,
    what_ifs: Annotated[
        bool | None, typer.Option(help="Run the best controller again with drivers who do less. --report implies it.")
    ] = None,
    early_s: EarlyS = None,
    late_s: LateS = None,
    device: DeviceOption = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Simulate controllers on the same random days.

    By default: timetable if the scenario has timepoints, then none, fastest, even-headway and mpc.
    """
    from transitjax.execution.programs import while_compiling
    from transitjax.files.output import check_target, new_file
    from transitjax.scenario.storage.folder import load_scenario
    from transitjax.study.compare.run import Interrupted, compare

    if table is not None and table.suffix.lower() not in (".tex", ".md"):
        raise InputError(f"--table is {table}; give a name that ends in .tex or .md")
    for target, folder in ((out, True), (report, False), (table, False)):
        if target is not None:
            check_target(target, folder=folder, overwrite=overwrite)
    start_jax(device)
    loaded, interruption = load_scenario(scenario), None
    if window := on_time(early_s, late_s):
        loaded = loaded.replace(on_time=loaded.on_time.replace(**window))
    # Intervals need the first of these slow imports, and a report the second.
    while_compiling(lambda: importlib.import_module("scipy.special"))
    if report is not None:
        while_compiling(lambda: importlib.import_module("transitjax.report.page"))
    try:
        with progress_bars(replications) as progress:
            result = compare(
                loaded,
                controller or None,
                replications=replications,
                seed=seed,
                trajectories=trajectories or int(report is not None),
                noise=noise,
                chunk=chunk,
                events_per_step=events_per_step,
                progress=progress,
                device=device,  # type: ignore[arg-type]
                what_ifs=report is not None if what_ifs is None else what_ifs,
            )
    except Interrupted as caught:
        interruption, result = caught, caught.finished
    if json:
        print_json(result.to_dict())
    else:
        print(result._as_text(all_figures=all_figures))
    if out is not None:
        result.save(out, overwrite=overwrite)
    if table is not None:
        with new_file(table, overwrite=overwrite) as draft:
            text = result.to_latex() if table.suffix.lower() == ".tex" else result.to_markdown()
            draft.write_text(text, encoding="utf-8")
    if interruption is not None:
        typer.echo(f"interrupted: {interruption}{'; no report is written' if report else ''}", err=True)
        raise interruption
    if report is not None:
        from transitjax.report.page import write_report

        write_report(result, report, overwrite=overwrite)
        typer.echo(f"Open {report} in a browser.", err=True)
