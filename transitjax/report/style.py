"""The look that all figures share, and how users' text gets into them unharmed.

Build and save a figure inside `with styled():`, and pass every name that a user chose through `plain`.
"""

import io
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

INK = "#1f2933"
MUTED = "#5f6b76"
FAINT = "#e1e5e9"
# Grey for the baseline, then hues after Okabe and Ito's, which colour-blind readers can tell apart.
PALETTE = ("#7b8794", "#e69f00", "#009e73", "#0072b2", "#d55e00", "#cc79a7", "#56b4e9", "#5d3a9b")
_DASHES = ("solid", "dashed", "dotted", "dashdot")

_SETTINGS: dict[str, Any] = {
    # DejaVu Sans ships with Matplotlib, and has Hebrew, Arabic, Greek and Cyrillic.
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 9,
    "text.color": INK,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.edgecolor": "#b3bcc5",
    "axes.labelcolor": MUTED,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "xtick.color": "#b3bcc5",
    "ytick.color": "#b3bcc5",
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "lines.linewidth": 1.6,
    "legend.frameon": False,
    "savefig.dpi": 150,
}
# Journals refuse the Type 3 fonts that Matplotlib writes by default.
_FOR_FILES: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "transitjax"}
_DATES = {"pdf": "CreationDate", "svg": "Date"}
# Control characters, and the marks that would turn the text around a name.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


@contextmanager
def styled() -> Iterator[None]:
    """Our settings in place of the user's, which come back afterwards."""
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


class PaperFigure(Figure):
    """It is saved with real fonts, and as the same bytes every time."""

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        named = os.path.splitext(fname)[1][1:] if isinstance(fname, str | os.PathLike) else ""
        form = str(options.get("format") or named or matplotlib.rcParams["savefig.format"]).lower()
        if form in _DATES:
            options["metadata"] = {_DATES[form]: None, **(options.get("metadata") or {})}
        # The layout starts from where the axes are, and so would move them a little further at every save.
        for axes in self.axes if self.get_constrained_layout() else ():
            if axes.get_in_layout() and (place := axes.get_subplotspec()) is not None:
                axes.set_subplotspec(place)
        with matplotlib.rc_context(_FOR_FILES):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        """A notebook shows this, even if pyplot has not been imported."""
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def colour(index: int) -> str:
    """Of the controller at this place in a comparison. The baseline is 0."""
    return PALETTE[index % len(PALETTE)]


def dashes(index: int) -> str:
    """Tells controllers apart once the colours repeat."""
    return _DASHES[index // len(PALETTE) % len(_DASHES)]


def marker(index: int) -> str:
    return "osD^"[index // len(PALETTE) % 4]


def plain(text: object, most: int = 48) -> str:
    """A user's text, at most `most` characters of it, as Matplotlib must be given it to show it as typed."""
    shown = _UNPRINTABLE.sub(" ", str(text))
    if len(shown) > most:
        # Specs and stop names often differ only at the end.
        tail = most // 3
        shown = f"{shown[: most - tail - 1]}…{shown[len(shown) - tail :]}"
    shown = shown.replace("$", r"\$")
    # Unicode isolates keep right-to-left text from reordering its neighbours. They also hide a leading
    # underscore, for which a legend would drop the entry.
    if shown.startswith("_") or any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in shown):
        return f"\u2068{shown}\u2069"
    return shown
