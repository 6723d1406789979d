"""Whatever is saved loads as it was, and what cannot be is refused when saving."""

import dataclasses
import random
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import transitjax as tj
from tests.networks import run, single_line
from tests.own import Descent, PriceOnHolds, RemembersTheLeader
from transitjax.control.local import Local
from transitjax.control.mpc.optimiser import SOLVERS
from transitjax.control.parameters import parameters, with_parameters
from transitjax.control.spec import CONTROLLERS

STORED = Path(__file__).parent / "stored"
# Options that set a program's shapes. Tests that run days leave them alone, to share what is compiled.
SHAPING = {"buses": 2, "stops": 2, "upstream": 2}


def any_option(field, rng):
    if isinstance(field.default, bool):
        return rng.random() < 0.5
    low, high = field.metadata["range"]
    if isinstance(field.default, int):
        return rng.randint(low, min(high, low + 8))
    return rng.uniform(max(low, -3), min(high, 3))


def any_solver(kind, rng):
    if isinstance(kind, str):
        return kind
    tolerance = 10 ** rng.uniform(-7, -2)
    return kind(rng.randint(5, 60), memory=rng.randint(1, 6), tolerance=tolerance)


def any_controller(name, solver, rng, **fixed_here):
    kind, fixed = CONTROLLERS[name]
    free = [field for field in dataclasses.fields(kind) if "range" in field.metadata or isinstance(field.default, bool)]
    options = {field.name: any_option(field, rng) for field in free if rng.random() < 0.6}
    if solver is not None:
        options |= {"solver": any_solver(solver, rng), **fixed_here}
    controller = kind(**options | fixed)
    arrays = {name: each.value for name, each in parameters(controller).items() if each.value.ndim}
    noise = np.random.default_rng(rng.randrange(2**30))
    return with_parameters(controller, {name: 0.1 * noise.normal(size=old.shape) for name, old in arrays.items()})


def reloaded(controller, folder, **options):
    tj.save_controller(controller, folder / "saved.toml", overwrite=True)
    return tj.load_controller(folder / "saved.toml", **options)


def assert_same(loaded, saved):
    assert jax.tree.structure(loaded) == jax.tree.structure(saved)
    for new, old in zip(*map(jax.tree.leaves, (loaded, saved)), strict=True):
        assert np.array_equal(new, old) and np.asarray(new).dtype.kind == np.asarray(old).dtype.kind


ALL_SOLVERS = [*SOLVERS, tj.LBFGSB, tj.JaxoptLBFGSB, tj.ScipyLBFGSB]
CASES = [
    (name, solver)
    for name, (kind, _) in CONTROLLERS.items()
    for solver in (ALL_SOLVERS if issubclass(kind, tj.MPC) else [None])
]


@pytest.mark.parametrize(("name", "solver"), CASES)
def test_every_built_in_controller_loads_equal_in_every_value(name, solver, tmp_path):
    for seed in range(5):
        controller = any_controller(name, solver, random.Random(seed))
        assert_same(reloaded(controller, tmp_path), controller)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the scenario has no timepoints")
@pytest.mark.parametrize(
    ("name", "solver"),
    [(name, None) for name, solver in CASES if solver is None]
    + list(zip(["mpc", "mpc-hold", "mpc-speed", "mpc-terminal"], [tj.JaxoptLBFGSB, "lbfgsb", tj.LBFGSB, tj.LBFGSB])),  # noqa: B905
)
def test_a_loaded_controller_gives_the_same_days(name, solver, tmp_path):
    controller = any_controller(name, solver, random.Random(name), **SHAPING)
    result = run(single_line(), {"saved": controller, "loaded": reloaded(controller, tmp_path)})
    np.testing.assert_array_equal(result.daily("saved"), result.daily("loaded"))


def test_own_parts_take_their_values_from_the_file_and_their_code_from_like(tmp_path):
    saved = tj.TerminalMPC(buses=2, solver=Descent(0.7, steps=9), extra_cost=PriceOnHolds(2.5))
    assert_same(reloaded(saved, tmp_path, like=tj.TerminalMPC(solver=Descent(), extra_cost=PriceOnHolds())), saved)
    with pytest.raises(tj.InputError, match="not built in; use load_controller"):
        tj.load_controller(tmp_path / "saved.toml")
    with pytest.raises(tj.InputError, match="built alike"):
        tj.load_controller(tmp_path / "saved.toml", like=tj.TerminalMPC(solver=Descent()))


class Assorted(tj.Controller):
    layer: eqx.nn.Linear
    stops: tuple[int, ...] = (1, 2)
    label: str = eqx.field(default="a", static=True)
    limit: float | None = None
    extra: object = None

    def decide(self, observation):
        return tj.Order(self.layer(jnp.ones(2))[0])


def layer(seed):
    return eqx.nn.Linear(2, 1, key=jax.random.key(seed))


def test_an_own_class_keeps_what_cannot_be_tuned(tmp_path):
    saved = Assorted(layer(1), stops=(4, 5), label="b", limit=3.0, extra={"table": np.arange(3)})
    assert_same(reloaded(saved, tmp_path, like=Assorted(layer(2), extra={"table": np.zeros(3, int)})), saved)


@pytest.mark.parametrize("by", ["line", "stop"])
def test_an_own_class_by_line_or_stop(by, tmp_path):
    local = Local.of(RemembersTheLeader(0.4), (("A", 7), ("B", 3)), by, ["gain"])
    local = jax.tree.map(lambda leaf: leaf + np.float32(0.25) if eqx.is_array(leaf) else leaf, local)
    assert_same(reloaded(local, tmp_path, like=RemembersTheLeader()), local)


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (tj.MPC(extra_cost=lambda plan: plan.hold_s.sum()), "extra_cost, <lambda>, cannot be stored"),
        (Assorted(None, extra=object()), "extra, object, cannot be stored"),
        (Assorted(None, extra=np.array([1j])), "extra, ndarray, cannot be stored"),
    ],
)
def test_what_cannot_be_stored_is_refused_and_leaves_no_file(controller, message, tmp_path):
    with pytest.raises(tj.InputError, match=message):
        tj.save_controller(controller, tmp_path / "saved.toml")
    assert not list(tmp_path.iterdir())


def test_a_stored_file_of_format_3_opens():
    expected = tj.TerminalMPC(buses=2, holding=1.5, solver=tj.LBFGSB(40, memory=5, tolerance=1e-6))
    assert_same(tj.load_controller(STORED / "controller-3.toml"), expected)


def test_an_option_that_a_file_lacks_has_its_default(tmp_path):
    lines = (STORED / "controller-3.toml").read_text().splitlines()
    (tmp_path / "older.toml").write_text("\n".join(line for line in lines if not line.startswith("upstream")))
    assert tj.load_controller(tmp_path / "older.toml", like=tj.TerminalMPC(upstream=9)).upstream == 4
