"""Arguments and output that several commands share."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario folder, or a bundled example such as metronit.")
]
SPEC_HELP = "A name, name:key=value,key=value, or a file that tune wrote."
Spec = Annotated[str, typer.Option("--controller", "-c", metavar="SPEC", help=SPEC_HELP)]
Seed = Annotated[int, typer.Option(help="The same seed gives the same days.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace output files that already exist.")]


def start_jax() -> None:
    """Called by each command that simulates or decides, before it does."""
    from transitjax.runtime import configure, speed_advice

    configure()
    if advice := speed_advice():
        typer.echo(f"note: {advice}", err=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=1, allow_nan=False))


@contextmanager
def progress_bars(total: int) -> Iterator[Callable[..., None]]:
    """Yield `update(label, done[, total])`: a bar per label on a terminal, and a line per tenth elsewhere."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    tasks: dict[str, Any] = {}
    tenths: dict[str, int] = {}

    def draw(label: str, done: int, total: int = total) -> None:
        if label not in tasks:
            tasks[label] = bars.add_task(label, total=total)
        bars.update(tasks[label], completed=done)

    def log(label: str, done: int, total: int = total) -> None:
        if 10 * done // total > tenths.get(label, 0):
            tenths[label] = 10 * done // total
            typer.echo(f"{label}: {done}/{total}", err=True)

    if console.is_terminal:
        with bars:
            yield draw
    else:
        yield log
