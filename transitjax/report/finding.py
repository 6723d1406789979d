"""What a comparison found, in words that claim no more than its intervals do."""

from typing import NamedTuple

from markupsafe import Markup

from transitjax.report.facts import daily, difference
from transitjax.report.render import name
from transitjax.study.comparison import Comparison
from transitjax.study.statistics import Estimate, change_pct, estimate


class Finding(NamedTuple):
    headline: Markup
    details: list[Markup]
    challenger: str | None
    """The best controller after the baseline."""


def clear(value: Estimate) -> bool:
    """Whether the interval leaves zero out."""
    return value.mean is not None and value.ci95 is not None and abs(value.mean) > value.ci95


def called(controller: str) -> Markup:
    return Markup("no control") if controller == "none" else Markup("<b>{}</b>").format(name(controller))


def find(result: Comparison) -> Finding:
    baseline, *others = result.runs
    scores = {controller: daily(result, controller, "weighted_s") for controller in result.runs}
    changes = {controller: change_pct(scores[controller], scores[baseline]) for controller in others}
    ranked = sorted((each for each in others if changes[each].mean is not None), key=lambda each: changes[each][0] or 0)
    if not ranked:
        minutes = (estimate(scores[baseline]).mean or 0) / 60
        text = "Under {}, a journey takes {:.1f} weighted minutes; there is nothing to compare that with."
        return Finding(Markup(text).format(called(baseline), minutes), [], None)
    best, change = ranked[0], changes[ranked[0]]
    details = []
    if len(ranked) > 1 and clear(change) and (change.mean or 0) < 0:
        details.append(_runner_up(ranked[1], changes[ranked[1]], change_pct(scores[best], scores[ranked[1]])))
    if clear(trip := difference(result, best, "trip_s")) and abs(seconds := trip.mean or 0) >= 3:
        amount = f"{abs(seconds) / 60:.1f} minutes" if abs(seconds) >= 90 else f"{abs(seconds):.0f} seconds"
        text = "Under {}, a bus's trip is {} {}."
        details.append(Markup(text).format(called(best), amount, "longer" if seconds > 0 else "shorter"))
    return Finding(_headline(best, baseline, change, several=len(ranked) > 1), details, best)


def _headline(best: str, baseline: str, change: Estimate, *, several: bool) -> Markup:
    mean, error = change.mean or 0, change.ci95
    ends = (mean - (error or 0), mean + (error or 0))
    # Enough decimals that an interval which leaves zero out does not seem to touch it.
    digits = next((digits for digits in (1, 2) if min(map(abs, ends)) >= 0.5 * 10**-digits or not any(ends)), 3)
    if error is None:
        text = "On one simulated day, {best} changed {time} by {signed} against {base}; one day proves nothing."
    elif not clear(change):
        text = (
            "No controller clearly beats {base}: the best, {best}, changes {time} by {signed}"
            if several
            else "There is no clear difference between {best} and {base}: {time} changes by {signed}"
        ) + ", and the 95% interval ({span}) includes zero."
    elif mean < 0:
        text = "Against {base}, {best} cuts {time} by {size} (95% interval {sizes})."
    elif several:
        text = "No controller beats {base}: even the best, {best}, raises {time} by {size} (95% interval {sizes})."
    else:
        text = "Against {base}, {best} raises {time} by {size} (95% interval {sizes})."
    return Markup(text).format(
        best=called(best),
        base=called(baseline),
        time="passengers' weighted travel time",
        signed=f"{mean:+z.{digits}f}%",
        size=f"{abs(mean):.{digits}f}%",
        span=" to ".join(f"{end:+z.{digits}f}%" for end in ends),
        sizes=" to ".join(f"{end:.{digits}f}%" for end in sorted(map(abs, ends))),
    )


def _runner_up(second: str, change: Estimate, lead: Estimate) -> Markup:
    verdict = "which is clearly behind" if clear(lead) else "and these days cannot tell the two apart"
    return Markup("Next is {}, at {}%, {}.").format(called(second), f"{change.mean:+z.1f}", verdict)
