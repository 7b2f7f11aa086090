"""The elliptical slice samplers as a NumPyro kernel.

`init` fits the transport and picks a start (see `schemes`). Each `sample` is one whole iteration of
either scheme, for each axis of the model. Each chain fits its own transport.

Alone, the kernel adapts no further, so warm-up is plain burn-in. `Gibbs` starts every block at a
draw of the prior, which may lie by a poor mode. So as a block, the kernel begins afresh an eighth
of the way through the warm-up. It fits its transport again at a quarter and at a half, as the other
blocks settle.
"""

import copy
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel

from dgpfco_jax import models
from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax._base.types import Tree
from dgpfco_jax.models import Model
from dgpfco_jax.sampling import elliptical
from dgpfco_jax.sampling.schemes import SCHEMES, SchemeName, normals_to_prepare
from dgpfco_jax.sampling.target import Target

# In `Gibbs`, the transport is fitted again after one part in so many of the warm-up.
_WARMUP_PARTS = np.array([8, 4, 2])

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
        to_adapt: how many iterations remain before each new fit of the transport.
    """

    z: dict[str, Array]
    loglik: Float[Array, "*chain"]
    calls: Int[Array, "*chain"]
    capped: Bool[Array, "*chain"]
    shared: Tree
    chain: Tree
    rng_key: Array
    to_adapt: Int[Array, "*chain time"]


class EllipticalSlice(MCMCKernel):
    """Elliptical slice sampling for `dgp_fco`, `gp_fco`, or your own model built on them.

    The model needs an observed `MaternProcess`, and may add up to 2,000 continuous unknowns of any
    names. Use it as `MCMC(EllipticalSlice(dgp_fco), ...)`, with float64 on, or as a block of
    NumPyro's `Gibbs`. `init_params`, if given, set where the search for the mode begins. They are
    unconstrained. In `Gibbs` they are constrained, and hold for an eighth of the warm-up. Beside
    the sites, `extra_fields` can collect "loglik", "calls" and "capped", each one number a draw.

    Args:
        model: a NumPyro model function.
        scheme: "guided" draws each ellipse from a Gaussian surrogate of the posterior; "paper"
            is the paper's plain scheme. Both target the exact posterior.

    Raises:
        InputError: if the scheme is unknown. `MCMC.run` raises it if float64 is off; if the model
            has a discrete site, a subsample, a site within `scan`, too many unknowns or no observed
            `MaternProcess`; or if no point of finite density is found.
    """

    def __init__(self, model: Model, *, scheme: SchemeName = "guided") -> None:
        checks.one_of(scheme, "scheme", SCHEMES)
        self._model, self._scheme, self._is_block = model, scheme, False
        # Unless a kernel has this, `MCMC` calls `init` even to continue a chain.
        self._sample_fn = True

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

        def with_deterministic(z: dict[str, Array]) -> dict[str, Array]:
            trace = models.run(handlers.substitute(self._model, z), *model_args, **model_kwargs)
            return z | {n: s["value"] for n, s in trace.items() if s["type"] == "deterministic"}

        return with_deterministic

    def get_constrain_fn(
        self, model_args: _Args, model_kwargs: _Kwargs | None
    ) -> Callable[[dict[str, Array]], dict[str, Array]]:
        """For `Gibbs`: a draw is constrained already."""
        return lambda z: z

    def wrap_model(self, wrapper: Callable[[Model], Model]) -> Self:
        """For `Gibbs`: this kernel, as a block on the model that it conditions."""
        block = copy.copy(self)
        block._model, block._is_block = wrapper(self._model), True  # noqa: SLF001
        return block

    def _target(self, args: _Args, kwargs: _Kwargs | None) -> Target:
        return Target(functools.partial(self._model, *args, **kwargs or {}))

    def _begin(
        self, target: Target, start: Float[Array, " size"], key: PRNGKeyArray
    ) -> tuple[Tree, Tree]:
        """A state's `shared` and `chain`, by a search from these unconstrained sites."""
        scheme = SCHEMES[self._scheme]
        normals = jax.random.normal(key, normals_to_prepare(target.layout.size))
        guide = scheme.prepare(target.probe(), start, normals, 1)
        return guide.transport, scheme.init(target, guide.starts[0])

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: _Start,
        model_args: _Args,
        model_kwargs: _Kwargs,
    ) -> KernelState:
        """Fit the surrogate and start a chain."""
        target = self._target(model_args, model_kwargs)
        if others := sorted(set(init_params or {}) - set(target.layout.sites)):
            message = (
                f"init_params names {listing(others)}, which is not used: the sites that are "
                f"sampled are {listing(target.layout.sites)}"
            )
            warnings.warn(message, FitWarning, stacklevel=2)

        def one(key: PRNGKeyArray, given: _Start) -> KernelState:
            prepare_key, step_key = jax.random.split(key)
            start = target.unconstrained(given or {}, bijected=not self._is_block)
            shared, chain = self._begin(target, start, prepare_key)
            to_adapt = jnp.asarray(
                np.where(num_warmup >= _WARMUP_PARTS, num_warmup // _WARMUP_PARTS, -1)
            )
            return self._advance(target, shared, chain, step_key, to_adapt)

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

    def refresh(
        self, state: KernelState, model_args: _Args, model_kwargs: _Kwargs | None
    ) -> KernelState:
        """For `Gibbs`: the same draw, after other blocks have moved."""
        target = self._target(model_args, model_kwargs)
        vector, (now, later) = target.unconstrained(state.z), jax.random.split(state.rng_key)
        if not target.layout.having("axis"):  # The idle entry is no site, so it is drawn afresh.
            vector = vector.at[0].set(jax.random.normal(now))
        chain = SCHEMES[self._scheme].at(target, state.shared, vector)
        return state._replace(chain=chain, loglik=chain.draw.loglik, rng_key=later)

    def _adapted(self, target: Target, state: KernelState) -> KernelState:
        """A new transport and start, if they are due. Under `vmap`, a `cond` would always run."""

        def adapt(state: KernelState) -> KernelState:
            now, later = jax.random.split(state.rng_key)
            is_first = state.to_adapt[0] == 0
            start = jnp.where(is_first, target.layout.start(), target.unconstrained(state.z))
            shared, chain = self._begin(target, start, now)
            to_adapt = jnp.where(state.to_adapt == 0, -1, state.to_adapt)
            return state._replace(shared=shared, chain=chain, rng_key=later, to_adapt=to_adapt)

        return jax.lax.while_loop(lambda state: jnp.any(state.to_adapt == 0), adapt, state)

    def sample(self, state: KernelState, model_args: _Args, model_kwargs: _Kwargs) -> KernelState:
        """One whole iteration for each axis."""
        target = self._target(model_args, model_kwargs)

        def one(state: KernelState) -> KernelState:
            if self._is_block and self._scheme == "guided":
                state = self._adapted(target, state)
            return self._advance(target, state.shared, state.chain, state.rng_key, state.to_adapt)

        return jax.vmap(one)(state) if _is_batch(state.rng_key) else one(state)

    def _advance(
        self, target: Target, shared: Tree, chain: Tree, key: PRNGKeyArray, to_adapt: Array
    ) -> KernelState:
        now, later = jax.random.split(key)
        scheme = SCHEMES[self._scheme]

        def iterate(chain: Tree, seed: Array) -> tuple[Tree, elliptical.StepInfo]:
            randoms = scheme.randoms(seed, target.layout.size)
            return elliptical.until_done(chain, lambda at: scheme.step(randoms, target, shared, at))

        # An ellipse through several curves' layers is shorter in each, so it takes as many.
        seeds = jax.random.bits(now, (target.layout.axes,), "uint64")
        chain, info = jax.lax.scan(iterate, chain, seeds)
        sites, loglik = chain.draw
        calls, capped = info.calls.sum(dtype=jnp.int32), info.capped.any()
        return KernelState(
            sites, loglik, calls, capped, shared, chain, later, jnp.maximum(to_adapt - 1, -1)
        )


def _is_batch(key: Array) -> bool:
    """`chain_method="vectorized"` hands over a key for each chain, and leaves the vmap to us."""
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    axes_of_one_key = 0 if is_typed else 1
    return key.ndim > axes_of_one_key
