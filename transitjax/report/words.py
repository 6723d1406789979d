"""Controllers and amounts in a planner's words."""

from collections.abc import Sequence

from markupsafe import Markup

from transitjax.report.render import name
from transitjax.scenario.schema.parts import Line
from transitjax.study.compare.comparison import Comparison

# Kind: a few words for tables, and a sentence.
_CONTROLLERS = {
    "none": ("no control", "Buses run as they come."),
    "fastest": ("top speed", "Every bus runs at the top of the allowed speed range, and none is held."),
    "timetable": ("wait at timepoints", "A bus that is early at a timepoint waits for its published time."),
    "schedule": ("wait at every stop", "A bus that is early at any control stop waits for its scheduled time."),
    "even-headway": ("even out gaps", "A bus waits until it is midway between the buses ahead and behind."),
    "forward-headway": ("keep back", "The closer a bus is to the one ahead, the longer it waits."),
    "simple-control": ("hold by lateness", "A bus waits according to how late it and the bus ahead are."),
    "predictive": ("share out big gaps", "A bus waits in order to share out the largest gap forecast behind it."),
    "self-equalising": ("space at the terminal", "At the first stop, a bus waits longer the further back the next is."),
    "linear": ("weighted formula", "A formula holds or slows a bus by its lateness, gaps, load and layover."),
    "policy": ("learned rule", "A neural network, trained on simulated days, picks each hold and speed."),
    "mpc": ("short-sighted optimiser", "It picks the hold and speed that cost passengers least over the next stops."),
    "mpc-hold": ("optimiser, holds only", "It picks the hold that costs passengers least over the next stops."),
    "mpc-speed": ("optimiser, speed only", "It picks the speed that costs passengers least over the next stops."),
    "mpc-terminal": (
        "far-sighted optimiser",
        "It picks each hold and speed by what they cost passengers, down the line and on the vehicle's next trip.",
    ),
}
_SWITCHES = {
    "capped=true": "Holds are kept within the bound.",
    "fastest=true": "Buses otherwise drive at top speed.",
    "slow=true": "What may not be taken by holding is taken by slowing down.",
    "early=true": "A trip may start early.",
    "timepoints=true": "No bus leaves a timepoint early.",
    "all_lines=true": "At shared stops, the buses of all lines count.",
}
_OWN = ("your own controller", "It is not one of those that are built in.")


def kind(result: Comparison, controller: str) -> str:
    """A result from an earlier release has only the names."""
    return result.kinds.get(controller, controller)


def described(spec: str) -> tuple[str, str]:
    base, _, options = spec.partition(":")
    short, sentence = _CONTROLLERS.get(base, _OWN)
    return short, " ".join([sentence, *(_SWITCHES[each] for each in options.split(",") if each in _SWITCHES)])


def called(controller: str) -> Markup:
    return Markup("no control") if controller == "none" else Markup("<b>{}</b>").format(name(controller))


def line_name(line: Line) -> Markup:
    """Its id, after the route's name where the id does not show that. An import's names are like `BB: From - To`."""
    route, colon, _ = (line.name or "").partition(": ")
    return (
        Markup("{} ({})").format(name(route), name(line.line))
        if colon and route not in line.line.split("_")
        else name(line.line)
    )


def duration(seconds: float) -> str:
    seconds = abs(seconds)
    return f"{seconds / 60:.1f} minutes" if seconds >= 30 else f"{seconds:.{int(seconds < 3)}f} seconds"


def amount(value: float) -> str:
    return f"{abs(value):,.{int(abs(value) < 10)}f}"


def listed(parts: Sequence[str], last: str = " and ") -> Markup:
    """a, b and c. Parts that are not markup are escaped."""
    return Markup(last).join(filter(None, [Markup(", ").join(parts[:-1]), *parts[-1:]]))
