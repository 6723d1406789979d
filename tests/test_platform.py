"""What we rely on JAX and XLA for. Run these first when trying another version."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from transitjax import native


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
