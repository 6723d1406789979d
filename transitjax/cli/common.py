"""Arguments and output that several commands share."""

import json
import logging
import sys
import time
from collections import defaultdict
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
DeviceOption = Annotated[
    str,
    typer.Option(metavar="auto|cpu|gpu", help="Where days are simulated. auto takes whichever should finish first."),
]
EarlyS = Annotated[float | None, typer.Option(help="On time is up to this early. By default the scenario's, or 60.")]
LateS = Annotated[float | None, typer.Option(help="On time is up to this late. By default the scenario's, or 180.")]


def on_time(early_s: float | None, late_s: float | None) -> dict[str, float]:
    """The ends of the on-time window that were given."""
    return {key: value for key, value in {"early_s": early_s, "late_s": late_s}.items() if value is not None}


def start_jax(device: str = "auto") -> None:
    """Called by each command that simulates or decides, before it does."""
    import jax

    from transitjax.execution.devices import cpus
    from transitjax.execution.runtime import configure, speed_advice

    if device == "cpu":
        # Starting a card takes seconds.
        jax.config.update("jax_platforms", "cpu")
    configure()
    # Only batches of days go to a GPU. The small sums around them are sooner done here.
    jax.config.update("jax_default_device", cpus()[0])
    _NOTES.said.clear()
    notes = logging.getLogger("transitjax.execution")
    notes.setLevel(logging.INFO)
    notes.addHandler(_NOTES)
    if advice := speed_advice():
        typer.echo(f"note: {advice}", err=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=1, allow_nan=False))


def print_result(result: Any, *, as_json: bool) -> None:
    """Print a result as it shows itself, or else what its `to_dict` gives."""
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)


class _Notes(logging.Handler):
    """Prints each note once."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self.said:
            self.said.add(text)
            print(f"note: {text}", file=sys.stderr)


_NOTES = _Notes()


def time_left(marks: list[tuple[float, int]], total: int) -> str:
    """From the clock and the work done at each report. The first piece of work may include compiling."""
    (began, before), (now, done) = marks[1 if len(marks) > 2 and marks[1][0] - marks[0][0] > 5 else 0], marks[-1]
    if done in (before, total) or now == began:
        return ""
    seconds = (now - began) * (total - done) / (done - before)
    return f"about {seconds / 60:,.0f} min left" if seconds > 100 else f"about {max(seconds, 1):.0f} s left"


@contextmanager
def progress_bars(total: int) -> Iterator[Callable[..., None]]:
    """Yield `update(label, done[, total])`: a bar per label on a terminal, and a line per tenth elsewhere."""
    marks: dict[str, list[tuple[float, int]]] = defaultdict(list)

    def estimate(label: str, done: int, total: int) -> str:
        marks[label][2:] = []
        marks[label].append((time.monotonic(), done))
        # The first step of a search includes compiling, so it says nothing of the others.
        return "" if label == "steps" and len(marks[label]) < 3 else time_left(marks[label], total)

    if not sys.stderr.isatty():
        tenths: dict[str, int] = {}

        def log(label: str, done: int, total: int = total) -> None:
            left = estimate(label, done, total)
            if done and 10 * done // total > tenths.get(label, -1):
                tenths[label] = 10 * done // total
                typer.echo(f"{label}: {done}/{total}" + (left and f", {left}"), err=True)

        yield log
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console, tasks = Console(stderr=True), {}
    bars = Progress(*columns, TextColumn("{task.fields[left]}"), console=console, transient=True, redirect_stdout=False)

    def draw(label: str, done: int, total: int = total) -> None:
        if label not in tasks:
            tasks[label] = bars.add_task(label, total=total, left="")
        bars.update(tasks[label], completed=done, left=estimate(label, done, total))

    with bars:
        yield draw
