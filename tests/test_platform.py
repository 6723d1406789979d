"""What we rely on JAX and XLA for. Run these first when trying another version."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import transitjax as tj
from transitjax import native
from transitjax.scenario.table import put, take
from transitjax.simulator.batch import Setting, run_days, split_controller
from transitjax.simulator.noise import draw_noise
from transitjax.simulator.threads import in_order
from transitjax.solvers.base import Problem, solve


def test_a_large_batch_of_small_products_equals_numpy():
    """JAX 0.10.2 gets more than half of these rows wrong (jax-ml/jax#39103)."""
    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(40_000, 3, 3)).astype("f4"), rng.normal(size=(40_000, 3)).astype("f4")
    found = jax.jit(jax.vmap(lambda matrix, vector: (matrix @ vector).sum()))(matrices, vectors)
    np.testing.assert_allclose(found, np.einsum("nij,nj->n", matrices, vectors), atol=1e-4)


@pytest.mark.parametrize("numpy_function", ["tanh", "sort"])
def test_native_pieces_give_numpys_numbers(numpy_function):
    """A sort cannot be part of a piece, so that loop is opened and its body split."""

    def loop(x, unused, empty):
        step = getattr(jnp, numpy_function)
        return jax.lax.fori_loop(0, 3, lambda _, state: (step(-state[0]), state[1]), (x, unused))[0] + empty.sum()

    x = np.random.default_rng(0).normal(size=(40, 40)).astype("f4")
    arguments = (x, np.ones(3), np.ones(0))
    program = native.jit(native.in_pieces(loop)).lower(*arguments).compile()
    assert "xla_cpu_small_call" in program.as_text()
    for _ in range(3):
        x = getattr(np, numpy_function)(-x)
    np.testing.assert_allclose(program(*arguments), x, atol=1e-5)


def looked_up(table, shared, line, stop, new):
    """Rows, single numbers and grids of them, with indices past both ends."""
    reads = take(table, (line, stop)), take(table, (line, stop, 1)), take(shared, (line, stop + jnp.arange(4)))
    added = table.at[line, stop].add(new, mode="drop", wrap_negative_indices=False)
    return reads, take(table, line), put(table, (line, stop), new), put(table, (line, stop, 0), new[0]), added


@pytest.mark.parametrize("lines", [1, 3])
def test_tables_are_read_and_written_in_pieces_as_jax_does_it(lines):
    rng = np.random.default_rng(0)
    table, shared, new = (rng.normal(size=shape).astype("f4") for shape in ((64, lines, 5, 2), (lines, 5, 2), (64, 2)))
    arguments = (table, shared, rng.integers(-1, lines + 1, 64, "i4"), rng.integers(-2, 7, 64, "i4"), new)
    function = jax.vmap(looked_up, in_axes=(0, None, 0, 0, 0))
    found = native.jit(native.in_pieces(function))(*arguments)
    jax.tree.map(np.testing.assert_array_equal, found, jax.jit(function)(*arguments))


def test_a_loop_keeps_what_feeds_its_result_and_drops_the_rest():
    def loop(x):
        def step(state):
            count, result, feeder, source, unread = state
            return count + 1, result + feeder, source, 2 * source, jnp.sin(unread)

        return jax.lax.while_loop(lambda state: state[0] < 4, step, (0, x, x, x, x))[1]

    function = native.jit(native.in_pieces(loop))
    assert "sine" not in function.lower(1.0).as_text()
    assert function(1.0) == 1 + 1 + 1 + 2 + 4


def test_a_piece_may_be_given_what_only_xla_knows_to_be_constant():
    """jaxopt's solver has such operands, and the emitter would end the process."""

    def nearest(x):
        problem = Problem(args=x + 2, start=x, lower=x - 1, upper=x + 1)
        return solve(tj.JaxoptLBFGSB(), lambda x, target: jnp.sum((x - target) ** 2), problem).x

    np.testing.assert_allclose(native.jit(native.in_pieces(nearest))(np.array([2.0, 1.0])), [3, 2])


def test_a_day_is_cut_into_the_same_pieces_on_two_devices_as_on_one():
    """Splitting adds operations. If one of them is left to the runtime, a day takes five times as long."""
    arrays, rest = split_controller(tj.EvenHeadway())
    shared = (Setting.of(tj.load_scenario("pulse")), arrays, np.uint32(0), np.bool_(True))

    def pieces(count):
        static = {"rest": rest, "trajectory": False, "devices": tuple(jax.devices()[:count])}
        text = run_days.lower(shared, np.arange(8 * count, dtype="i4"), **static).as_text()
        return text.count("xla_cpu_small_call")

    assert pieces(2) == pieces(1) > 0


def test_a_visits_random_words_are_those_of_jaxs_generator():
    key = jax.random.fold_in(jax.random.key(7), 3)
    np.testing.assert_array_equal(
        np.transpose(draw_noise(7, 3, True).bits(np.arange(50))), jax.random.bits(key, (50, 4))
    )


def test_importing_the_library_configures_nothing():
    code = (
        "import os, jax; settings = lambda: (dict(jax.config.values), os.environ.get('XLA_FLAGS'))\n"
        "before = settings(); import transitjax as tj; tj.compare, tj.MPC; after = settings()\n"
        "assert before[0].items() <= after[0].items() and before[1] == after[1]"
    )
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"XLA_FLAGS": ""})


def test_a_stored_program_is_whole_even_if_jaxs_cache_has_it(tmp_path):
    code = """
import sys, jax, numpy as np, transitjax as tj
from transitjax import native
from transitjax.native.programs import compiled
tj.configure(cores=1)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
function = native.jit(lambda x, devices: native.in_pieces(jax.numpy.tanh)(x), static_argnames="devices")
x = np.arange(3.0)
for ours in (False, False, True, True):
    jax.clear_caches()
    assert np.allclose(compiled(function, (x,), all_ours=ours, devices=tuple(jax.devices()))(x), np.tanh(x))
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"TRANSITJAX_CACHE": str(tmp_path)})
    assert len(list(tmp_path.glob("*.program"))) == 1


def test_threads_keep_the_order_and_a_free_one_does_not_wait_for_a_slow_one():
    started, third = [], threading.Event()

    def work(item):
        started.append(item)
        if item == 2:
            third.set()
        return item if item > 0 or third.wait(10) else "the third item waited for the first"

    results = in_order(work, range(100), workers=2)
    assert next(results) == 0
    assert len(started) == 3, "it runs only a little ahead, since results take memory"
    assert list(results) == list(range(1, 100))
