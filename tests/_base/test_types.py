import jax.numpy as jnp
import jaxtyping
import pytest

from dgpfco_jax.gp.kalman import innovation_log_density


def test_shapes_are_checked_while_the_tests_run():
    with pytest.raises(jaxtyping.TypeCheckError, match="variance"):
        innovation_log_density(jnp.ones(5), jnp.ones(6))
