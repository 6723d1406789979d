"""A table of means and intervals for a paper, with a row for each controller."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from transitjax.errors import InputError
from transitjax.study.compare.summary import MEASURES
from transitjax.study.statistics import Estimate, show

USUAL = ("weighted_s", "change_pct", "waiting_s", "holding_s", "on_time_pct", "excess_wait_s")
_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


class Cell(NamedTuple):
    value: Estimate
    decimals: int
    rough: bool


class PaperTable(NamedTuple):
    headings: list[str]
    rows: dict[str, list[Cell]]

    @classmethod
    def of(
        cls, summary: Mapping[str, Mapping[str, Estimate]], rough: Mapping[str, list[str]], measures: Iterable[str]
    ) -> "PaperTable":
        known = next(iter(summary.values()))
        if measures is USUAL:
            measures = [key for key in USUAL if key in known]
        keys = [measures] if isinstance(measures, str) else list(measures)
        for key in keys or [""]:
            if key not in known:
                raise InputError(f"there is no measure {key!r:.60}; choose from {', '.join(known)}")
        rows = {
            name: [Cell(values[key], MEASURES[key][1], key in rough[name]) for key in keys]
            for name, values in summary.items()
        }
        return cls(["Controller", *(MEASURES[key][0] for key in keys)], rows)


def _on_one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f]+", " ", text)


def _markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", _on_one_line(text))


def as_markdown(table: PaperTable) -> str:
    rows = [table.headings]
    rows += [
        [name, *(show(value, decimals, rough=rough) for value, decimals, rough in cells)]
        for name, cells in table.rows.items()
    ]
    lines = [f"| {' | '.join(map(_markdown_text, row))} |" for row in rows]
    lines.insert(1, "|---|" + "--:|" * (len(table.headings) - 1))
    return "\n".join(lines) + "\n"


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in _on_one_line(text))


def _latex_number(cell: Cell) -> str:
    if cell.value.mean is None:
        return "--"
    number = show(cell.value, cell.decimals).replace("±", r"\pm").replace(",", "{,}")
    return f"${'{}^{*}' * cell.rough}{number}$"


def as_latex(table: PaperTable) -> str:
    """A `tabular` with the rules of the booktabs package."""
    rows = [list(map(_latex_text, table.headings))]
    rows += [[_latex_text(name), *map(_latex_number, cells)] for name, cells in table.rows.items()]
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(table.headings) - 1)}}}"
    return "\n".join([begin, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])
