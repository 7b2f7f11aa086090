"""A noise's operators, and batches of processes, against dense algebra."""

import jax
import numpy as np
import pytest
from helpers import kernel, random_chain
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax.gp import DenseNoise

pytestmark = pytest.mark.usefixtures("x64")

X = np.linspace(0, 1, 7)
EACH, MATRIX = np.linspace(0.5, 3.0, 7), 0.3 * kernel(X, 0.1)
SEEN = np.arange(7) != 3


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda noise: 2.0 * noise / 5.0, lambda cov: 0.4 * cov),
        (
            lambda noise: EACH * noise + 0.2,
            lambda c: np.outer(EACH, EACH) ** 0.5 * c + 0.2 * np.eye(7),
        ),
        (lambda noise: MATRIX + noise + EACH, lambda cov: cov + MATRIX + np.diag(EACH)),
    ],
)
def test_a_noise_behaves_as_its_matrix_and_keeps_its_gaps(is_dense, change, expected):
    chain, cov = random_chain(np.random.default_rng(0), 7)
    noise = DenseNoise(cov) if is_dense else chain.curve(0, 7)
    changed = jax.device_get(jax.jit(lambda n: change(n.with_gaps(SEEN)))(noise))
    np.testing.assert_array_equal(changed.observed, SEEN)
    np.testing.assert_allclose(changed.to_dense()[SEEN][:, SEEN], expected(cov)[SEEN][:, SEEN])


def test_a_factor_of_another_shape_is_refused():
    with pytest.raises(dgp.InputError, match=r"one for each point, but not shape \(7, 7\)"):
        DenseNoise(MATRIX) * MATRIX


@pytest.mark.parametrize(
    ("noise", "covs"),
    [
        (np.array([[0.1], [0.4]]), [0.1 * np.eye(7), 0.4 * np.eye(7)]),
        (np.stack([MATRIX, 2 * MATRIX]), [MATRIX, 2 * MATRIX]),
        (MATRIX, [MATRIX, MATRIX]),
    ],
)
def test_a_batch_of_processes_is_its_curves_one_by_one(noise, covs):
    thetas, y = np.array([0.2, 0.05]), np.stack([np.sin(3 * X), np.cos(5 * X)])
    found = jax.jit(lambda: dgp.MaternProcess(X, thetas, noise, X).log_prob(y))()
    expected = [
        stats.multivariate_normal(X, kernel(X, theta) + cov + 1e-8 * np.eye(7)).logpdf(values)
        for theta, cov, values in zip(thetas, covs, y, strict=True)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ((X[:, None], 0.1, 0.1), "a vector of inputs"),
        ((X, np.ones(2), np.ones(2)), r"as in shape \(2, 1\)"),
        ((X, np.ones(7), MATRIX), "could be one covariance or each curve's variances"),
        ((np.stack([X] * 3), np.ones(2), 0.1), "one theta for each curve"),
        ((X, 0.1, 0.1, X[:, None]), "the mean has shape"),
    ],
)
def test_shapes_that_could_be_misread_are_refused(arguments, reason):
    with pytest.raises(dgp.InputError, match=reason):
        dgp.MaternProcess(*arguments)
