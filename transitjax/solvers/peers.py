"""Other libraries' L-BFGS-B behind our interface."""

import functools
import warnings
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from transitjax.numerics.compiler import compiler_options
from transitjax.solvers.base import Objective, Problem, Solution, Solver, Status


class JaxoptLBFGSB(Solver):
    """`jaxopt.LBFGSB`. It stops when the projected gradient's largest entry is below `tolerance`."""

    max_iterations: int = eqx.field(default=500, static=True)
    memory: int = eqx.field(default=10, static=True)
    tolerance: float = 1e-5
    line_search: str = eqx.field(default="zoom", static=True)
    _nests_loops: ClassVar[bool] = True

    def minimise(self, objective: Objective, problem: Problem) -> Solution:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # It announces that it is unmaintained.
            import jaxopt

        solver = jaxopt.LBFGSB(
            objective,
            maxiter=self.max_iterations,
            history_size=self.memory,
            tol=self.tolerance,
            linesearch=self.line_search,
            implicit_diff=False,
            unroll=False,
        )
        x, state = solver.run(problem.start, (problem.lower, problem.upper), problem.args)
        status = jnp.where(state.error <= self.tolerance, int(Status.CONVERGED), int(Status.OUT_OF_BUDGET))
        return Solution(x, state.value, objective(problem.start, problem.args), state.num_fun_eval, status)


@functools.lru_cache(maxsize=16)
def _compiled(objective: Objective, structure: Any, exact: bool) -> Any:
    """It takes the arguments' leaves, which are quicker to pass than their tree."""

    def value(x: Any, *leaves: Any) -> Any:
        return objective(x, jax.tree.unflatten(structure, leaves))

    def both(x: Any, *leaves: Any) -> Any:
        found, gradient = jax.value_and_grad(value)(x, *leaves)
        return jnp.append(gradient, found)  # One array is one transfer to the host.

    return jax.jit(both if exact else value, compiler_options=compiler_options())


class ScipyLBFGSB(Solver):
    """SciPy's L-BFGS-B, the reference, for one problem at a time. `difference_step` replaces exact gradients."""

    max_iterations: int = eqx.field(default=15000, static=True)
    memory: int = eqx.field(default=10, static=True)
    tolerance: float = eqx.field(default=1e-12, static=True)
    """SciPy's `ftol`."""
    difference_step: float | None = eqx.field(default=None, static=True)
    traceable: ClassVar[bool] = False

    def minimise(self, objective: Objective, problem: Problem) -> Solution:
        from scipy.optimize import Bounds, minimize

        start, lower, upper = (np.asarray(vector) for vector in problem[1:])
        exact = self.difference_step is None
        leaves, structure = jax.tree.flatten(problem.args)
        leaves = [leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf) for leaf in leaves]
        function = _compiled(objective, structure, exact)
        # SciPy's time grows with the number of variables, so it is spared those that cannot move.
        live = lower < upper
        values: list[float] = []

        def expand(part: np.ndarray) -> np.ndarray:
            x = start.copy()
            x[live] = part
            return x

        def evaluate(part: np.ndarray) -> Any:
            found = np.atleast_1d(np.asarray(function(expand(part), *leaves), float))
            values.append(found[-1])
            return (found[-1], found[:-1][live]) if exact else found[-1]

        part, status = start[live].astype(float), Status.CONVERGED
        if live.any():
            options: dict[str, Any] = {"maxiter": self.max_iterations, "maxcor": self.memory, "ftol": self.tolerance}
            options |= {"gtol": 1e-8} if exact else {"eps": self.difference_step}
            box = Bounds(lower[live], upper[live])
            found = minimize(evaluate, part, jac=exact or None, bounds=box, method="L-BFGS-B", options=options)
            part, value = found.x, found.fun
            status = {1: Status.OUT_OF_BUDGET, 2: Status.STALLED}.get(found.status, status)
        else:
            evaluate(part)
            value = values[0]
        result: Any = (expand(part), *np.array([value, values[0]], start.dtype), len(values), int(status))
        return Solution(*result)
