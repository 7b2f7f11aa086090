import jax
import numpy as np
import pytest
from scipy.stats import norm

from dgpfco_jax.sampling.transport import Transport

SCORES = np.linspace(-4.0, 4.0, 9)
BASIS, SCALE = np.array([[1.0, 0.5], [-0.3, 2.0]]), np.array([0.5, 3.0])
TRANSPORT = Transport(
    normal_score=SCORES,
    log_theta_w=0.5 * SCORES - 1.0,
    centre=np.outer(SCORES, [1.0, -2.0]),
    log_scale=np.tile(np.log(SCALE), (9, 1)),
    basis=BASIS,
    tail_weight=np.ones(3),
)
# The nodes that draws reach in plenty.
INNER = slice(3, 6)


def positions(mean, sd, count=400_000):
    """Positions that are N(mean, sd²) once stretched. Equal weights stretch along the radius."""
    wanted = np.random.default_rng(0).normal(mean, sd, (count, 3))
    radii = np.linspace(0.0, 6.0, 6000)
    stretched_radii = TRANSPORT.stretch(np.outer(radii, [1.0, 0.0, 0.0]), np)[0][:, 0]
    length = np.linalg.norm(wanted, axis=1, keepdims=True)
    return wanted / length * np.interp(length, stretched_radii, radii)


def test_the_log_jacobian_is_that_of_the_map(x64):
    transport = TRANSPORT._replace(
        log_theta_w=np.sinh(SCORES / 2),
        log_scale=np.outer(SCORES, [0.1, -0.3]),
        tail_weight=np.array([1.0, 0.2, 0.7]),
    )
    normals = np.random.default_rng(0).normal(0.0, 1.5, (50, 3))
    jacobians, found = jax.jit(jax.vmap(jax.jacfwd(transport.push, has_aux=True)))(normals)
    expected = np.linalg.slogdet(jacobians)[1] - np.linalg.slogdet(BASIS)[1]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_refitting_leaves_exact_tables_alone():
    refitted = TRANSPORT.refitted(positions(0.0, 1.0))
    for found, expected in zip(refitted, TRANSPORT, strict=True):
        rows = INNER if len(expected) == SCORES.size else slice(None)
        np.testing.assert_allclose(found[rows], expected[rows], atol=0.05)


def test_refitting_finds_a_known_mean_and_sd():
    shift, sd = np.array([1.0, -0.5]), np.array([2.0, 1.3])
    refitted = TRANSPORT.refitted(positions([0.0, *shift], [1.0, *sd]))
    centre = TRANSPORT.centre + BASIS @ (SCALE * shift)
    np.testing.assert_allclose(refitted.centre[INNER], centre[INNER], atol=0.07)
    np.testing.assert_allclose(np.exp(refitted.log_scale[INNER]) / (SCALE * sd), 1.0, atol=0.01)


def test_refitting_moves_theta_w_most_of_the_way_to_its_known_distribution():
    refitted = TRANSPORT.refitted(positions([-1.0, 0.0, 0.0], 1.0))
    expected = 0.3 * norm.cdf(SCORES) + 0.7 * norm.cdf(SCORES, loc=-1.0)
    np.testing.assert_allclose(norm.cdf(refitted.normal_score), expected, atol=0.002)
    np.testing.assert_array_equal(refitted.log_theta_w, TRANSPORT.log_theta_w)


def test_stuck_chains_cannot_collapse_the_map():
    refitted = TRANSPORT.refitted(np.zeros((10_000, 3)))
    variance = np.exp(2 * (refitted.log_scale - TRANSPORT.log_scale))
    np.testing.assert_allclose(variance[4], 0.7)
    np.testing.assert_allclose(np.delete(variance, 4, axis=0), 1.0)
    assert np.isfinite(refitted.normal_score).all()
    assert np.diff(refitted.normal_score).min() > 0


@pytest.mark.parametrize(("weight", "share"), [(1.0, 0.5), (0.25, 0.25), (0.0, 0.0)])
def test_sixty_draws_move_a_node_half_way_in_a_direction_that_the_data_inform(weight, share):
    transport = TRANSPORT._replace(tail_weight=np.array([1.0, weight, 1.0]))
    normals = np.tile([0.0, 1.0, 0.0], (60, 1))
    offset = BASIS @ (SCALE * transport.stretch(normals, np)[0][0, 1:])
    moved = transport.refitted(normals).centre - transport.centre
    np.testing.assert_allclose(moved, np.outer(SCORES == 0, share * offset), atol=1e-12)


def test_a_draws_weight_counts_as_so_many_copies_of_it():
    normals, copies = positions(0.3, 1.2, count=50), np.arange(50) % 4
    weighted = TRANSPORT.refitted(normals, 1.0 * copies)
    for found, expected in zip(
        weighted, TRANSPORT.refitted(normals.repeat(copies, 0)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)
