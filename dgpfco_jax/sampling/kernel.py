"""The elliptical slice samplers as a NumPyro kernel.

`init` fits the transport and picks a start (see `guided`). Each `sample` is one whole iteration of
`guided` or of `paper`. Nothing adapts after that, so warm-up is plain burn-in. Each chain fits its
own transport.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import Tree
from dgpfco_jax.model.models import Model
from dgpfco_jax.sampling import SCHEMES, SchemeName, elliptical
from dgpfco_jax.sampling.guided import normals_to_prepare
from dgpfco_jax.sampling.target import Target

_Args: TypeAlias = Sequence[Any]
_Kwargs: TypeAlias = Mapping[str, Any]
_Start: TypeAlias = Mapping[str, ArrayLike] | None


class KernelState(NamedTuple):
    """The state after an iteration. `MCMC` collects `z`, and others given as `extra_fields`.

    Attributes:
        z: the draw of each site.
        loglik: its log-likelihood.
        calls: the iteration's likelihood calls.
        capped: whether it ended in place, after too many rejections.
        shared: what the scheme prepared, such as the transport.
        chain: the scheme's own state.
        rng_key: the key of the next iteration.
    """

    z: dict[str, Array]
    loglik: Float[Array, "*chain"]
    calls: Int[Array, "*chain"]
    capped: Bool[Array, "*chain"]
    shared: Tree
    chain: Tree
    rng_key: Array


class EllipticalSlice(MCMCKernel):
    """Elliptical slice sampling for `dgp_fco`, `gp_fco`, or your own model built on them.

    The model needs an observed `MaternProcess`, and may add continuous sites of its own. Use it
    as `MCMC(EllipticalSlice(dgp_fco), ...)`, with float64 on. `init_params`, if given, are
    unconstrained, and set where the search for the mode begins. Beside the sites, `extra_fields`
    can collect "loglik", "calls" and "capped", each one number a draw.

    Args:
        model: a NumPyro model function.
        scheme: "guided" draws each ellipse from a Gaussian surrogate of the posterior; "paper"
            is the paper's plain scheme. Both target the exact posterior.

    Raises:
        InputError: if the scheme is unknown. `MCMC.run` raises it if float64 is off, if the model
            has a discrete site or no observed `MaternProcess`, or if no point of finite density
            is found.
    """

    def __init__(self, model: Model, *, scheme: SchemeName = "guided") -> None:
        checks.one_of(scheme, "scheme", SCHEMES)
        self._model, self._scheme = model, scheme

    @property
    def model(self) -> Model:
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

    def postprocess_fn(
        self, model_args: _Args, model_kwargs: _Kwargs
    ) -> Callable[[dict[str, Array]], dict[str, Array]]:
        """Add the model's deterministic sites to a draw."""
        return lambda z: {**z, **Target(self._model, model_args, model_kwargs).deterministic(z)}

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: _Start,
        model_args: _Args,
        model_kwargs: _Kwargs,
    ) -> KernelState:
        """Fit the surrogate and start a chain."""
        target = Target(self._model, model_args, model_kwargs)
        scheme = SCHEMES[self._scheme]

        def one(key: PRNGKeyArray, start: _Start) -> KernelState:
            prepare_key, step_key = jax.random.split(key)
            normals = jax.random.normal(prepare_key, normals_to_prepare(target.layout.size))
            guide = scheme.prepare(target.probe(), target.layout.start(start), normals, 1)
            chain = scheme.init(target, guide.starts[0])
            return self._advance(target, guide.transport, chain, step_key)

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

    def sample(self, state: KernelState, model_args: _Args, model_kwargs: _Kwargs) -> KernelState:
        """One whole iteration."""
        target = Target(self._model, model_args, model_kwargs)

        def one(state: KernelState) -> KernelState:
            return self._advance(target, state.shared, state.chain, state.rng_key)

        return jax.vmap(one)(state) if _is_batch(state.rng_key) else one(state)

    def _advance(self, target: Target, shared: Tree, chain: Tree, key: PRNGKeyArray) -> KernelState:
        now, later = jax.random.split(key)
        scheme = SCHEMES[self._scheme]
        randoms = scheme.randoms(jax.random.bits(now, dtype="uint64"), target.layout.size)
        chain, info = elliptical.until_done(
            chain, lambda state: scheme.step(randoms, target, shared, state)
        )
        sites, loglik = chain.draw
        return KernelState(sites, loglik, info.calls, info.capped, shared, chain, later)


def _is_batch(key: Array) -> bool:
    """`chain_method="vectorized"` hands over a key for each chain, and leaves the vmap to us."""
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    axes_of_one_key = 0 if is_typed else 1
    return key.ndim > axes_of_one_key
