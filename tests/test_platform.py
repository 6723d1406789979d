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


def test_importing_the_library_configures_nothing():
    code = (
        "import os, jax; settings = lambda: (dict(jax.config.values), os.environ.get('XLA_FLAGS'))\n"
        "before = settings(); import transitjax as tj; tj.compare, tj.MPC; after = settings()\n"
        "assert before[0].items() <= after[0].items() and before[1] == after[1]"
    )
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"XLA_FLAGS": ""})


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
