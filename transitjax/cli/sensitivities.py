from typing import Annotated

import typer

from transitjax.cli.common import Json, ScenarioArgument, Seed, Spec, print_json, start_jax


def command(
    scenario: ScenarioArgument,
    controller: Spec = "mpc-terminal",
    replications: Annotated[int, typer.Option("--replications", "-n", help="Random days.")] = 32,
    seed: Seed = 0,
    top: Annotated[int, typer.Option(min=1, help="Rows to print for lines and for links. JSON has them all.")] = 10,
    json: Json = False,
) -> None:
    """Rank what passengers would gain from more hold allowance, speed range or capacity, or steadier links."""
    import polars as pl

    from transitjax.scenario.storage.folder import as_scenario
    from transitjax.study.statistics import Estimate, show
    from transitjax.study.tune.sensitivities import sensitivities

    start_jax()
    loaded = as_scenario(scenario)
    typer.echo(f"Differentiating {replications} days", err=True)
    frame = sensitivities(loaded, controller, replications=replications, seed=seed)
    if json:
        print_json({"scenario": loaded.name, "assumptions": loaded.assumptions, "sensitivities": frame.to_dicts()})
        return
    print(f"{loaded.name} under {controller}: weighted seconds saved per passenger, with 95% intervals")
    line, link = pl.col("line").is_not_null(), pl.col("sequence").is_not_null()
    for title, rows in (("Everywhere", ~line), ("By line", line & ~link), ("By stop and the link after it", link)):
        print(f"\n{title}")
        for row in frame.filter(rows).head(top if title != "Everywhere" else frame.height).to_dicts():
            place = [row["line"], row["sequence"] and f"stop {row['sequence']} ({row['stop']})"]
            label = ", ".join(filter(None, [f"{row['lever']} {row['change_pct']:+g}%", *place]))
            print(f"{show(Estimate(row['gain_s'], row['ci95']), 3):>18}   {label}")
    for text in loaded.assumptions:
        print(f"Assumed: {text}")
