"""What we rely on JAX and XLA for. Run these first when trying another version."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from transitjax.simulator.noise import draw_noise

import transitjax as tj
from tests import networks
from transitjax.execution import runtime
from transitjax.execution.threads import in_order


def test_a_large_batch_of_small_products_equals_numpy():
    """JAX 0.10.2 gets more than half of these rows wrong (jax-ml/jax#39103)."""
    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(40_000, 3, 3)).astype("f4"), rng.normal(size=(40_000, 3)).astype("f4")
    found = jax.jit(jax.vmap(lambda matrix, vector: (matrix @ vector).sum()))(matrices, vectors)
    np.testing.assert_allclose(found, np.einsum("nij,nj->n", matrices, vectors), atol=1e-4)


class OneWeight(tj.Controller):
    """A product over a single element, which some of XLA's emitters cannot compile."""

    weights: jax.Array
    inputs: jax.Array

    def decide(self, observation):
        return tj.Order(hold_s=self.weights @ self.inputs.at[0].set(observation.arrival))


def test_a_controller_may_use_any_jax_operation():
    visit = {"line": "A", "planned_start_s": networks.START, "sequence": 1, "arrival_s": networks.START + 40}
    observation = tj.observe(networks.single_line(), [visit])
    assert tj.decide(OneWeight(jnp.array([0.5]), jnp.zeros(1)), observation).hold_s == pytest.approx(20)


@pytest.mark.parametrize(("release", "notes"), [("0.10.1", 1), ("0.12.1", 0)])
def test_the_command_line_says_once_that_a_newer_python_is_faster(cli, monkeypatch, tmp_path, release, notes):
    monkeypatch.setattr(runtime, "version", lambda _: release)
    monkeypatch.setenv("TRANSITJAX_CACHE", str(tmp_path))
    said = "".join(cli("compare", "no-such-scenario")[2] for _ in range(2))
    assert said.count("Python 3.12 or later") == notes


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
from transitjax.execution.programs import compiled
tj.configure(cores=1)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
function = jax.jit(lambda x, devices: jax.numpy.tanh(x), static_argnames="devices")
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
