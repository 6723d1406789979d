"""From templates and charts to one HTML file that needs nothing else."""

import base64
import hashlib
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import jinja2
import matplotlib as mpl
from markupsafe import Markup
from matplotlib.figure import Figure

from transitjax.files.times import format_time
from transitjax.report.style import colour, styled
from transitjax.scenario.schema.incidents import in_words
from transitjax.study.statistics import show

# Half a wide page, or the whole of a phone's, at a readable size of type.
CHART_INCHES = 4.5


def name(text: object) -> Markup:
    """A user's text in a sentence: escaped, and kept from turning its neighbours if it reads right to left."""
    # A spec has no spaces to wrap at.
    return Markup("<bdi>{}</bdi>").format(Markup("<wbr>").join(re.split(r"(?<=[:,])(?=[a-z])", str(text))))


def chart(draw: Callable[..., None], *arguments: Any, inches_high: float = 2.7, fit: bool = True) -> str:
    """What `draw(axes, *arguments)` draws, as the address of an SVG image. The browser sets its text.

    Fitting the margins to the labels doubles the time. Without it, there is room for numbers and one axis title.
    """
    # A fixed salt and no date make the same results give the same bytes.
    with styled(), mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "transitjax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = Figure((CHART_INCHES, inches_high), layout="constrained" if fit else None)
        if not fit:
            figure.subplots_adjust(left=0.135, right=0.955, bottom=0.55 / inches_high, top=0.97)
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
    environment.filters.update(
        name=name, incident=in_words, clock=format_time, show=show, colour=colour, number=_number, sort_key=_sort_key
    )
    # The page's policy lets this one script run, and no other.
    script = environment.get_template("sort.js").render()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(template).render(context, script=Markup(script), script_digest=digest)


def _sort_key(value: float | None) -> str:
    return "" if value is None else f"{value:.5g}"


def _number(value: float | None, form: str = "g") -> str:
    return "-" if value is None else format(value, form)
