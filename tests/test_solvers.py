import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import transitjax as tj
from transitjax.solvers.batching import solve_in_batch
from transitjax.solvers.implicit import with_slopes

N = 6
OURS, JAXOPT, SCIPY = tj.LBFGSB(), tj.JaxoptLBFGSB(tolerance=1e-7), tj.ScipyLBFGSB()


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def blend(x, args, numpy=jnp):
    """Weights choose among Rosenbrock's, Powell's singular function and a quadratic, so one program serves all."""
    weights, matrix, target = args
    rosenbrock = numpy.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)
    powell = (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2 + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4
    quadratic = numpy.sum((numpy.sum(matrix * x, axis=1) - target) ** 2, axis=0)
    return weights[0] * rosenbrock + weights[1] * powell + weights[2] * quadratic


def problem(kind, start, lower, upper, seed=0):
    rng = np.random.default_rng(seed)
    args = (np.eye(3)[kind], rng.normal(size=(N, N)) + 2 * np.eye(N), 3 * rng.normal(size=N))
    return tj.Problem(args, *(np.broadcast_to(np.asarray(each, float), N) for each in (start, lower, upper)))


STANDARD = {
    "rosenbrock, optimum inside": problem(0, [0.5, 1, 0, 1, 0.2, 1], -2, 2),
    "rosenbrock, cut off": problem(0, 0, -2, 0.7),
    "rosenbrock, one-sided": problem(0, 3, 1.1, np.inf),
    "rosenbrock, unbounded": problem(0, 0, -np.inf, np.inf),
    "powell": problem(1, [3, -1, 0, 1, 0, 0], [1, -2, -1, 0.3, 0, 0], 4),
    "a fixed variable": problem(2, 0, [-1, 0.5, -1, -1, -1, -1], [1, 0.5, 1, 1, 1, 1]),
    **{f"least squares {seed}": problem(2, 5, -1, 1, seed) for seed in range(4)},
}


@functools.cache
def compiled(solver):
    function = functools.partial(tj.solve, solver, blend)
    return jax.jit(function) if solver.traceable else function


@pytest.mark.parametrize("solver", [OURS, JAXOPT, SCIPY], ids=lambda solver: type(solver).__name__)
class TestEverySolver:
    @pytest.mark.parametrize("name", STANDARD)
    def test_reaches_scipys_optimum(self, solver, name):
        args, start, lower, upper = STANDARD[name]
        best = optimize.minimize(
            blend,
            np.clip(start, lower, upper),
            (args, np),
            "L-BFGS-B",
            "3-point",
            bounds=optimize.Bounds(lower, upper),
            tol=1e-14,
        )
        found = compiled(solver)(STANDARD[name])
        assert float(found.value) == pytest.approx(best.fun, rel=1e-6, abs=1e-7)
        assert float(found.value) == pytest.approx(blend(np.asarray(found.x), args, np), abs=1e-9)
        assert np.all((lower <= found.x) & (found.x <= upper))
        assert found.status != tj.Status.FAILED

    def test_an_objective_that_is_no_number_fails_at_the_start(self, solver):
        broken = problem(2, 0.25, -1, 1)
        found = compiled(solver)(broken._replace(args=(np.full(3, np.nan), *broken.args[1:])))
        assert found.status == tj.Status.FAILED
        np.testing.assert_array_equal(found.x, 0.25)

    def test_an_empty_box_fails_at_the_start(self, solver):
        found = compiled(solver)(problem(2, 0.25, [-1, 2, -1, -1, -1, -1], 1))
        assert found.status == tj.Status.FAILED
        np.testing.assert_array_equal(found.x, 0.25)


def test_a_short_budget_is_reported_and_still_improves():
    found = compiled(tj.LBFGSB(max_evaluations=8, memory=2))(STANDARD["rosenbrock, one-sided"])
    assert (found.status, found.evaluations) == (tj.Status.OUT_OF_BUDGET, 8)
    assert found.value < found.start_value


def test_a_solver_that_goes_uphill_or_out_of_the_box_is_overruled():
    class Wayward(tj.Solver):
        step: float

        def minimise(self, objective, problem):
            x = problem.start + self.step
            return tj.Solution(x, objective(x, None), objective(problem.start, None), 2, 0)

    box = tj.Problem(None, np.zeros(2), -np.ones(2), np.ones(2))
    np.testing.assert_array_equal(tj.solve(Wayward(0.5), lambda x, _: x.sum(), box).x, 0)
    found = tj.solve(Wayward(-5.0), lambda x, _: x.sum(), box)
    assert np.all(np.abs(found.x) <= 1)
    assert found.value == found.x.sum()


def stacked(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def test_a_batch_solves_those_that_want_it_as_if_alone():
    problems = [problem(2, 0, -1, 1, seed) for seed in range(20)]
    wanted = np.arange(20) % 3 > 0
    found = jax.jit(jax.vmap(functools.partial(solve_in_batch, OURS, blend)))(stacked(problems), wanted)
    for x, each, wants in zip(found.x, problems, wanted, strict=True):
        np.testing.assert_allclose(x, compiled(OURS)(each).x if wants else 0, atol=1e-6)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_implicit_derivative_equals_differences_of_exact_solutions(mode):
    problems = [problem(2, 0, -1, 1, seed) for seed in range(4)]
    mix = np.linspace(1, 2, N)

    def exact(matrix, target, lower, upper):
        return mix @ optimize.lsq_linear(matrix, target, (lower, upper), "bvls", 1e-13).x

    def ours(problem):
        return with_slopes(blend, problem, solve_in_batch(OURS, blend, problem).x, np.arange(N)) @ mix

    found = jax.jit(jax.vmap(mode(ours)))(stacked(problems))
    for i, ((_, matrix, target), _, lower, upper) in enumerate(problems):
        inputs = np.array([target, lower, upper])
        expected = np.zeros_like(inputs)
        for place in np.ndindex(inputs.shape):
            step = np.zeros_like(inputs)
            step[place] = 1e-6
            expected[place] = (exact(matrix, *inputs + step) - exact(matrix, *inputs - step)) / 2e-6
        np.testing.assert_allclose([found.args[2][i], found.lower[i], found.upper[i]], expected, rtol=0.01, atol=0.005)
    assert all(np.any(part) for part in (found.args[2], found.lower, found.upper))
