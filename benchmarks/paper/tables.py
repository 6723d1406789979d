"""The generated blocks of docs/paper.md."""

import re
from collections.abc import Iterable, Sequence

from benchmarks.metronit import minutes
from benchmarks.paper import published
from benchmarks.paper.measures import FACTORS, along, change, horizons, lead, microseconds_per_decision
from benchmarks.paper.runs import BEST_RULE, CHOOSING_SEED, OPTIMISERS, SAME_LIMITS, SEED, Point, Results
from transitjax.study.compare.summary import summarise
from transitjax.study.statistics import Estimate, estimate, ratio_estimate, show

WAITS = ("waiting", "transfer", "denied")
LABELS = {
    "none": "No control",
    "even-headway": "Headway rule",
    "mpc": "Optimiser",
    "mpc-speed": "Speed only",
    "mpc-hold": "Holding only",
    "fastest": "Top speed",
    BEST_RULE: "Best rule",
    "mpc-terminal": "With cost-to-go",
}
_BLOCK = re.compile(r"(<!-- generated: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def rewrite(page: str, blocks: dict[str, str]) -> str:
    """The page with each marked block replaced, and the prose untouched."""
    if unmatched := {found[2] for found in _BLOCK.finditer(page)} ^ blocks.keys():
        raise ValueError(f"the page and the script disagree on these blocks: {', '.join(sorted(unmatched))}")
    return _BLOCK.sub(lambda found: f"{found[1]}\n{blocks[found[2]]}\n\n{found[3]}", page)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 2) -> str:
    rule = ["---"] * text_columns + ["--:"] * (len(header) - text_columns)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _signed(value: Estimate) -> str:
    return f"{value.mean:+z.2f} ± {value.ci95:.2f}"


def _beside(name: str, paper: list[str] | None, ours: list[str]) -> list[list[str]]:
    rows = [["paper", *paper]] if paper else []
    rows.append(["ours" if name == BEST_RULE else f"`{name}`", *ours])
    return [["" if i else LABELS[name], *row] for i, row in enumerate(rows)]


def _times(results: Results, names: Sequence[str]) -> str:
    rows = []
    for name in names:
        days, scale = results.run(name).days, published.HOURS / results.plan.hours
        parts = [scale * minutes(days, *part).mean() for part in (["riding"], ["dwell"], WAITS, ["holding"])]
        ours = [f"{part:,.0f}" for part in (*parts, scale * minutes(days, "weighted").mean())]
        ours += ["" if name == "none" else _signed(change(results, name, holding_weight=w)) for w in (1, 2)]
        paper = None
        if row := published.MINUTES.get(name):
            none = published.MINUTES["none"]
            paper = [f"{part:,.0f}" for part in (*row[:4], row.total(1))]
            paper += ["" if name == "none" else f"{100 * (row.total(w) / none.total(w) - 1):+.1f}" for w in (1, 2)]
        rows += _beside(name, paper, ours)
    changes = ("Change (%), holding once", "Change (%), holding twice")
    return _table(("Control", "", "Riding", "Dwell", "Waiting", "Holding", "Weighted", *changes), rows)


def _printed() -> str:
    none, rows = published.MINUTES["none"].printed_total, []
    for name, row in published.MINUTES.items():
        if row.holding:
            weight = (row.printed_total - row.total(0)) / row.holding
            change_pct = 100 * (row.printed_total / none - 1)
            rows.append((LABELS[name], f"{row.printed_total:,}", f"{change_pct:+.1f}", f"{weight:.2f}"))
    return _table(("Paper's row", "Printed total", "Printed change (%)", "Holding weight that gives it"), rows, 1)


def _service(results: Results) -> str:
    rows = []
    for name, paper in published.SERVICE.items():
        days = results.run(name).days
        summary = summarise(days, days, widen_rare=True)
        ours = (
            estimate(days["denied_passengers"].to_numpy() * published.HOURS / results.plan.hours),
            ratio_estimate(60 * minutes(days, *WAITS), (days["passengers"] + days["transfers"]).to_numpy()),
            *(summary[key] for key in ("wait_per_denied_s", "wait_per_transfer_s")),
            *(summary[key] for key in ("on_time_pct", "early_pct", "late_pct")),
        )
        rows += _beside(name, [str(value) for value in paper], [show(value, 0) for value in ours])
    waits = ("Wait per boarding (s)", "Per denied (s)", "Per transfer (s)")
    return _table(("Control", "", "Denied", *waits, "On time (%)", "Early (%)", "Late (%)"), rows)


def _horizons(results: Results) -> str:
    rows = [
        (
            *map(str, size),
            _signed(change(results, run.name)),
            f"{microseconds_per_decision(run):,.0f}",
            f"{100 * run.stats['unconverged'] / run.stats['solves']:.1f}",
        )
        for size, run in horizons(results).items()
    ]
    table = _table(("Buses", "Stops", "Change (%)", "CPU µs per decision", "Unconverged (%)"), rows, 0)
    return f"{table}\n\nThe paper reports {published.SECONDS_PER_SOLVE} s per decision at 3 buses and 3 stops."


def _conditions(results: Results) -> str:
    def row(label: str, point: Point) -> tuple[str, ...]:
        rule = results.run(BEST_RULE, point).spec.removesuffix(f",{SAME_LIMITS}")
        leads = (_signed(lead(results, name, point)) for name in OPTIMISERS)
        return (label, f"`{rule}`", _signed(change(results, BEST_RULE, point)), *leads)

    rows = [row("As reconstructed", None)]
    rows += [row(f"{FACTORS[factor]}: {value:g}", (factor, value)) for factor, value in results.plan.points]
    return _table(("Condition", "Best rule", "Its change (%)", *(f"Lead of `{name}`" for name in OPTIMISERS)), rows)


def _verdicts(results: Results) -> str:
    def verdict(name: str, factor: str) -> str:
        found: dict[str, list[str]] = {}
        for value, point in along(results, factor).items():
            mean, ci95 = (part or 0 for part in lead(results, name, point))
            word = "level" if abs(mean) <= ci95 else "pays" if mean > 0 else "loses"
            found.setdefault(word, []).append(f"{value:g}")
        return "; ".join(f"{word} at {', '.join(values)}" for word, values in found.items())

    rows = [(label, *(verdict(name, factor) for name in OPTIMISERS)) for factor, label in FACTORS.items()]
    return _table(("Factor", *(f"`{name}`" for name in OPTIMISERS)), rows, 3)


def blocks(results: Results) -> dict[str, str]:
    plan = results.plan
    return {
        "method": (
            f"Each run is {plan.replications} replications of {plan.hours:g} h with seed {SEED}, and ± is a 95% "
            f"interval. Rules were chosen with seed {CHOOSING_SEED}. Run on: {results.machine}."
        ),
        "table-2": _times(results, ("none", "even-headway", "mpc", BEST_RULE, "mpc-terminal")),
        "printed-totals": _printed(),
        "table-3": _service(results),
        "table-4": _times(results, ("mpc-speed", "fastest", "mpc-hold", "mpc")),
        "figure-5": "![Headway variation along line 1 southbound under each controller](figures/paper-5.png)",
        "figures-6-7": (
            "![Change in weighted time against the horizon's buses and stops](figures/paper-6.png)\n\n"
            "![Time per decision against the horizon's buses and stops](figures/paper-7.png)\n\n" + _horizons(results)
        ),
        "conditions": (
            f"{_verdicts(results)}\n\n"
            "![Each optimiser's lead over the best rule as conditions change](figures/paper-conditions.png)\n\n"
            + _conditions(results)
        ),
    }
