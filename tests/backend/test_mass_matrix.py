"""The mass matrix of the package's NUTS runs, against a normal posterior with a thin ridge."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

from bambi_ppdcpp.backend.mass_matrix import BlockMassMatrix, with_dense_block

SD = np.array([30.0, 0.5, 60.0, 2.0, 0.01])
IS_DENSE = np.array([True, False, True, False, True])
CORRELATION = np.eye(5)
CORRELATION[0, 2] = CORRELATION[2, 0] = -0.9995
COVARIANCE = CORRELATION * np.outer(SD, SD)


def tuned(draws):
    matrix = BlockMassMatrix(IS_DENSE, adapted_draws=len(draws))
    matrix.set_rng(np.random.default_rng(1))
    for draw in draws:
        matrix.update(draw, -np.linalg.solve(COVARIANCE, draw), tune=True)
    return matrix


def as_array(matrix):
    return np.array([matrix.velocity(unit) for unit in np.eye(5)])


def test_gradients_reveal_the_ridge_before_the_chain_has_explored_it():
    matrix = tuned(SD / 4 * np.random.default_rng(0).normal(size=(40, 5)))
    # The condition number sets the steps that NUTS needs. The best diagonal matrix leaves 4,000.
    eigenvalues = linalg.eigvalsh(as_array(matrix), COVARIANCE)
    assert eigenvalues.max() / eigenvalues.min() < 1.1


@pytest.mark.parametrize("count", [0, 40, 400])
def test_momenta_have_the_distribution_that_the_energy_implies(count):
    """This, and not how well the matrix is tuned, is what makes the draws right."""
    matrix = tuned(np.random.default_rng(0).multivariate_normal(np.zeros(5), COVARIANCE, count))
    momenta = np.array([matrix.random() for _ in range(5000)])
    inverse_mass = as_array(matrix)
    standardised = momenta @ np.linalg.cholesky(inverse_mass)
    np.testing.assert_allclose(np.cov(standardised.T), np.eye(5), atol=0.08)
    momentum, velocity = momenta[0], np.empty(5)
    energies = [matrix.energy(momentum), matrix.velocity_energy(momentum, velocity)]
    np.testing.assert_allclose(energies, momentum @ inverse_mass @ momentum / 2)
    np.testing.assert_allclose(velocity, inverse_mass @ momentum)


def test_the_matrix_is_fixed_after_tuning_and_forgotten_between_chains():
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(5), COVARIANCE, 40)
    matrix = tuned(draws)
    learnt, matrix.adapted_draws = as_array(matrix), 1000
    for draw in draws:
        matrix.update(5 * draw, draw, tune=False)
    np.testing.assert_array_equal(as_array(matrix), learnt)
    matrix.reset()
    np.testing.assert_array_equal(as_array(matrix), np.eye(5))


@pytest.mark.slow
def test_nuts_samples_a_ridge_correctly_and_in_few_steps():
    with pm.Model() as model:
        pm.Normal("effects", 0, 3, shape=40)  # too long for the dense block
        first = pm.Normal("first", 5, 10)
        pm.Normal("second", -first, 0.05)
    settings = with_dense_block(model, 0, chains=2, tune=500, target_accept=0.9)
    result = pm.sample(
        1000,
        model=model,
        cores=1,
        nuts_sampler="pymc",
        random_seed=0,
        progressbar=False,
        **settings,
    )
    first, second, effects = (
        result.posterior[k].to_numpy() for k in ("first", "second", "effects")
    )
    for standardised in ((first - 5) / 10, (first + second) / 0.05, effects / 3):
        assert stats.kstest(standardised.ravel(), "norm").statistic < 0.05
    assert result.sample_stats["n_steps"].mean() < 32  # a diagonal matrix takes hundreds
