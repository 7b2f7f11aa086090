import jax.numpy as jnp
import jaxtyping
import pytest

from dgpfco_jax.gp.fisher import score_and_information


def test_shapes_are_checked_while_the_tests_run():
    with pytest.raises(jaxtyping.TypeCheckError, match="variance"):
        score_and_information(jnp.ones((3, 5)), jnp.ones((3, 6)), 1e-5)
