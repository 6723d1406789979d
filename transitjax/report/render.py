"""From templates and charts to one HTML file that needs nothing else."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jinja2
import matplotlib as mpl
from markupsafe import Markup
from matplotlib.figure import Figure

from transitjax.files.times import format_time
from transitjax.report.style import colour, styled
from transitjax.study.comparison import show

# Half a wide page, or the whole of a phone's, at a readable size of type.
_CHART_INCHES = 4.5
_CONTROLLERS = {
    "none": "Buses run as they come.",
    "fastest": "Every bus runs at the top of the allowed speed range, and none is held.",
    "schedule": "A bus waits at a stop until its scheduled time.",
    "even-headway": "A bus waits until it is midway between the buses ahead and behind.",
    "forward-headway": "The closer a bus is to the one ahead, the longer it waits.",
    "simple-control": "A bus waits according to how late it and the bus ahead are.",
    "predictive": "A bus waits in order to share out the largest gap forecast behind it.",
    "mpc": "At each stop, an optimiser picks the hold and speed that cost passengers least over the next stops.",
    "mpc-hold": "The optimiser, with holds only.",
    "mpc-speed": "The optimiser, with speed changes only.",
    "mpc-terminal": "The optimiser, also counting what its choices will cost further down the line.",
}


def name(text: object) -> Markup:
    """A user's text in a sentence: escaped, and kept from turning its neighbours if it reads right to left."""
    # A spec has no spaces to wrap at.
    return Markup("<bdi>{}</bdi>").format(Markup("<wbr>").join(re.split(r"(?<=[:,])(?=[a-z])", str(text))))


def glossary(controllers: Iterable[str]) -> dict[str, str]:
    kinds = (controller.partition(":")[0] for controller in controllers)
    return {kind: _CONTROLLERS[kind] for kind in kinds if kind in _CONTROLLERS}


def chart(draw: Callable[..., None], *arguments: Any, inches_high: float = 2.7, fit: bool = True) -> str:
    """What `draw(axes, *arguments)` draws, as the address of an SVG image. The browser sets its text.

    Fitting the margins to the labels doubles the time. Without it, there is room for numbers and one axis title.
    """
    # A fixed salt and no date make the same results give the same bytes.
    with styled(), mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "transitjax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = Figure((_CHART_INCHES, inches_high), layout="constrained" if fit else None)
        if not fit:
            figure.subplots_adjust(left=0.135, right=0.955, bottom=0.45 / inches_high, top=0.97)
        draw(figure.add_subplot(), *arguments)
        out = io.StringIO()
        figure.savefig(out, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = out.getvalue()
    svg = re.sub(r'(?<= d=")[^"<>]+(?=")', _shorten_path, svg[svg.index("<svg") :])
    svg = svg.replace("'DejaVu Sans', sans-serif", "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif")
    return "data:image/svg+xml;base64," + base64.b64encode(re.sub(r">\s+<", "><", svg).encode()).decode()


def _shorten_path(path: re.Match[str]) -> str:
    """Millionths of a point would double the size of a page."""
    return re.sub(r"(\.\d\d)\d+", r"\1", path[0]).replace(" \n", "") if path[0].startswith("M ") else path[0]


def render(template: str, **context: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("transitjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(name=name, clock=format_time, show=show, colour=colour, number=_number)
    return environment.get_template(template).render(context)


def _number(value: float | None, form: str = "g") -> str:
    return "-" if value is None else format(value, form)
