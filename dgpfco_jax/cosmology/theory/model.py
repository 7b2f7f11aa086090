"""The arithmetic of the theory layer. Spectra here are log10 P in Mpc³, and x is log10 k in 1/Mpc.

    linear P_cb = A_s · tilt(k) · transfer(k, z)
    linear P_ν  = linear P_cb · neutrinos(k, z)²
    P_cb        = linear P_cb · boost(k, z)
    √P_total    = f_cb·√P_cb + f_ν·√(linear P_ν)

The last line holds in linear theory too. The boost is defined so that it gives HMcode's P_total.
sigma_8 is integrated from the linear P_total, which is the map between it and A_s.

The tables are emulated from quantities in which a spectrum is simple: see `transfer_inputs`. Those
need only be roughly what they are called, since the emulator learns the rest. Saved emulators
depend on them, so changing one needs a new format version. `benchmarks/theory.py` checks them.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Arrays, Attrs, Numeric
from dgpfco_jax.cosmology.interpolation import Grid
from dgpfco_jax.cosmology.parameters import N_EFF, PIVOT, Cosmology, is_amplitude, is_sigma_8
from dgpfco_jax.cosmology.ranges import MIRA_TITAN, Space
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.emulator._jax import Part, once_in_numpy
from dgpfco_jax.emulator.pca_gp import PcaGp

# The k and z on which theory is tabulated.
K_RANGE = (1e-4, 100.0)
# Where a run of CAMB stops, if it is not one of the few that reach the end of the grid.
SHALLOW_K = 12.0
MAX_REDSHIFT = 10.0
_REDSHIFT_COUNT = 16
# Nodes are even in log k, and more are added across the baryon wiggles: up to one in this step of
# k, about fourteen to a wiggle, thinning out beyond this k as the wiggles die away.
_NODES_A_DECADE, _WIGGLE_STEP, _WIGGLE_REACH = 14, 0.003, 0.4


def _log_wavenumbers() -> np.ndarray:
    fine = np.linspace(np.log10(K_RANGE[0]), np.log10(K_RANGE[1]), 20_000)
    across_wiggles = _WIGGLE_REACH / _WIGGLE_STEP * np.tanh(10.0**fine / _WIGGLE_REACH)
    count = _NODES_A_DECADE * fine + across_wiggles
    return np.interp(np.linspace(count[0], count[-1], round(np.ptp(count))), count, fine)


# log10 k in 1/Mpc, and the redshifts, which are even in ln(1 + z).
X = _log_wavenumbers()
REDSHIFTS = np.geomspace(1.0, 1.0 + MAX_REDSHIFT, _REDSHIFT_COUNT) - 1.0


# Growth is integrated over these ln a, from about recombination to today, and kept at these z.
_LOG_A = -7.0 * np.linspace(1.0, 0.0, 17) ** 2
_GROWTH_REDSHIFTS = np.array([0.0, 1.0, 3.0, 10.0])
# The nodes at which the matter share is an input.
_EPOCHS = np.array([2, 9, 16])
# The sound horizon is summed over these scale factors, up to the drag epoch at z = 1060.
_BEFORE_DRAG = (np.arange(6) + 0.5) / 6 / 1060
# Ωh² of the photons, and the share of that which each species of relativistic neutrinos adds.
_OMEGA_PHOTONS, _PER_SPECIES = 2.47e-5, 0.2271
# Below about this omega_nu, the neutrinos' mass ceases to matter.
_LIGHT_NEUTRINOS = 1e-3
# Keeps the fourth root finite, and differentiable, at invalid points.
_LEAST_EARLY = 1e-6

_LOG_PIVOT = float(np.log10(PIVOT))

# What `transfer_inputs` gives, in order.
TRANSFER_INPUTS = (
    *("log omega_m", "omega_b", "baryon share", "log equality", "f_nu", "log omega_nu", "N_eff"),
    *("h", "w_0", "early", "Omega_k"),
    *["log matter share"] * len(_EPOCHS),
    *["log growth"] * len(_GROWTH_REDSHIFTS),
    "log horizon",
)


def _integration_weights() -> Float[np.ndarray, "node redshift"]:
    """The matrix from values at the nodes to their trapezoid integral up to each redshift."""
    steps = np.diff(_LOG_A)[:, None]
    nodes = np.eye(_LOG_A.size)
    integrals = np.vstack([0 * nodes[0], np.cumsum(0.5 * steps * (nodes[1:] + nodes[:-1]), axis=0)])
    return np.array([np.interp(-np.log1p(_GROWTH_REDSHIFTS), _LOG_A, row) for row in integrals.T])


_INTEGRATE = _integration_weights()


def _log_horizon(c: Cosmology, radiation: Numeric, xp: ArrayModule) -> Numeric:
    """The sound horizon, unscaled, which places the wiggles. Early dark energy shrinks it."""
    a = _BEFORE_DRAG
    matter = c.omega_m * (1.0 + c.dark_over_matter(np.log(a), xp)) - c.omega_nu
    baryon_load = 0.75 * c.omega_b / _OMEGA_PHOTONS * a
    steps = 1.0 / xp.sqrt((1.0 + baryon_load) * (matter * a + radiation))
    return xp.log(steps.sum(axis=-1, keepdims=True))


def log_matter_share(c: Cosmology, log_a: Numeric, xp: ArrayModule) -> Numeric:
    """ln Ω_m at ln a."""
    curvature = c.Omega_k * c.h**2 / c.omega_m * xp.exp(log_a)
    return -xp.log(1.0 + curvature + c.dark_over_matter(log_a, xp))


def transfer_inputs(c: Cosmology, xp: ArrayModule) -> Float[Numeric, "... input"]:
    """The inputs of the transfer functions' emulators. The fields of `c` are all (..., 1)."""
    log_share = log_matter_share(c, _LOG_A, xp)
    # The log of the growth factor over a.
    log_growth = xp.expm1(c.growth_index * log_share) @ _INTEGRATE
    # Where w_0 + w_a nears zero, dark energy matters early and changes the spectrum steeply.
    early = xp.maximum(-c.w_0 - c.w_a, _LEAST_EARLY) ** 0.25
    cold, radiation = c.omega_m - c.omega_nu, _OMEGA_PHOTONS * (1.0 + _PER_SPECIES * c.N_eff)
    densities = [xp.log(c.omega_m), c.omega_b, c.omega_b / cold, xp.log(cold / radiation)]
    neutrinos = [c.f_nu, xp.log(c.omega_nu + _LIGHT_NEUTRINOS), c.N_eff]
    expansion = [c.h, c.w_0, early, c.Omega_k, log_share[..., _EPOCHS], log_growth]
    return xp.concatenate([*densities, *neutrinos, *expansion, _log_horizon(c, radiation, xp)], -1)


def log_tilt(c: Cosmology, x: Numeric) -> Numeric:
    """log10 of the primordial spectrum over A_s, at x = log10 k."""
    from_pivot = x - _LOG_PIVOT
    return from_pivot * (c.n_s - 1.0 + 0.5 * LN10 * c.alpha_s * from_pivot)


# The variance today at these radii, in Mpc, sets the nonlinear rise. Its level, slope and bend vary
# far more independently than its three values do.
_RADII = np.array([0.3, 1.5, 7.5])
_LEVEL_SLOPE_BEND = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, -1.0], [1.0, -2.0, 1.0]]).T
_SPHERE_RADIUS = 8.0  # In Mpc/h.
# The refined weights hold in Mira-Titan's ranges of these, and give way over this share of each.
# That is as far as they stay about as accurate as the others, since a quick handover would show in
# the second derivatives. Format version 3 has one share for all.
_HANDOVER = {"omega_m": 0.3, "omega_b": 2.0, "omega_nu": 0.3, "h": 0.2, "w_0": 0.4, "w_a": 0.5}
_REFINED_NAMES, _SHARES, _QUICK_HANDOVER = tuple(_HANDOVER), np.array([*_HANDOVER.values()]), 0.1
# They have one N_eff, to within this.
_SAME_N_EFF = 0.01
_LOW, _HIGH = np.array([MIRA_TITAN.bounds[name] for name in _REFINED_NAMES]).T
# What `Solved.inputs` holds, in order.
SOLVED_INPUTS = (*TRANSFER_INPUTS, "n_s", "alpha_s", "level", "slope", "bend")


class Solved(NamedTuple):
    """The part of theory that does not depend on k and z, for cosmologies of shape (..., 1).

    Attributes:
        transfer, neutrinos: the weights of those tables' components.
        refined: the fewer weights that give those of `transfer`, if all lie in Mira-Titan's box.
        inputs: of the boost's Gaussian process, and of those that emulate simulations.
        boost: the weights of the boost's components, once `Theory.solve` has added them. A
            network finds its weights anew at each z, and has none here.
    """

    cosmology: Cosmology
    log_A_s: Numeric
    sigma_8: Numeric
    transfer: Float[Numeric, "... component"]
    neutrinos: Float[Numeric, "... component"]
    inputs: Float[Numeric, "... input"]
    refined: Numeric | None = None
    boost: Numeric | None = None

    def with_other_amplitude(self) -> Cosmology:
        """The cosmology by sigma_8 if it was given by A_s, and the reverse."""
        by_sigma_8 = not self.cosmology.by_sigma_8
        amplitude = self.sigma_8 if by_sigma_8 else 10.0**self.log_A_s
        return dataclasses.replace(self.cosmology, amplitude=amplitude, by_sigma_8=by_sigma_8)

    def value(self, name: str, xp: ArrayModule) -> Numeric:
        """Any parameter by its standard name, an amplitude of either sort included."""
        if name == "sigma_8" and not self.cosmology.by_sigma_8:
            return self.sigma_8
        is_other = is_amplitude(name) and is_sigma_8(name) != self.cosmology.by_sigma_8
        return (self.with_other_amplitude() if is_other else self.cosmology).value(name, xp)


class LinearTheory(Part):
    """The linear spectra.

    Attributes:
        refined: gives the weights of `transfer` more accurately, in Mira-Titan's region.
        version: the format version whose arithmetic it has. A saved emulator keeps its own.
    """

    grid: Grid
    transfer: PcaGp
    neutrinos: PcaGp
    refined: PcaGp | None = None
    version: int = eqx.field(static=True, default=4)

    def transfer_weights(
        self, c: Cosmology, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch component"]:
        """The transfer function's weights: from `refined` in Mira-Titan's box, blended outside."""
        if self.refined is None:
            return self.transfer.weights(inputs, xp)
        fine = self.refined.mean(inputs, xp)
        params = xp.concatenate([c.value(name, xp) for name in _REFINED_NAMES], axis=-1)
        beyond = xp.maximum(xp.maximum(_LOW - params, params - _HIGH), 0.0) / (_HIGH - _LOW)
        apart = (beyond / _SHARES) ** 3 if self.version > 3 else (beyond / _QUICK_HANDOVER) ** 2
        share = xp.exp(-xp.sum(apart, axis=-1, keepdims=True))
        share = share * (xp.abs(c.N_eff - N_EFF) < _SAME_N_EFF)
        coarse = self.transfer.weights(inputs, xp)
        return coarse + share * (fine - coarse)

    @once_in_numpy
    def refined_table(self, xp: ArrayModule) -> tuple[Numeric, Numeric] | None:
        """The transfer function's centre and basis for the fewer weights of `refined`."""
        transfer, refined = self.transfer, self.refined
        if refined is None or len(refined.basis) >= len(transfer.basis):
            return None
        return transfer.centre + refined.centre @ transfer.basis, refined.basis @ transfer.basis

    def _today(self, tables: PcaGp, weights: Numeric) -> Float[Numeric, "... point"]:
        points = self.grid.x.size
        return tables.centre[:points] + weights @ tables.basis[:, :points]

    @once_in_numpy
    def _quadrature(self, xp: ArrayModule) -> tuple[Numeric, Numeric, Numeric]:
        """k at the inner nodes, the weights that sum P there to a variance, and Gaussian windows.

        The sum is by the trapezoid rule, whose terms are nil at both ends of the grid.
        """
        x = self.grid.x
        k = xp.exp(LN10 * x[2:-2])
        # The nodes' spacing in ln k, by a five-point difference.
        spacing = LN10 * (8.0 * (x[3:-1] - x[1:-3]) - (x[4:] - x[:-4])) / 12.0
        return k, k**3 * spacing / (2.0 * np.pi**2), xp.exp(-((k[:, None] * _RADII) ** 2))

    def _variances(
        self, c: Cosmology, log_cb: Numeric, ratio: Numeric, xp: ArrayModule
    ) -> tuple[Numeric, Numeric]:
        """sigma_8², and the variances of the cold matter in Gaussian windows of the `_RADII`."""
        k, weights, gaussians = self._quadrature(xp)
        cold = xp.exp(LN10 * log_cb[..., 2:-2]) * weights
        angle = k * _SPHERE_RADIUS / c.h
        sphere = 3.0 * (xp.sin(angle) - angle * xp.cos(angle)) / (angle * angle**2)
        total = cold * (1.0 + c.f_nu * (ratio[..., 2:-2] - 1.0)) ** 2
        return (total * sphere**2).sum(axis=-1, keepdims=True), cold @ gaussians

    def solve(self, c: Cosmology, xp: ArrayModule, is_refined: bool = False) -> Solved:
        """Compute everything of linear theory that does not depend on k and z.

        `is_refined` says that all lie in Mira-Titan's box, which a trace cannot find out.
        """
        shape, refined = transfer_inputs(c, xp), None
        if is_refined and self.refined:
            refined = self.refined.weights(shape, xp)
            transfer = self.refined.centre + refined @ self.refined.basis
        else:
            transfer = self.transfer_weights(c, shape, xp)
        neutrinos = self.neutrinos.weights(shape, xp)
        # For A_s = 1.
        log_cb = self._today(self.transfer, transfer) + log_tilt(c, self.grid.x)
        in_sphere, smoothed = self._variances(c, log_cb, self._today(self.neutrinos, neutrinos), xp)
        primordial = c.amplitude**2 / in_sphere if c.by_sigma_8 else c.amplitude
        nonlinearity = xp.log(primordial * smoothed) @ _LEVEL_SLOPE_BEND
        inputs = xp.concatenate([shape, c.n_s, c.alpha_s, nonlinearity], axis=-1)
        sigma_8 = xp.sqrt(primordial * in_sphere)
        return Solved(c, xp.log10(primordial), sigma_8, transfer, neutrinos, inputs, refined)


_PLAIN_FIELDS = ("middle", "factor", "centre", "basis")


def _activation(value: Numeric, xp: ArrayModule) -> Numeric:
    """A smooth ramp like the SiLU. Its square root is far quicker than an exponential."""
    square = value * value
    return value + square / xp.sqrt(1.0 + square)


class Network(Part):
    """A small multilayer perceptron for a curve in k, which serves a wide region.

    A Gaussian process costs a kernel value for each training curve, and a wide region needs some
    hundred thousand curves. The last hidden layer gives the weights of a basis, as a `PcaGp` does.

    Attributes:
        middle, factor: scale the range of the training inputs to [−½, ½]. An input whose factor is
            zero is ignored.
        matrices, biases: of the hidden layers.
        centre, basis: the curve is centre + weights @ basis.
    """

    middle: Float[Numeric, " input"]
    factor: Float[Numeric, " input"]
    matrices: tuple[Numeric, ...]
    biases: tuple[Numeric, ...]
    centre: Float[Numeric, " point"]
    basis: Float[Numeric, "component point"]

    def weights(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch component"]:
        """The last hidden layer."""
        layer = ((inputs - self.middle) * self.factor).reshape(-1, self.middle.size)
        for matrix, bias in zip(self.matrices, self.biases, strict=True):
            layer = _activation(layer @ matrix + bias, xp)
        return layer.reshape(*inputs.shape[:-1], len(self.basis))

    def mean(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch point"]:
        """The curve."""
        return self.centre + self.weights(inputs, xp) @ self.basis

    def excess(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch 1"]:
        """How far the furthest input lies beyond its training range, as a share of that range."""
        unit = xp.abs((inputs - self.middle) * self.factor)
        return xp.maximum(xp.max(unit, axis=-1, keepdims=True) - 0.5, 0.0)

    def arrays(self, prefix: str) -> Arrays:
        """Its arrays by name, as they are saved."""
        named = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        for i, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            named |= {f"matrix{i}": matrix, f"bias{i}": bias}
        return {prefix + name: np.asarray(array) for name, array in named.items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> "Network":
        """The inverse of `arrays`."""
        layers = range(sum(name.startswith(f"{prefix}matrix") for name in arrays))
        return cls(
            matrices=tuple(arrays[f"{prefix}matrix{i}"] for i in layers),
            biases=tuple(arrays[f"{prefix}bias{i}"] for i in layers),
            **{name: arrays[prefix + name] for name in _PLAIN_FIELDS},
        )


class Networks(Part):
    """The networks of a wide theory, apart from its boost. Each takes the inputs of `Epochs`.

    Attributes:
        linear_error, boost_error: ln of the sd of those tables, which varies much over the region.
        feedback, feedback_error: log10 of HMcode's spectrum with baryons over that without, and ln
            of its sd. They take log_T_AGN too.
    """

    linear_error: Network
    boost_error: Network
    feedback: Network
    feedback_error: Network


_NETWORKS = tuple(field.name for field in dataclasses.fields(Networks))


class Theory(Part):
    """Linear theory and HMcode over one region. A `PcaGp`'s `rest` holds its RMS error.

    Attributes:
        boost: a Gaussian process; or a network, in a theory that has the other `networks` too.
        space: the region.
        fixed: the values of the quantities that it does not vary.
        has_share_sd: whether its errors include `TheoryValues.share_sd`. Files of format version 2
            keep the sds that they were saved with, which lack it.
    """

    linear: LinearTheory
    boost: PcaGp | Network
    space: Space = eqx.field(static=True)
    fixed: tuple[tuple[str, float], ...] = eqx.field(static=True)
    has_share_sd: bool = eqx.field(static=True, default=True)
    networks: Networks | None = None

    @property
    def grid(self) -> Grid:
        """The k and z of its tables."""
        return self.linear.grid

    def solve(self, c: Cosmology, xp: ArrayModule, is_refined: bool = False) -> Solved:
        """Compute everything of linear theory and HMcode that does not depend on k and z."""
        solved = self.linear.solve(c, xp, is_refined)
        if isinstance(self.boost, Network):
            return solved._replace(boost=xp.zeros(0))
        return solved._replace(boost=self.boost.weights(solved.inputs, xp))

    def saved(self) -> tuple[Attrs, Arrays]:
        """The theory as a description for JSON, and named arrays."""
        arrays = {name: np.asarray(getattr(self.grid, name)) for name in ("x", "log_z", "slopes")}
        tables: dict[str, PcaGp | Network] = {
            "transfer": self.linear.transfer,
            "neutrinos": self.linear.neutrinos,
            "boost": self.boost,
        }
        kernels = [table.kernel for table in tables.values() if isinstance(table, PcaGp)]
        if self.linear.refined is not None:
            tables["refined"] = self.linear.refined
        if self.networks is not None:
            tables |= {f"network_{name}": getattr(self.networks, name) for name in _NETWORKS}
        for name, table in tables.items():
            arrays |= table.arrays(f"{name}_")
        meta = {"space": self.space._asdict(), "fixed": self.fixed, "kernels": kernels}
        return meta | {"has_share_sd": self.has_share_sd, "version": self.linear.version}, arrays

    @classmethod
    def restored(cls, meta: Attrs, arrays: Mapping[str, np.ndarray]) -> "Theory":
        """The inverse of `saved`."""
        kernels = meta["kernels"]
        transfer = PcaGp.restored(arrays, kernels[0], "transfer_")
        neutrinos = PcaGp.restored(arrays, kernels[1], "neutrinos_")
        has_refined = "refined_dual" in arrays
        refined = PcaGp.restored(arrays, kernels[0], "refined_") if has_refined else None
        boost: PcaGp | Network
        if "boost_dual" in arrays:
            boost, networks = PcaGp.restored(arrays, kernels[2], "boost_"), None
        else:
            boost = Network.restored(arrays, "boost_")
            networks = Networks(*(Network.restored(arrays, f"network_{n}_") for n in _NETWORKS))
        grid = Grid(arrays["x"], arrays["log_z"], arrays["slopes"])
        fixed = tuple((name, value) for name, value in meta["fixed"])
        linear = LinearTheory(grid, transfer, neutrinos, refined, meta.get("version", 3))
        space = Space.restored(meta["space"])
        return cls(linear, boost, space, fixed, meta.get("has_share_sd", False), networks)


def total_over_cb(
    f_nu: Numeric, ratio: Numeric, log_boost: Numeric | float, xp: ArrayModule
) -> Numeric:
    """√(P_total / P_cb), where P_cb is the linear one times a boost."""
    return 1.0 - f_nu + f_nu * ratio * xp.exp(-0.5 * LN10 * log_boost)


def cold_boost(
    f_nu: Numeric, ratio: Numeric, total_over_linear_cb: Numeric, xp: ArrayModule
) -> Numeric:
    """Invert `total_over_cb`: the log10 boost of P_cb, from log10(P_total / linear P_cb)."""
    root = 10.0 ** (0.5 * total_over_linear_cb)
    # A run that has lost nearly all its power may fall below the neutrinos' own.
    cold = xp.maximum(root - f_nu * ratio, 0.5 * root) / (1.0 - f_nu)
    return 2.0 * xp.log10(cold)
