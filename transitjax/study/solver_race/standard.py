"""Well-known problems with bounds, on which solvers' evaluations can be counted.

HS numbers are those of Hock and Schittkowski (1981). Others are from Moré, Garbow and Hillstrom (1981), with bounds
added, and from MINPACK-2 (Averick et al. 1992) on a small grid. Each takes one problem at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.solvers.base import Problem, Vector

_GRID = 10


class Standard(NamedTuple):
    function: Callable[[Vector], Array]
    start: Any
    lower: Any = -np.inf
    upper: Any = np.inf

    @property
    def problem(self) -> Problem:
        vectors = np.broadcast_arrays(self.start, self.lower, self.upper)
        return Problem(None, *(jnp.asarray(each, float) for each in vectors))


def _rosenbrock(x: Vector) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _mccormick(x: Vector) -> Array:
    return jnp.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


def _wood(x: Vector) -> Array:
    valleys = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2
    return valleys + 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2) + 19.8 * (x[1] - 1) * (x[3] - 1)


def _paviani(x: Vector) -> Array:
    return jnp.sum(jnp.log(x - 2) ** 2 + jnp.log(10 - x) ** 2) - jnp.prod(x**0.2)


def _beale(x: Vector) -> Array:
    return jnp.sum((np.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.stack([x[1], x[1] ** 2, x[1] ** 3]))) ** 2)


def _powell(x: Vector) -> Array:
    return (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2 + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


def _box(x: Vector) -> Array:
    time = 0.1 * np.arange(1, 11)
    return jnp.sum((jnp.exp(-time * x[0]) - jnp.exp(-time * x[1]) - x[2] * (np.exp(-time) - np.exp(-10 * time))) ** 2)


def _penalty(x: Vector) -> Array:
    return 1e-5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


def _trigonometric(x: Vector) -> Array:
    return jnp.sum((len(x) - jnp.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - jnp.cos(x)) - jnp.sin(x)) ** 2)


def _variably_dimensioned(x: Vector) -> Array:
    moment = jnp.sum(np.arange(1, len(x) + 1) * (x - 1))
    return jnp.sum((x - 1) ** 2) + moment**2 + moment**4


def _torsion(x: Vector) -> Array:
    stress = jnp.pad(x.reshape(_GRID, _GRID), 1)
    energy = jnp.sum(jnp.diff(stress, axis=0) ** 2) + jnp.sum(jnp.diff(stress, axis=1) ** 2)
    return energy / 2 - 5 * x.sum() / (_GRID + 1) ** 2


def _to_the_edge() -> np.ndarray:
    along = np.minimum(np.arange(1, _GRID + 1), np.arange(_GRID, 0, -1)) / (_GRID + 1)
    return np.minimum.outer(along, along).ravel()


def _badly_scaled(x: Vector) -> Array:
    return jnp.sum(np.logspace(0, 4, len(x)) * (x - np.linspace(-2, 2, len(x))) ** 2)


STANDARD = {
    "HS1": Standard(_rosenbrock, [-2, 1], [-np.inf, -1.5]),
    "HS2": Standard(_rosenbrock, [-2, 1], [-np.inf, 1.5]),
    "HS3": Standard(lambda x: x[1] + 1e-5 * (x[1] - x[0]) ** 2, [10, 1], [-np.inf, 0]),
    "HS4": Standard(lambda x: (x[0] + 1) ** 3 / 3 + x[1], [1.125, 0.125], [1, 0]),
    "HS5": Standard(_mccormick, [0, 0], [-1.5, -3], [4, 3]),
    "HS38": Standard(_wood, [-3, -1, -3, -1], -10, 10),
    "HS45": Standard(lambda x: 2 - x[0] * x[1] * x[2] * x[3] * x[4] / 120, 2, 0, [1, 2, 3, 4, 5]),
    "HS110": Standard(_paviani, [9] * 10, 2.001, 9.999),
    "Beale": Standard(_beale, [1, 1], -4.5, 4.5),
    "Box, three variables": Standard(_box, [0, 10, 20], 0, [2, 15, 20]),
    "Penalty I, 10": Standard(_penalty, np.arange(1, 11), 0, 100),
    "Powell's singular": Standard(_powell, [3, -1, 0, 1], [0.1, -20, -1, -1], [100, 20, 1, 50]),
    "Rosenbrock, 25": Standard(_rosenbrock, [3] * 25, np.where(np.arange(25) % 2, -100, 1), 100),
    "Trigonometric, 10": Standard(_trigonometric, [0.1] * 10, 0, 1),
    "Variably dimensioned, 10": Standard(_variably_dimensioned, 1 - np.arange(1, 11) / 10, 0, 10),
    "Torsion, 100": Standard(_torsion, _to_the_edge(), -_to_the_edge(), _to_the_edge()),
    "Badly scaled, 20": Standard(_badly_scaled, [0] * 20, -1, 1.5),
    "Steep at a bound": Standard(lambda x: jnp.sum(x - 2 * jnp.log(x)), [9, 0.5], 0.01, 10),
}
