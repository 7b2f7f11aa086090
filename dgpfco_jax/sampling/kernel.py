"""The elliptical slice samplers as a NumPyro kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.sampling import SCHEMES, elliptical
from dgpfco_jax.sampling.target import Target


class KernelState(NamedTuple):
    """`loglik`, `calls` and `capped` can be collected with `extra_fields`."""

    z: dict[str, Array]
    loglik: Array
    calls: Array
    capped: Array
    shared: Any
    chain: Any
    rng_key: Array


class EllipticalSlice(MCMCKernel):
    """Elliptical slice sampling for `dgp_fco`, `gp_fco`, or your own model built on them.

    The model needs an observed `MaternProcess`, and may add continuous sites of its own. Use it
    as `MCMC(EllipticalSlice(dgp_fco), ...)`, with float64 on. `init_params`, if given, are
    unconstrained, and set where the search for the mode begins.

    Args:
        model: a NumPyro model function.
        scheme: "guided" draws each ellipse from a Gaussian surrogate of the posterior; "paper"
            is the paper's plain scheme. Both target the exact posterior.
    """

    def __init__(self, model: Callable[..., Any], *, scheme: str = "guided") -> None:
        checks.one_of(scheme, "scheme", SCHEMES)
        self._model, self._scheme = model, scheme

    @property
    def model(self) -> Callable[..., Any]:
        """The model function, which ArviZ reads."""
        return self._model

    @property
    def sample_field(self) -> str:
        """The field of the state that holds the draw."""
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        """The fields that `MCMC` collects unasked."""
        return ("z",)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        """Add the model's deterministic sites to a draw."""
        return lambda z: {**z, **Target(self._model, model_args, model_kwargs).deterministic(z)}

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> KernelState:
        """Fit the surrogate and start a chain."""
        target = Target(self._model, model_args, model_kwargs)
        scheme = SCHEMES[self._scheme]

        def one(key: Array, values: Any) -> KernelState:
            keys = jax.random.split(key, 3)
            shared = scheme.prepare(keys[0], target, target.start(values))
            chain = scheme.init(keys[1], target, shared)
            return self._advance(target, shared, chain, keys[2])

        if _is_batch(rng_key):
            state = jax.lax.map(lambda pair: one(*pair), (rng_key, init_params))
        else:
            state = jax.jit(one)(rng_key, init_params)
        if not is_traced(state.loglik) and not np.isfinite(state.loglik).all():
            raise InputError(
                "the sampler found no point of finite density: check that y is finite, and the "
                "noise covariance positive definite"
            )
        return state

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        """One whole iteration."""
        target = Target(self._model, model_args, model_kwargs)

        def one(state: KernelState) -> KernelState:
            return self._advance(target, state.shared, state.chain, state.rng_key)

        return jax.vmap(one)(state) if _is_batch(state.rng_key) else one(state)

    def _advance(self, target: Target, shared: Any, chain: Any, key: Array) -> KernelState:
        now, later = jax.random.split(key)
        step = SCHEMES[self._scheme].step
        chain, info = elliptical.until_done(now, chain, lambda k, s: step(k, target, shared, s))
        sites, loglik = chain.draw
        return KernelState(sites, loglik, info.calls, info.capped, shared, chain, later)


def _is_batch(key: Array) -> bool:
    """`chain_method="vectorized"` hands over a key for each chain, and leaves the vmap to us."""
    return key.ndim > (0 if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else 1)
