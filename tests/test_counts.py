"""Whole numbers of passengers, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from transitjax.passengers.counts import Draw, arrivals, some_of

EVERY_DRAW = Draw((np.arange(2**14, dtype=np.float32) + 0.5) / 2**14, np.True_)


def assert_like(counts, law):
    counts = np.asarray(counts, float)
    assert (counts == counts.round()).all() and law.support()[0] <= counts.min() <= counts.max() <= law.support()[1]
    assert counts.mean() == pytest.approx(law.mean(), rel=0.01)
    assert counts.var() == pytest.approx(law.var(), rel=0.04)


@pytest.mark.parametrize("mean", [0.05, 0.7, 4.9, 5.1, 60.0])
@pytest.mark.parametrize("dispersion", [1.0, 1.5, 3.0])
def test_arrivals(mean, dispersion):
    law = stats.poisson(mean) if dispersion == 1 else stats.nbinom(mean / (dispersion - 1), 1 / dispersion)
    assert_like(jax.jit(arrivals)(mean, EVERY_DRAW, dispersion), law)


@pytest.mark.parametrize("total", [1, 3, 12, 90])
@pytest.mark.parametrize("share", [0.04, 0.5, 0.85])
def test_some_of(total, share):
    assert_like(jax.jit(some_of)(float(total), total * share, EVERY_DRAW), stats.binom(total, share))


@pytest.mark.parametrize("mean", [0.7, 20.0])
def test_the_gradient_of_a_quadratic_cost_is_right_on_average(mean):
    # For a Poisson count, E[n²] = mean² + mean.
    slope = jax.jit(jax.grad(_mean_square))(mean)
    assert slope == pytest.approx(2 * mean + 1, rel=0.02)


def _mean_square(mean):
    return jnp.mean(arrivals(mean, EVERY_DRAW) ** 2)
