"""What surveys of galaxies measure: the sound horizon, and the growth of structure.

The sound horizon at a redshift z is an integral over the background,

    r(z) = ∫ c_s da / (a²·H), from a = 0 to 1 / (1 + z),    c_s² = c² / (3 + 9·ω_b·a / (4·ω_γ)).

Only the redshifts of the drag epoch and of last scattering need the history of recombination. They
are polynomials, fitted to CAMB's. `benchmarks/structure.py` fits them, and checks this module.

The growth rate is the one that redshift-space distortions measure (Planck 2015 XIII, eq. 33). It is
the covariance, in spheres of 8 Mpc/h, of all matter with the velocities of the cold matter:

    f·σ_8² = ⟨δ_total · dδ_cb / d ln a⟩.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.special import spherical_jn

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, row_error
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import expansion
from dgpfco_jax.cosmology.expansion import SPEED_OF_LIGHT, Universe, expansion_rate
from dgpfco_jax.cosmology.parameters import N_EFF, QUANTITIES, by_quantity, redshifts_for
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.ranges import Space, all_hold, each_value, require
from dgpfco_jax.emulator import parameters
from dgpfco_jax.emulator._jax import array_module, computed, in_chunks, nan_unless
from dgpfco_jax.emulator.parameters import Params

# Where the polynomials hold. Other parameters reach recombination only through the expansion rate.
RECOMBINATION = Space.box(
    {
        "omega_b": (0.009, expansion.MOST_BARYONS),
        "omega_cdm": (0.01, 1.0),
        "m_nu": (0.0, 1.0),
        "N_eff": (2.2, 4.5),
    }
)
# The rate is read at these scale factors. The polynomials are centred on these values of omega_b,
# of a²·H / 100 at the middle one, and of the logarithmic slope of that.
_RECOMBINING = 1.0 / np.array([1300.0, 1090.0, 900.0])
_USUAL_BARYONS, _USUAL_RATE, _USUAL_SLOPE = 0.0224, 0.0132, 0.38
# They also hold where dark energy is dense so early, up to this rate.
_MOST_RATE = 0.044
# For ln z_drag and ln z_star, the coefficients of the `recombination_terms`.
# fmt: off
_COEFFICIENTS = np.array([
    [6.9661406, 0.0241282, 0.0103780, 0.0017417, -0.0000829, 0.0472451, -0.0130910,
     -0.0031641, 0.0013780, 0.0050512, 0.0018439, -0.0018935, 0.0000947, 0.0010933,
     -0.0004763, 0.0060481, -0.0004546, -0.0002669, -0.0024910, 0.0003567, 0.0005110,
     -0.0004291, 0.0004418, 0.0002981, 0.0001047, -0.0002284, -0.0000300, 0.0000043,
     -0.0000256],
    [6.9939423, 0.0286138, 0.0128020, 0.0023449, -0.0001059, -0.0277307, -0.0242573,
     -0.0077441, 0.0006976, 0.0117977, 0.0073210, -0.0008870, -0.0022356, 0.0004218,
     -0.0001562, 0.0064374, -0.0011181, -0.0008753, 0.0005991, 0.0022070, -0.0012395,
     -0.0008064, 0.0005250, 0.0003702, 0.0001479, -0.0004016, -0.0002131, 0.0000855,
     -0.0000309],
])
# fmt: on
# The horizon is a Gauss–Legendre sum over √a.
_HORIZON_NODES, _HORIZON_WEIGHTS = legendre.leggauss(12)

# A cosmology, its conditions and its results take about so many numbers.
_VALUES_A_POINT = 40

# σ_8 is summed over these k, in h/Mpc.
_K, _RADIUS = np.geomspace(5e-4, 20.0, 200), 8.0
# The background's own rate is a difference over this step.
_NUDGE = 1e-4


class SoundHorizon(NamedTuple):
    """How far sound travelled before the baryons and the photons parted.

    Attributes:
        r_drag, r_star: the comoving sound horizon in Mpc, at the drag epoch and at last scattering.
        z_drag, z_star: the redshifts of those. They are where the optical depths of the baryons and
            of the photons are one, without reionisation.
        theta_star: the angle of r_star on the sky, in radians. CAMB's `thetastar` is 100 times it.
    """

    r_drag: Numeric
    r_star: Numeric
    z_drag: Numeric
    z_star: Numeric
    theta_star: Numeric


def recombination_terms(c: Universe, xp: ArrayModule) -> Float[Numeric, "... term"]:
    """The polynomials' terms. N_eff has a part of its own, since it sets the share of helium."""
    log_rate = xp.log(expansion_rate(c, _RECOMBINING, xp))
    baryons, rate = xp.log(c.omega_b / _USUAL_BARYONS), log_rate[..., 1:2] - math.log(_USUAL_RATE)
    span = math.log(_RECOMBINING[2] / _RECOMBINING[0])
    slope, extra = (log_rate[..., 2:] - log_rate[..., :1]) / span - _USUAL_SLOPE, c.N_eff - N_EFF

    def up_to(degree: int) -> list[Numeric]:
        return [baryons**i * rate**j for i in range(degree + 1) for j in range(degree + 1 - i)]

    rest = [one * other for one in (slope, extra) for other in (*up_to(2), one)]
    return xp.concatenate(up_to(4) + rest, axis=-1)


def _horizon(c: Universe, z: Numeric, xp: ArrayModule) -> Numeric:
    last = (1.0 + z) ** -0.5
    roots = 0.5 * last[..., None] * (_HORIZON_NODES + 1.0)
    speed = SPEED_OF_LIGHT / xp.sqrt(3.0 + 2.25 * c.omega_b / expansion.OMEGA_PHOTONS * roots**2)
    return last / 100.0 * ((speed * roots / expansion_rate(c, roots**2, xp)) @ _HORIZON_WEIGHTS)


def _sound_horizon_of(c: Universe, xp: ArrayModule) -> tuple[Numeric, ...]:
    """The fields of a `SoundHorizon`, and the rate at recombination."""

    def of_some(c: Universe) -> tuple[Numeric, ...]:
        redshifts = xp.exp(recombination_terms(c, xp) @ _COEFFICIENTS.T)
        z_drag, z_star = redshifts[..., 0], redshifts[..., 1]
        r_drag, r_star = _horizon(c, z_drag, xp), _horizon(c, z_star, xp)
        distance = expansion.transverse_distance(c, expansion.comoving_distance(c, z_star, xp), xp)
        rate = expansion_rate(c, _RECOMBINING[1:2], xp)
        return r_drag, r_star, z_drag, z_star, r_star / distance, rate

    return in_chunks(of_some, xp, c)


def sound_horizon(params: Params) -> SoundHorizon:
    """The sound horizon of BAO and of the CMB, as CAMB has it with helium from nucleosynthesis.

    It works under jit, vmap and grad. NumPy inputs give NumPy arrays. The ranges are omega_b
    0.009–0.058, omega_cdm 0.01–1, m_nu up to 1 eV, N_eff 2.2–4.5, and w_0 + w_a ≤ 0.

    Args:
        params: as `background` takes them, with the baryons' density. To match CAMB's defaults,
            give m_nu = 0.06, num_massive_neutrinos = 1 and N_eff = 3.044.

    Returns:
        A named tuple: `r_drag` and `r_star` in Mpc, `z_drag`, `z_star`, and `theta_star` in
        radians. Each has the shape of the batch of parameters.

    Raises:
        InputError: if a parameter is unknown, missing or out of range. A traced value cannot
            raise, and gives NaN.

    Example:
        >>> from dgpfco_jax import cosmology
        >>> planck = dict(H0=67.36, omega_b=0.02237, omega_cdm=0.12, m_nu=0.06)
        >>> float(cosmology.sound_horizon(planck).r_drag.round(1))
        147.1
    """
    values = expansion.named_values(params)
    if "baryons" not in by_quantity(values):
        raise InputError(f"missing parameters: {' or '.join(QUANTITIES['baryons'])}")
    count = math.prod(parameters.batch_shape(list(values.values())))
    checks.at_most(count * _VALUES_A_POINT, checks.MAX_VALUES, "values")
    xp = array_module(values)
    with np.errstate(all="ignore"):
        c = expansion.completed(values, xp)
    *found, rate = computed(_sound_horizon_of, c)
    ranged = xp.concatenate([c.value(name, xp) for name in RECOMBINATION.names], axis=-1)
    too_dense = " leaves dark energy too dense at recombination"
    conditions = [
        *expansion.is_possible(c),
        *(one.qualified("of the sound horizon") for one in RECOMBINATION.conditions(ranged, False)),
        each_value("w_0 + w_a", c.w_0 + c.w_a, ~(rate > _MOST_RATE), too_dense),
    ]
    require(one for one in conditions if not is_traced(one.holds))
    valid = (found[-1] > 0) & all_hold(conditions)[..., 0]
    if not is_traced(valid) and not valid.all():
        raise row_error(~np.asarray(valid), "the universe", " does not expand at every redshift")
    moved = sum(values.values(), xp.zeros(()))
    return SoundHorizon._make(nan_unless(valid, part, moved, xp) for part in found)


class Growth(NamedTuple):
    """The linear growth of structure at some redshifts, as CAMB defines it.

    Attributes:
        f: the growth rate. With massless neutrinos it is d ln σ_8 / d ln a.
        sigma_8: the sd of the density of all matter, in spheres of 8 Mpc/h.
        f_sigma_8: their product.
    """

    f: Numeric
    sigma_8: Numeric
    f_sigma_8: Numeric


def sphere_weights(k: np.ndarray, radius: ArrayLike) -> Float[np.ndarray, " point *radius"]:
    """The weights that sum P(k) to the variance in spheres, by the trapezoid rule in ln k."""
    angle = np.multiply.outer(radius, k)
    window = 3.0 * spherical_jn(1, angle) / angle
    return (window**2 * k**3 * np.gradient(np.log(k)) / (2.0 * np.pi**2)).T


_WEIGHTS = sphere_weights(_K, _RADIUS)


def _rate_of(
    c: Universe, log_z: Numeric, epochs: Numeric, covariances: Numeric, xp: ArrayModule
) -> tuple[Numeric]:
    """The slope in ln a of a covariance that is known at three epochs, on the first axis.

    Its logarithm is nearly linear in that of the background's growth factor. So the epochs can be
    far apart, and the small errors of theory's tables hardly enter the slope.
    """
    series = in_chunks(lambda c: expansion.growth_series(c, xp), xp, c)

    def log_growth(log_z: Numeric) -> Numeric:
        return xp.log(expansion.growth_factor(series, xp.expm1(log_z), xp))

    # Newton's form of the parabola through them.
    x, y = log_growth(epochs) - log_growth(log_z), xp.log(covariances)
    slopes = xp.diff(y, axis=0) / xp.diff(x, axis=0)
    bend = (slopes[1] - slopes[0]) / (x[2] - x[0])
    value, power = y[0] - x[0] * (slopes[0] - x[1] * bend), slopes[0] - (x[0] + x[1]) * bend
    rate = (log_growth(log_z - _NUDGE) - log_growth(log_z + _NUDGE)) / (2.0 * _NUDGE)
    return (xp.exp(value) * power * rate,)


def growth(
    emulator: PowerEmulator, params: Params, z: ArrayLike, *, extend: bool = False
) -> Growth:
    """The growth rate f, σ_8 and f·σ_8, from an emulator's linear theory.

    It works under jit, vmap and grad in params and z. NumPy inputs give NumPy arrays.

    Args:
        emulator: one that has theory.
        params: as it takes them.
        z: from 0 to 10: a number, or an array that broadcasts against the batch of parameters.
        extend: also allow parameters beyond the simulations' ranges, as far as theory reaches.

    Returns:
        A named tuple: `f`, `sigma_8` and `f_sigma_8`.

    Raises:
        InputError: as a call of the emulator does. A traced value that is out of range gives NaN.

    Example:
        >>> from dgpfco_jax import cosmology
        >>> params = dict(Omega_m=0.315, Omega_b=0.049, H0=67.4, sigma_8=0.81, n_s=0.965)
        >>> params |= dict(m_nu=0.06, w_0=-1.0, w_a=0.0)
        >>> float(cosmology.growth(cosmology.camb_emulator(), params, 0.5).f_sigma_8.round(2))
        0.47
    """
    checks.instance(emulator, "emulator", PowerEmulator)
    if (reach := emulator.domain.theory) is None:
        raise InputError("growth needs theory, and this emulator has none: use theory=True")
    z = redshifts_for(params, z)

    def root(kind: Kind, z: Numeric) -> Numeric:
        # JAX remembers the type in which it first saw an array, so a trace gets a copy.
        return emulator(params, _K.copy(), z, kind=kind, h_units=True, extend=extend) ** 0.5

    total = root("linear", z)
    xp = array_module(total)
    # They span theory's redshifts. Nearer ones magnify its errors, most where growth is stunted.
    epochs = np.linspace(0.0, math.log1p(reach.z[1]), 3).reshape(3, *(1,) * (total.ndim - 1))
    covariances = (total * root("linear_cb", np.expm1(epochs))) @ _WEIGHTS
    values = emulator.domain.cosmological(params)
    universe = expansion.completed(values, array_module(values))
    (rate,) = computed(_rate_of, universe, array_module(z).log1p(z), epochs, covariances)
    sigma_8 = xp.sqrt(total**2 @ _WEIGHTS)
    return Growth(rate / sigma_8**2, sigma_8, rate / sigma_8)
