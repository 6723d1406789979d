"""The report's figures, from Python."""

from collections.abc import Callable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from transitjax.errors import InputError
from transitjax.report import line_charts, network_charts, solver_profile, stretches, sweep_charts, wait_map
from transitjax.report.canvas import Canvas
from transitjax.report.facts import COMPONENTS, busiest_lines, transfer_places
from transitjax.report.style import plain, styled
from transitjax.scenario.schema.parts import Line
from transitjax.study.compare.comparison import Comparison
from transitjax.study.solver_race.run import SolverRace
from transitjax.study.sweep.result import SweepResult

OF_NETWORK: dict[str, Callable[[Axes, Comparison], None]] = {
    "change": network_charts.change,
    "components": network_charts.components,
    "transfers": network_charts.transfers,
    "transfer-stops": network_charts.transfer_stops,
    "trips": network_charts.trips,
}
OF_LINE: dict[str, Callable[[Axes, Comparison, Line], None]] = {
    "headway": line_charts.headway,
    "load": line_charts.load,
    "holds": line_charts.holds,
    "speed": line_charts.speed,
}
KINDS = (*OF_NETWORK, "map", "shared", "time-space", *OF_LINE)


def plot(
    result: Comparison | SweepResult | SolverRace,
    kind: str,
    *,
    line: str | None = None,
    replication: int = 0,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """One of the report's figures. It is not tied to a window: save it with `savefig`, or show it in a notebook.

    For a comparison, `kind` is change, components, transfers, transfer-stops, trips, map or shared; or time-space,
    headway, load, holds or speed, which show one `line`, by default the busiest. `replication` is the day of a
    time-space diagram. For a sweep, `kind` is a key of its grid, and for a race of solvers it is profile.
    `ax` is your own axes to draw on; time-space and shared need one for each controller.
    """
    if not isinstance(result, Comparison | SweepResult | SolverRace):
        raise InputError(
            f"{type(result).__name__} is not a result; pass what compare, sweep or benchmark_solvers returned"
        )
    kinds = (
        result.varied if isinstance(result, SweepResult) else KINDS if isinstance(result, Comparison) else ("profile",)
    )
    if kind not in kinds:
        raise InputError(f"there is no figure {kind!r}; choose from {', '.join(kinds) or 'a sweep that has a grid'}")
    if line is not None and kind not in (*OF_LINE, "time-space"):
        raise InputError(f"the figure {kind!r} is of the whole network; leave line out")
    canvas = Canvas(ax)
    with styled():
        if isinstance(result, SweepResult):
            sweep_charts.along(canvas.one_chart(3.8), result, kind)
            canvas.add_legend()
        elif isinstance(result, SolverRace):
            if result.standard is None:
                raise InputError("a profile needs the standard problems; race the solvers with standard=True")
            solver_profile.profile(canvas.one_chart(3.8), result.standard)
            canvas.add_legend()
        else:
            _draw(canvas, result, kind, line, replication)
        return canvas.figure


def _draw(canvas: Canvas, result: Comparison, kind: str, line: str | None, replication: int) -> None:
    if kind == "time-space":
        chosen = _find_line(result, line)
        _same_day(canvas, result, line_charts.time_space, chosen, replication)
        canvas.add_caption(f"Line {plain(chosen.line)}: one stroke per bus, black where it is bunched")
    elif kind == "shared":
        _shared_stretch(canvas, result, replication)
    elif kind == "map":
        _map(canvas, result)
    elif kind in OF_LINE:
        chosen = _find_line(result, line)
        axes = canvas.one_chart(3.8)
        OF_LINE[kind](axes, result, chosen)
        fullest = kind == "load" and result.trajectories is not None
        axes.set_title(f"Line {plain(chosen.line)}" + (": the first day's fullest bus" if fullest else ""))
        canvas.add_legend()
    else:
        if kind.startswith("transfer") and not transfer_places(result.scenario):
            raise InputError("nobody transfers in this scenario, so there are no transfer waits to draw")
        OF_NETWORK[kind](canvas.one_chart(height(result, kind) + 0.4), result)
        canvas.add_legend()


def _shared_stretch(canvas: Canvas, result: Comparison, replication: int) -> None:
    _check_kept(result, replication)
    if not (busiest := stretches.busiest_stretches(result, 1)):
        raise InputError("no two lines run between the same stops, so there is no shared stretch to draw")
    _same_day(canvas, result, stretches.diagram, busiest[0], replication)
    canvas.add_legend("Line")


def _map(canvas: Canvas, result: Comparison) -> None:
    best = next(iter(result.ranking()), None)
    if best is None or wait_map.located(places := wait_map.by_place(result, best)).is_empty():
        raise InputError("a map needs two controllers, and stops with a lat and a lon; add them and compare again")
    axes = canvas.one_chart(6.4 * wait_map.shape(places))
    wait_map.draw(axes, result, best)
    axes.set_title(f"The wait for a first bus under {plain(best)}, against {plain(result.baseline)}")


def height(result: Comparison, kind: str) -> float:
    """Inches that a chart of the network needs for its rows."""
    controllers = len(result.runs)
    if kind == "components":
        return 0.6 + len(COMPONENTS) * min(max(0.3, 0.085 * controllers), 1)
    if kind == "transfer-stops":
        places = min(len(transfer_places(result.scenario)), network_charts.MAX_PLACES)
        return 0.7 + places * min(max(0.38, 0.085 * controllers), 1)
    return 0.6 + 0.5 * controllers


def _find_line(result: Comparison, wanted: str | None) -> Line:
    lines = busiest_lines(result)
    for line in lines:
        if wanted is None or line.line == str(wanted):
            return line
    raise InputError(f"there is no line {wanted!r} with trips; use one of {', '.join(x.line for x in lines[:12])}")


def _check_kept(result: Comparison, replication: int) -> None:
    kept = 0 if result.trajectories is None else result.trajectories["replication"].n_unique()
    if replication not in range(kept):
        raise InputError(
            f"the stop visits of day {replication!r} were not kept; days count from 0, "
            f"and compare(..., trajectories=N) keeps the first N (here {kept})"
        )


def _same_day(canvas: Canvas, result: Comparison, draw: Callable[..., None], where: object, replication: int) -> None:
    _check_kept(result, replication)
    for axes, name in zip(canvas.panels(len(result.runs)), result.runs, strict=True):
        draw(axes, result, where, name, replication)
        axes.set_title(plain(name))
