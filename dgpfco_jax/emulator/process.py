"""The Gaussian process of one component's weight, and its training with Optax.

For inputs u and u′, each scaled to [−½, ½], the weights of two runs have the covariance

    amplitude · c(Σⱼ rateⱼ · dⱼ) + trend · u·u′ + OFFSET + [same run] · (nugget + noise · vᵢ)

where vᵢ is the variance that the user gave for run i. By default dⱼ = (uⱼ − u′ⱼ)² and c is Matérn
5/2. In the paper's emulator dⱼ = |uⱼ − u′ⱼ|^1.95 and c = exp(−·). The `smooth` kernel, or squared
exponential, has the default dⱼ and c = exp(−·). The inputs may first be `warped`.

Several components may share one process. Their weights then count by their size in the curves.

`benchmarks/mira_titan.py` checks the constants here, through the six-fold error and coverage.
"""

from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.devices import on_host
from dgpfco_jax._base.types import ArrayModule, Numeric, Tree
from dgpfco_jax.gp import kalman

Kernel: TypeAlias = Literal["matern", "paper", "smooth"]

# The prior variance of the constant term. Weights have unit variance.
OFFSET = 10.0
_PAPER_EXPONENT = 1.95
_JITTER = 1e-10
# Added under roots and powers, whose derivatives would be infinite at zero.
_UNDER_POWER, _UNDER_ROOT = 1e-300, 1e-30

# Adam takes few, long steps: its rate falls along a cosine to a twentieth of the first, and its
# short memory lets it turn quickly.
_STEPS, _FIRST_RATE, _LAST_RATE_SHARE = 70, 0.45, 0.05
_MOMENTUM, _SQUARES_MOMENTUM = 0.7, 0.9
# The largest sd with which a random start is scattered about the prior's mean.
_START_SD = 1.5

# Beyond this many, inputs are mostly redundant, as theory's are, so each starts at a lower rate.
MANY_INPUTS, _RATE_OF_MANY = 14, -3.5
# The mean and sd of each log hyperparameter. They are weak, and matter only with few runs.
_MATERN = {
    "rates": (-1.5, 2.5),
    "amplitude": (1.0, 3.0),
    "trend": (-1.0, 3.0),
    "nugget": (-7.0, 5.0),
    "noise": (0.0, 2.0),
}
# The prior of a term that is left out.
_ABSENT = -100.0, 0.0
_PRIORS = {
    "matern": _MATERN,
    "smooth": _MATERN | {"amplitude": (0.0, 3.0), "nugget": (-12.0, 5.0), "noise": _ABSENT},
    # Maximum likelihood, with a fixed small nugget.
    "paper": {
        "rates": (-1.0, 30.0),
        "amplitude": (0.0, 30.0),
        "trend": _ABSENT,
        "nugget": (-14.0, 0.0),
        "noise": _ABSENT,
    },
}
# With few high-fidelity runs, the prior expects their discrepancy to be mostly scatter.
_SCEPTICAL = {"amplitude": (-1.0, 2.0), "trend": (-3.0, 2.5), "nugget": (-1.0, 2.5)}
# The mean and sd of the log rate of an input that is swept. benchmarks/ensembles.py checks them.
_SWEPT_RATE = -1.0, 0.5
# The prior sd of each input's curvature. benchmarks/ensembles.py checks it.
_CURVATURE_SD = 1.0
# Added to a curvature, since the warp's formula is 0/0 at zero.
_NEARLY_STRAIGHT = 1e-6
# Problems are padded to multiples of these sizes, so that few programs are compiled.
_RUNS_MULTIPLE, _INPUTS_MULTIPLE, _COMPONENTS_MULTIPLE = 16, 4, 32


def warped(
    unit: Float[Numeric, "*batch input"],
    curvature: Float[Numeric, " input"] | None,
    xp: ArrayModule,
) -> Float[Numeric, "*batch input"]:
    """Each input on a shifted logarithmic scale, which maps [−½, ½] to itself.

    The slope at −½ is exp(curvature) times that at ½. Beyond those ends the warp is straight.
    """
    if curvature is None:
        return unit
    curvature = curvature + _NEARLY_STRAIGHT
    inside, bend = xp.clip(unit, -0.5, 0.5), 2.0 * xp.tanh(curvature / 2)
    beyond = (unit - inside) * bend / (1.0 + bend * inside)
    return (xp.log1p(bend * inside) + xp.log(xp.cosh(curvature / 2)) + beyond) / curvature


def jitter(amplitude: Numeric) -> Numeric:
    """The variance added to the diagonal, so that two runs at one point can be factorised."""
    return _JITTER * (1.0 + amplitude)


def separation(
    a: Float[Numeric, "*#pair input"], b: Float[Numeric, "... input"], kernel: Kernel
) -> Float[Numeric, "... input"]:
    """The dⱼ above: each input's share of the distance, before its rate is applied."""
    squares = (a - b) ** 2
    return (squares + _UNDER_POWER) ** (_PAPER_EXPONENT / 2) if kernel == "paper" else squares


def _root(distance: Numeric, xp: ArrayModule) -> Any:
    return xp.sqrt(5.0 * distance + _UNDER_ROOT)


# Through the root, a second derivative at a training run would be a difference of huge terms. So
# the Matérn kernel's first two derivatives in the squared distance are given in closed form.
@jax.custom_jvp
def _matern(distance: Array) -> Array:
    return kalman.correlation(_root(distance, jnp), jnp)


@jax.custom_jvp
def _matern_slope(distance: Array) -> Array:
    return -5.0 / 6.0 * (1.0 + _root(distance, jnp)) * jnp.exp(-_root(distance, jnp))


_matern.defjvps(lambda step, _, distance: step * _matern_slope(distance))
_matern_slope.defjvps(lambda step, _, distance: step * 25.0 / 12.0 * jnp.exp(-_root(distance, jnp)))


def correlation(
    distance: Float[Numeric, "*shape"], kernel: Kernel, xp: ArrayModule
) -> Float[Numeric, "*shape"]:
    """The c above, of rate-weighted separations."""
    if kernel != "matern":
        return xp.exp(-distance)
    return kalman.correlation(_root(distance, np), np) if xp is np else _matern(distance)


def correlation_less_one(
    distance: Float[Numeric, "*shape"], kernel: Kernel, xp: ArrayModule
) -> Float[Numeric, "*shape"]:
    """c − 1. The smooth kernel's correlations are near one, and so keep more digits this way."""
    return xp.expm1(-distance) if kernel == "smooth" else correlation(distance, kernel, xp) - 1.0


class WeightProcess(NamedTuple):
    """Log hyperparameters: a rate for each input, and the variances of the parts of a weight.

    `noise` multiplies the variances that the user gave, since errors that are correlated along a
    curve add up in a weight by more than their pointwise sizes say. `curvature` is that of any
    warp, and is no logarithm.
    """

    rates: Float[Numeric, " input"]
    amplitude: Float[Numeric, ""]
    trend: Float[Numeric, ""]
    nugget: Float[Numeric, ""]
    noise: Float[Numeric, ""]
    curvature: Float[Numeric, " input"] | None = None

    def covariance(
        self,
        design: Float[Numeric, "run input"],
        apart: Float[Numeric, "run run input"],
        noise: Float[Numeric, " run"],
        kernel: Kernel,
        xp: ArrayModule,
    ) -> Float[Numeric, "run run"]:
        """The covariance of the training weights. `apart` is the unwarped design's `separation`."""
        if self.curvature is not None:
            design = warped(design, self.curvature, xp)
            apart = separation(design[:, None], design, kernel)
        amplitude = xp.exp(self.amplitude)
        smooth = amplitude * correlation(apart @ xp.exp(self.rates), kernel, xp)
        own = xp.exp(self.nugget) + xp.exp(self.noise) * noise + jitter(amplitude)
        return smooth + xp.exp(self.trend) * design @ design.T + OFFSET + own * xp.eye(len(design))


class ProcessPrior(NamedTuple):
    """Normal priors on the log hyperparameters. An sd of zero fixes one at its mean."""

    mean: WeightProcess
    sd: WeightProcess

    @classmethod
    def of(cls, kernel: Kernel, inputs: int, sceptical: bool = False) -> "ProcessPrior":
        """The priors that go with a kernel."""
        chosen = _PRIORS[kernel] | (_SCEPTICAL if sceptical and kernel == "matern" else {})
        means, sds = {}, {}
        for name, (mean, sd) in chosen.items():
            shape = (inputs,) if name == "rates" else ()
            means[name], sds[name] = np.full(shape, mean), np.full(shape, sd)
        if kernel == "matern" and inputs > MANY_INPUTS:
            means["rates"] = np.full(inputs, _RATE_OF_MANY)
        return cls(WeightProcess(**means), WeightProcess(**sds))

    def with_warp(self) -> "ProcessPrior":
        """This prior, with one on the curvature of each input's warp added."""
        straight = np.zeros(self.mean.rates.shape)
        sd = self.sd._replace(curvature=straight + _CURVATURE_SD)
        return ProcessPrior(self.mean._replace(curvature=straight), sd)

    def with_sweeps(self, swept: Bool[np.ndarray, " input"]) -> "ProcessPrior":
        """This prior, for a design that varies some inputs one at a time.

        A trend or a low rate would fit straight sweeps, and claim that the inputs do not interact.
        """
        mean, sd = (
            part._replace(rates=np.where(swept, rate, part.rates), trend=np.full((), trend))
            for part, rate, trend in zip(self, _SWEPT_RATE, _ABSENT, strict=True)
        )
        return ProcessPrior(mean, sd)

    def starts(self, count: int, random: np.random.Generator) -> list[WeightProcess]:
        """The prior's mean, and random points about it."""

        def scatter(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
            return np.asarray(mean + np.minimum(sd, _START_SD) * random.standard_normal(mean.shape))

        return [self.mean, *(jax.tree.map(scatter, self.mean, self.sd) for _ in range(count - 1))]

    def penalty(self, process: WeightProcess) -> Float[Array, ""]:
        """Minus the log density, up to a constant."""

        def squares(value: Array, mean: Array, sd: Array) -> Array:
            return jnp.sum(((value - mean) / jnp.where(sd > 0, sd, 1.0)) ** 2)

        terms = jax.tree.map(squares, process, self.mean, self.sd)
        return 0.5 * jnp.sum(jnp.array(jax.tree.leaves(terms)))


def _padded(values: np.ndarray, *multiples: int) -> np.ndarray:
    """Pad each axis with zeros, up to a multiple of the size that is given for it."""
    return np.pad(
        values, [(0, -size % by) for size, by in zip(values.shape, multiples, strict=False)]
    )


@on_host
def train(
    kernel: Kernel,
    start: WeightProcess,
    prior: ProcessPrior,
    design: Float[np.ndarray, "run input"],
    weights: Float[np.ndarray, " run *component"],
    noise: Float[np.ndarray, " run"],
) -> tuple[float, WeightProcess]:
    """Adam on the marginal likelihood from one start. Returns the least loss met, and where."""
    start, prior = jax.tree.map(
        lambda leaf: _padded(leaf, _INPUTS_MULTIPLE) if leaf.ndim else leaf, (start, prior)
    )
    data = (
        _padded(design, _RUNS_MULTIPLE, _INPUTS_MULTIPLE),
        _padded(weights, _RUNS_MULTIPLE, _COMPONENTS_MULTIPLE),
        _padded(noise, _RUNS_MULTIPLE),
        _padded(np.ones(len(design), bool), _RUNS_MULTIPLE),
    )
    loss, best = jax.device_get(_descend(kernel, start, prior, *data))
    inputs = design.shape[1]
    return float(loss), jax.tree.map(lambda leaf: leaf[:inputs] if leaf.ndim else leaf, best)


@program(static=1)
def _descend(
    kernel: Kernel,
    start: WeightProcess,
    prior: ProcessPrior,
    design: Float[Array, "run input"],
    weights: Float[Array, " run *component"],
    noise: Float[Array, " run"],
    is_run: Bool[Array, " run"],
) -> tuple[Float[Array, ""], WeightProcess]:
    """`train`, on padded arrays."""
    import optax  # Slow to import, and needed only in training.

    apart = separation(design[:, None], design, kernel)
    rate = optax.cosine_decay_schedule(_FIRST_RATE, _STEPS, _LAST_RATE_SHARE)
    optimiser = optax.adam(rate, b1=_MOMENTUM, b2=_SQUARES_MOMENTUM)

    def loss(process: WeightProcess) -> Array:
        cov = process.covariance(design, apart, noise, kernel, jnp)
        cov = jnp.where(is_run[:, None] & is_run, cov, jnp.eye(len(design)))
        # The slope of ½·(log|C| + wᵀC⁻¹w) in C is ½·(C⁻¹ − C⁻¹wwᵀC⁻¹), which costs a third of
        # differentiating the factorisation. The term in (cov − fixed) is zero, but has that slope.
        fixed = jax.lax.stop_gradient(cov)
        root = jnp.linalg.cholesky(fixed, symmetrize_input=False)
        whiten = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(design)), lower=True)
        white = whiten @ weights
        dual = (whiten.T @ white).reshape(len(design), -1)
        slope = whiten.T @ whiten - dual @ dual.T
        value = jnp.sum(jnp.log(jnp.diagonal(root))) + 0.5 * jnp.sum(white**2)
        return value + 0.5 * jnp.sum(slope * (cov - fixed)) + prior.penalty(process)

    def step(carry: Tree, _: None) -> tuple[Tree, None]:
        process, state, least, best = carry
        value, gradient = jax.value_and_grad(loss)(process)
        best = jax.tree.map(lambda new, old: jnp.where(value < least, new, old), process, best)
        gradient = jax.tree.map(lambda g, sd: jnp.nan_to_num(g) * (sd > 0), gradient, prior.sd)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(process, updates), state, jnp.fmin(value, least), best), None

    first = start, optimiser.init(start), jnp.full((), jnp.inf, float), start
    (_, _, least, best), _ = jax.lax.scan(step, first, length=_STEPS)
    return least, best
