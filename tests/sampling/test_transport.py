import jax
import numpy as np
import pytest
from scipy.stats import norm

from dgpfco_jax.sampling.transport import Transport

SCORES = np.linspace(-4.0, 4.0, 9)
BASIS, SCALE = np.array([[1.0, 0.5], [-0.3, 2.0]]), np.array([0.5, 3.0])
TRANSPORT = Transport(
    normal_score=SCORES[None],
    eta=0.5 * SCORES[None] - 1.0,
    centre=np.outer(SCORES, [1.0, -2.0])[None],
    log_scale=np.tile(np.log(SCALE), (1, 9, 1)),
    basis=BASIS,
    tail_weight=np.ones(3),
)
# The nodes that draws reach in plenty.
INNER = np.s_[0, 3:6]


def positions(mean, sd, count=400_000):
    """Positions that are N(mean, sd²) once stretched. Equal weights stretch along the radius."""
    wanted = np.random.default_rng(0).normal(mean, sd, (count, 3))
    radii = np.linspace(0.0, 6.0, 6000)
    stretched_radii = TRANSPORT.stretch(np.outer(radii, [1.0, 0.0, 0.0]), np)[0][:, 0]
    length = np.linalg.norm(wanted, axis=1, keepdims=True)
    return wanted / length * np.interp(length, stretched_radii, radii)


def random_transport(axes, rest=2):
    random = np.random.default_rng(axes)
    return Transport(
        normal_score=np.cumsum(random.uniform(0.5, 1.5, (axes, 9)), axis=1) - 5.0,
        eta=np.cumsum(random.uniform(0.1, 1.0, (axes, 9)), axis=1),
        centre=random.normal(size=(axes, 9, rest)),
        log_scale=random.normal(0.0, 0.3, (axes, 9, rest)),
        basis=BASIS,
        tail_weight=np.r_[np.ones(axes), 0.2, 0.7],
    )


@pytest.mark.parametrize("axes", [1, 3])
def test_the_log_jacobian_is_that_of_the_map(x64, axes):
    normals = np.random.default_rng(0).normal(0.0, 1.5, (50, axes + 2))
    push = jax.jacfwd(random_transport(axes).push, has_aux=True)
    jacobians, found = jax.jit(jax.vmap(push))(normals)
    expected = np.linalg.slogdet(jacobians)[1] - np.linalg.slogdet(BASIS)[1]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("axes", [1, 3])
def test_pull_undoes_push_even_far_in_the_tails(x64, axes):
    transport, normals = (
        random_transport(axes),
        np.random.default_rng(0).normal(0, 2, (50, axes + 2)),
    )
    points, _ = transport.push(normals, np)
    assert np.abs(points).max() > 100
    np.testing.assert_allclose(jax.jit(jax.vmap(transport.pull))(points), normals, atol=1e-8)


def test_axes_that_sway_a_direction_share_its_correction():
    """Each alone would find the whole shift, so their sum would be twice too far."""
    twice = jax.tree.map(lambda table: np.repeat(table, 2, axis=0), TRANSPORT[:4])
    transport = Transport(*twice, BASIS, np.ones(4))
    normals = np.tile([0.0, 0.0, 1.0, 0.0], (60_000, 1))
    moved = (transport.refitted(normals).centre - transport.centre)[:, 4].sum(axis=0)
    expected = BASIS @ (SCALE**2 * transport.stretch(normals, np)[0][0, 2:])
    np.testing.assert_allclose(moved, expected, rtol=0.002)


def test_refitting_leaves_exact_tables_alone():
    refitted = TRANSPORT.refitted(positions(0.0, 1.0))
    for found, expected in zip(refitted, TRANSPORT, strict=True):
        rows = INNER if len(expected) == 1 else slice(None)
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
    np.testing.assert_allclose(norm.cdf(refitted.normal_score[0]), expected, atol=0.002)
    np.testing.assert_array_equal(refitted.eta, TRANSPORT.eta)


def test_stuck_chains_cannot_collapse_the_map():
    refitted = TRANSPORT.refitted(np.zeros((10_000, 3)))
    variance = np.exp(2 * (refitted.log_scale - TRANSPORT.log_scale))[0]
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
    np.testing.assert_allclose(moved[0], np.outer(SCORES == 0, share * offset), atol=1e-12)


def test_a_draws_weight_counts_as_so_many_copies_of_it():
    normals, copies = positions(0.3, 1.2, count=50), np.arange(50) % 4
    weighted = TRANSPORT.refitted(normals, 1.0 * copies)
    for found, expected in zip(
        weighted, TRANSPORT.refitted(normals.repeat(copies, 0)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)
