"""Angular spectra of cosmic shear, in Limber's approximation (Kilbinger 2015, section 3).

With χ the comoving distance, r the transverse one, and n_i the redshift distribution of bin i,

    C_ij(ℓ) = f(ℓ) ∫ dχ · W_i(χ) · W_j(χ) · P((ℓ + ½) / r, z)
    W_i     = 1.5·Ω_m·(H0 / c)²·(1 + z) ∫ dz′ n_i(z′) · r(χ′ − χ) / r(χ′)
              − A·C₁·Ω_m / D(z) · n_i(z) · (dz / dχ) / r

where f = (ℓ + 2)! / (ℓ − 2)! / (ℓ + ½)⁴ is that of a spin-2 field. The second line of W is the
nonlinear alignment model (Bridle and King 2007), with the amplitude A and the growth factor D.

Three grids of redshift are used. The emulator is asked at a few `_TABLE` redshifts, P and the
background are found at the `_NODES`, and the kernels, which may be sharp, are summed over `_CELLS`.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import expansion
from dgpfco_jax.cosmology.expansion import SPEED_OF_LIGHT
from dgpfco_jax.cosmology.interpolation import Stencil, hermite
from dgpfco_jax.cosmology.parameters import Cosmology, standard
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.theory.model import K_RANGE
from dgpfco_jax.emulator import parameters
from dgpfco_jax.emulator._jax import array_module
from dgpfco_jax.emulator.parameters import Params

# P in Mpc³ on axes (z, k), from parameters, k in 1/Mpc, and z.
Spectrum: TypeAlias = Callable[[Params, np.ndarray, Numeric], Numeric]

# The alignment model's C₁ times the critical density.
_ALIGNMENT = 0.013877
# P is tabulated at these k, is linear in the logs between them, and goes straight on beyond them.
_K = np.geomspace(*K_RANGE, 192)
# It is cut off about this k, as in pyccl, or the alignments of galaxies at z = 0 could diverge.
_CUT_OFF_K = 1000.0

# Each grid is given as ln(1 + z) over its largest value. The last two are even in the root of that,
# since low multipoles come from nearby matter.
_TABLE = np.linspace(0.0, 1.0, 16)
_NODE_ROOTS, _EDGE_ROOTS = np.linspace(0.0, 1.0, 65)[1:], np.linspace(0.0, 1.0, 513)
_CELL_ROOTS = 0.5 * (_EDGE_ROOTS[1:] + _EDGE_ROOTS[:-1])
_NODES, _EDGES, _CELLS = _NODE_ROOTS**2, _EDGE_ROOTS**2, _CELL_ROOTS**2


def _interpolation(nodes: np.ndarray, at: np.ndarray) -> Float[np.ndarray, "node at"]:
    return np.asarray(Stencil.of(nodes, at, np).apply(np.eye(nodes.size), np))


_TABLE_TO_NODES = _interpolation(_TABLE, _NODES)
_NODES_TO_CELLS = _interpolation(_NODE_ROOTS, _CELL_ROOTS)


def _shares(z: Numeric, dndz: Numeric, edges: Numeric, xp: ArrayModule) -> Numeric:
    """Each bin's share of its galaxies in each cell, from the integral of a cubic through n(z)."""
    steps, slopes = xp.diff(z), xp.gradient(dndz, z, axis=1)
    counts = 0.5 * (dndz[:, 1:] + dndz[:, :-1]) * steps - xp.diff(slopes) * steps**2 / 12.0
    below = xp.concatenate([0.0 * counts[:, :1], xp.cumsum(counts, axis=1)], axis=1)
    i, weights = hermite(z, xp.maximum(edges, z[0]), xp)
    ends = below[:, i], below[:, i + 1], dndz[:, i], dndz[:, i + 1]
    return xp.diff(sum(w * end for w, end in zip(weights, ends, strict=True))) / below[:, -1:]


def _at_multipoles(
    log_power: Float[Numeric, "node k"], ell: Numeric, r: Float[Numeric, " node"], xp: ArrayModule
) -> Float[Numeric, "node multipole"]:
    """P((ℓ + ½) / r) at each node."""
    position = (xp.log((ell + 0.5) / _K[0]) - xp.log(r)[:, None]) / np.log(_K[1] / _K[0])
    i = xp.clip(xp.floor(position).astype(int), 0, _K.size - 2)
    left, right = (xp.take_along_axis(log_power, i + end, axis=1) for end in (0, 1))
    cut_off = ((ell + 0.5) / (_CUT_OFF_K * r[:, None])) ** 4
    return xp.exp(left + (position - i) * (right - left) - cut_off)


def _limber(
    c: Cosmology,
    table: Numeric,
    ell: Numeric,
    z: Numeric,
    dndz: Numeric,
    alignment: Numeric,
    xp: ArrayModule,
) -> Float[Numeric, "bin bin multipole"]:
    depth = xp.log1p(z[-1])
    at_nodes, edges, at_cells = (xp.expm1(depth * grid) for grid in (_NODES, _EDGES, _CELLS))
    background = expansion.background_of(c, at_nodes, xp)
    r = background.angular_diameter_distance * (1.0 + at_nodes)
    power = _at_multipoles(_TABLE_TO_NODES.T @ xp.log(table), ell, r, xp) / r[:, None] ** 2

    # P / r² and r / z are smooth down to z = 0, and so can be interpolated.
    r = at_cells * ((r / at_nodes) @ _NODES_TO_CELLS)
    widths = xp.diff(edges) * SPEED_OF_LIGHT / (background.hubble @ _NODES_TO_CELLS)
    shares, matter = _shares(z, dndz, edges, xp), c.value("Omega_m", xp)
    hubble_squared = (100.0 * c.h / SPEED_OF_LIGHT) ** 2

    def behind(values: Numeric) -> Numeric:
        return xp.cumsum(values[:, ::-1], axis=1)[:, ::-1]

    # r(χ′ − χ) / r(χ′) is s(χ) − r(χ)·s(χ′) / r(χ′), with s = dr/dχ, which is one in flat space.
    slope = xp.sqrt(1.0 + c.Omega_k * hubble_squared * r**2)
    efficiency = slope * behind(shares) - r * behind(shares * slope / r)
    lensing = 1.5 * matter * hubble_squared * (1.0 + at_cells) * efficiency
    strength = _ALIGNMENT * matter / (background.growth @ _NODES_TO_CELLS)
    kernels = lensing - alignment[..., None] * strength * shares / (widths * r)

    weights = (kernels[:, None] * kernels * (r**2 * widths)) @ _NODES_TO_CELLS.T
    spin = (1.0 - (0.5 / (ell + 0.5)) ** 2) * (1.0 - (1.5 / (ell + 0.5)) ** 2)
    return spin * (weights @ power)


_compiled = jax.jit(_limber, static_argnames="xp")


def _check(ell: Numeric, z: Numeric, dndz: Numeric, alignment: Numeric) -> None:
    if ell.ndim != 1 or z.ndim != 1 or z.size < 2:
        raise InputError(f"ell and z must be vectors, but have shapes {ell.shape} and {z.shape}")
    if dndz.ndim != 2 or dndz.shape[1] != z.size:
        raise InputError(f"dndz has shape {dndz.shape}, but must be (bin, z), with {z.size} z")
    if alignment.shape not in ((), dndz.shape[:1]):
        raise InputError(
            f"intrinsic_alignment has shape {alignment.shape}: give a number, or one for each bin"
        )
    named = {"ell": ell, "z": z, "dndz": dndz, "intrinsic_alignment": alignment}
    known = {name: checks.finite(v, name) for name, v in named.items() if not is_traced(v)}
    if "ell" in known and (known["ell"] < 1).any():
        raise InputError(f"ell must be one or more, but holds {known['ell'].min():g}")
    if "z" in known and (known["z"][0] < 0 or (np.diff(known["z"]) <= 0).any()):
        raise InputError("z must rise, from zero or more")
    if "dndz" in known and (empty := known["dndz"].sum(axis=1) <= 0).any():
        raise InputError(f"bin {empty.argmax()} of dndz has no galaxies")


def _cosmology(source: PowerEmulator | Spectrum, params: Params) -> dict[str, Numeric | float]:
    """The parameters that the background depends on, with any that an emulator fixes."""
    if not isinstance(source, PowerEmulator):
        return dict(expansion.named_values(params))
    named = source.domain.named(params)
    columns = parameters.by_name(named.values, named.names)
    return source.domain.with_fixed({name: v for name, v in columns.items() if standard(name)})


def shear_spectra(
    emulator: PowerEmulator | Spectrum,
    params: Params,
    ell: ArrayLike,
    z: ArrayLike,
    dndz: ArrayLike,
    intrinsic_alignment: ArrayLike = 0.0,
) -> Numeric:
    """Limber's C_ℓ of cosmic shear, for every pair of tomographic bins.

    It works under jit, vmap and grad in every argument but the emulator. NumPy inputs give a NumPy
    array. Beyond k = 100 /Mpc, the matter spectrum goes on as a power law, up to 1000.

    Args:
        emulator: a `PowerEmulator` with theory, which is asked for total matter with `extend=True`.
            Or your own function (params, k, z), which gives P in Mpc³ on axes (z, k).
        params: one cosmology, as the emulator takes it. With log_T_AGN, it has baryonic feedback.
        ell: the (multipole,) values of ℓ.
        z: rising redshifts, up to 10.
        dndz: (bin, z), the galaxies' redshift distributions, in any normalisation. Each is cubic
            between those z, and zero beyond them.
        intrinsic_alignment: the amplitude of the nonlinear alignment model; or one for each bin.

    Returns:
        The (bin, bin, multipole) E-mode spectra, without shape noise.

    Raises:
        InputError: if a shape is wrong, or a parameter is out of range. A traced parameter that is
            out of range cannot raise, and gives NaN.
    """
    if not callable(emulator):
        raise InputError(f"emulator must be a PowerEmulator, not {type(emulator).__name__}")
    named = {"ell": ell, "z": z, "dndz": dndz, "intrinsic_alignment": intrinsic_alignment}
    ell, z, dndz, alignment = (parameters.array(value, name) for name, value in named.items())
    ell, dndz = (ell[None] if ell.ndim == 0 else ell), (dndz[None] if dndz.ndim == 1 else dndz)
    _check(ell, z, dndz, alignment)

    z_module = jnp if is_traced(z) else np
    redshifts = z_module.expm1(z_module.log1p(z_module.asarray(z, float)[-1]) * _TABLE)
    if not isinstance(emulator, PowerEmulator):
        table = parameters.array(emulator(params, _K, redshifts), "the spectrum")
    elif parameters.batch_shape(emulator.domain.named(params).values):
        raise InputError("params must be one cosmology; for a batch, use jax.vmap")
    elif is_traced(params):
        table = emulator.on_grid(_K, redshifts, kind="total", extend=True)(params)
    else:
        table = emulator(params, _K, redshifts, kind="total", extend=True)
    if table.shape != (_TABLE.size, _K.size):
        raise InputError(f"the spectrum has shape {table.shape}, but must be on axes (z, k)")
    if not is_traced(table) and not (checks.finite(table, "the spectrum") > 0).all():
        raise InputError("the spectrum must be positive")

    values, arrays = _cosmology(emulator, params), (table, ell, z, dndz, alignment)
    xp = array_module((values, arrays))
    cosmology = expansion.completed(values, xp)
    with jax.default_matmul_precision("highest"):
        return (_compiled if xp is jnp else _limber)(cosmology, *arrays, xp)
