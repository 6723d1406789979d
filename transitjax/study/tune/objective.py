"""What tuning lowers: any function of a day's figures."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from transitjax.errors import InputError
from transitjax.simulator.figures import FIGURES, Day, by_name

Objective = Callable[[Day], ArrayLike]
Figures = Mapping[str, np.ndarray]
"""By name, each day's figure."""

NO_SLOPE = (
    "the objective has no slope, so tuning cannot tell which way to go; build it from figures of the day that control "
    "changes, by arithmetic and not by comparing or rounding them"
)


@dataclasses.dataclass(frozen=True)
class Priced:
    """Weighted seconds per passenger, with other figures at a price in those seconds. By default it is the score."""

    on_time: float = 0.0
    """What a point of the on-time share is worth. It lowers the objective, and the others raise it."""
    excess_wait: float = 0.0
    hold: float = 0.0
    """The price of one more hold in each trip."""
    vehicle_hour: float = 0.0

    def __post_init__(self) -> None:
        for name, price in dataclasses.asdict(self).items():
            if not 0 <= price < math.inf:
                raise InputError(f"the {name.replace('_', '-')} price is {price:g}; give a number of 0 or more")

    @property
    def by_figure(self) -> dict[str, float]:
        prices = {
            "weighted_s": 1.0,
            "on_time_pct": -self.on_time,
            "excess_wait_s": self.excess_wait,
            "holds_per_trip": self.hold,
            "vehicle_hours": self.vehicle_hour,
        }
        return {name: price for name, price in prices.items() if price}

    def __call__(self, day: Day) -> ArrayLike:
        return sum(price * getattr(day, name) for name, price in self.by_figure.items())

    def __str__(self) -> str:
        others = list(self.by_figure.items())[1:]
        return "weighted_s" + "".join(f" {'+-'[price < 0]} {abs(price):g} x {name}" for name, price in others)


def described(objective: Objective) -> str:
    return str(objective) if isinstance(objective, Priced) else "a function of the user's own"


def _days(figures: Figures) -> list[Day]:
    """As in `simulate`, a figure for each passenger or trip is zero on a day that has none."""
    rows = zip(*(np.nan_to_num(np.asarray(figures[name], float)) for name in FIGURES), strict=True)
    return [Day(**dict(zip(FIGURES, row, strict=True))) for row in rows]


def _not_finite(what: str, day: Day) -> InputError:
    return InputError(
        f"{what} is not finite on a day whose weighted_s is {day.weighted_s:.1f}; "
        "look in it for a square root, logarithm or division that can meet zero or less"
    )


def values_of(objective: Objective, figures: Figures) -> np.ndarray:
    """The objective on each day."""
    values = []
    for day in _days(figures):
        with np.errstate(all="ignore"):
            value: Any = objective(day)
        if np.shape(value) != () or np.asarray(value).dtype.kind not in "fiub":
            raise InputError(f"the objective gave {value!r:.60}; it must give one number for a day")
        if not np.isfinite(value):
            raise _not_finite("the objective", day)
        values.append(float(value))
    return np.array(values)


def prices_of(objective: Objective, figures: Figures) -> dict[str, np.ndarray]:
    """By figure, the objective's slope on each day. With these, one compiled gradient serves every objective."""
    values_of(objective, figures)
    days = _days(figures)
    try:
        slopes = [by_name(jax.grad(lambda day: 1.0 * objective(day))(day)) for day in days]
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise InputError(
            "the objective has no slope that JAX can find; write it with arithmetic and jax.numpy, not with math or "
            "NumPy, or tune by differences"
        ) from error
    for day, slope in zip(days, slopes, strict=True):
        if not np.isfinite(list(slope.values())).all():
            raise _not_finite("the objective's slope", day)
    return {name: np.array([slope[name] for slope in slopes]) for name in FIGURES}
