"""The form of the model that suits NUTS, which the tests compare with too."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Normal
from numpyro.infer.reparam import Reparam


class _Whitened(Reparam):
    def __call__(self, name: str, fn: Any, obs: Any) -> tuple[None, Any]:
        white = numpyro.sample("white", Normal().expand(fn.event_shape).to_event(1))
        return None, fn.mean + jnp.linalg.cholesky(fn.covariance_matrix) @ white


def whitened(model: Callable[..., None]) -> Any:
    """The model with its latent layer as a Cholesky factor times unit normals."""
    return numpyro.handlers.reparam(model, {"latent": _Whitened()})
