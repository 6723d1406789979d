"""The adapters for Gymnasium."""

import subprocess
import sys

import numpy as np
import pytest

from tests.networks import single_line

gymnasium = pytest.importorskip("gymnasium")
NAME = "transitjax.gym:BusControl-v0"


def test_the_adapter_passes_gymnasiums_check():
    from gymnasium.utils.env_checker import check_env

    env = gymnasium.make(NAME, scenario=single_line())
    check_env(env.unwrapped)
    env.reset(seed=1)
    total, done = 0.0, False
    while not done:
        _, reward, done, _, info = env.step(np.zeros(2, np.float32))
        total += reward
    assert total == pytest.approx(-info["weighted_s"], rel=1e-4)


@pytest.mark.slow
def test_one_jitted_batch_equals_gymnasiums_own_vector_over_the_end_of_a_day():
    ours, theirs = (gymnasium.make_vec(NAME, 2, mode, scenario=single_line()) for mode in (None, "sync"))
    assert type(ours).__name__ == "BusControlVector"
    np.testing.assert_allclose(ours.reset(seed=3)[0], theirs.reset(seed=3)[0], atol=1e-4)
    ends = 0
    for actions in np.random.default_rng(0).uniform(-1, 1, (450, 2, 2)).astype(np.float32):
        (*found, info), (*expected, expected_info) = ours.step(actions), theirs.step(actions)
        for each, wanted in zip(found, expected, strict=True):
            np.testing.assert_allclose(each, wanted, atol=5e-3)
        assert info.keys() == expected_info.keys()
        ends += found[2].sum()
    assert ends == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("first", ["", "import jax; jax.numpy.ones(1)"], ids=["fresh", "after JAX has started"])
def test_forked_workers_run_or_say_why_not(first):
    code = f"""{first}
import gymnasium
envs = gymnasium.make_vec({NAME!r}, 2, "async", vector_kwargs={{"context": "fork"}}, scenario="crowded")
envs.reset(seed=0)
print(envs.step(envs.action_space.sample())[1].shape)
envs.close()"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300, check=False)
    assert '"context": "spawn"' in ended.stderr if first else ended.stdout == "(2,)\n"
