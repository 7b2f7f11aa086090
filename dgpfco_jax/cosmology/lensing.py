"""Angular spectra of cosmic shear, in Limber's approximation (Kilbinger 2015, section 3).

With χ the comoving distance, r the transverse one, and n_i the redshift distribution of bin i,

    C_ij(ℓ) = f(ℓ) ∫ dχ · W_i(χ) · W_j(χ) · P((ℓ + ½) / r, z)
    W_i     = 1.5·Ω_m·(H0 / c)²·(1 + z) ∫ dz′ n_i(z′) · r(χ′ − χ) / r(χ′)
              − A·C₁·Ω_m / D(z) · n_i(z) · (dz / dχ) / r

where f = (ℓ + 2)! / (ℓ − 2)! / (ℓ + ½)⁴ is that of a spin-2 field. The second line of W is the
nonlinear alignment model (Bridle and King 2007), with the amplitude A and the growth factor D.

Three grids of redshift are used. The emulator is asked at a few `_TABLE` redshifts, P and the
background are found at the `_NODES`, and the kernels, which may be sharp, are summed over `_Cells`.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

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
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.ranges import Condition, all_hold, require
from dgpfco_jax.cosmology.theory.model import K_RANGE
from dgpfco_jax.curves.labels import aligned
from dgpfco_jax.emulator import parameters
from dgpfco_jax.emulator._jax import array_module, computed, nan_unless
from dgpfco_jax.emulator.parameters import Params

# P in Mpc³ on axes (z, k), from parameters, k in 1/Mpc, and z.
Spectrum: TypeAlias = Callable[[Params, np.ndarray, Numeric], Numeric]

# The alignment model's C₁ times the critical density.
_ALIGNMENT = 0.013877
# P is tabulated at these k, is a spline in the logs between them, and goes straight on beyond.
_K = np.geomspace(*K_RANGE, 192)
# It is cut off about this k, as in pyccl, or the alignments of galaxies at z = 0 could diverge.
_CUT_OFF_K = 1000.0
# Noise may make some of an n(z) negative, but no more than this share of the rest.
_MOST_NEGATIVE = 0.25
# The most values of z, and of bins² × (z + multipoles).
_MOST_Z, _MOST_TERMS = 100_000, 20_000_000

# Each grid is given as ln(1 + z) over its largest value. The last two are even in the root of that,
# since low multipoles come from nearby matter.
_TABLE = np.linspace(0.0, 1.0, 16)
_NODE_ROOTS, _EDGE_ROOTS = np.linspace(0.0, 1.0, 65)[1:], np.linspace(0.0, 1.0, 513)
_NODES = _NODE_ROOTS**2
_TABLE_TO_NODES = np.asarray(Stencil.of(_TABLE, _NODES, np).apply(np.eye(_TABLE.size), np))
# Added to the width of a cell, which is zero where two of its edges meet.
_LEAST_WIDTH = 1e-12


@functools.cache
def _to_bends() -> Float[np.ndarray, "k k"]:
    """The matrix from values at `_K` to a sixth of their natural spline's second derivatives."""
    inner = np.eye(_K.size)[1:-1]
    before, after = np.roll(inner, -1, axis=1), np.roll(inner, 1, axis=1)
    return inner.T @ np.linalg.solve(
        (before + 4.0 * inner + after) @ inner.T, before - 2.0 * inner + after
    )


class _Cells(NamedTuple):
    """The cells of the sum. Their edges include the user's z, so that no n(z) is blurred.

    Attributes:
        nodes: the redshifts of the `_NODES`.
        from_nodes: interpolates from those to the cells' `middles`.
    """

    nodes: Float[Numeric, " node"]
    edges: Float[Numeric, " edge"]
    middles: Float[Numeric, " cell"]
    from_nodes: Float[Numeric, "node cell"]

    @classmethod
    def of(cls, z: Numeric, xp: ArrayModule) -> "_Cells":
        """The cells up to the last of some redshifts."""
        depth, first = xp.log1p(z[-1]), _EDGE_ROOTS[1] ** 2
        own = xp.sqrt(xp.maximum(xp.log1p(z[:-1]) / depth, first))
        roots = xp.sort(xp.concatenate([xp.asarray(_EDGE_ROOTS), own]))
        middles = 0.5 * (roots[1:] + roots[:-1])
        from_nodes = Stencil.of(xp.asarray(_NODE_ROOTS), middles, xp).apply(xp.eye(_NODES.size), xp)
        at_nodes, edges, at_middles = (xp.expm1(depth * a) for a in (_NODES, roots**2, middles**2))
        return cls(at_nodes, edges, at_middles, from_nodes)


def _shares(z: Numeric, dndz: Numeric, edges: Numeric, xp: ArrayModule) -> Numeric:
    """Each bin's share of its galaxies in each cell, from the integral of a cubic through n(z).

    A jump between two close z would swing the cubic far beyond n(z)'s size, over the wide step next
    to it. So between unequal steps, it bends only while that swing is small.
    """
    steps = xp.diff(z)
    before, after, turns = steps[:-1], steps[1:], xp.diff(xp.diff(dndz) / steps)
    evenness = (2.0 * before * after / (before**2 + after**2)) ** 2
    swings = turns * (before + after) / dndz.max(axis=1, keepdims=True)
    bends = (evenness + (1.0 - evenness) / (1.0 + swings**4)) * turns / (before + after)
    bends = xp.pad(bends, ((0, 0), (1, 1)))
    counts = steps * (
        0.5 * (dndz[:, 1:] + dndz[:, :-1]) - (bends[:, 1:] + bends[:, :-1]) * steps**2 / 12.0
    )
    below = xp.pad(xp.cumsum(counts, axis=1), ((0, 0), (1, 0)))
    i, weights = hermite(z, xp.maximum(edges, z[0]), xp)
    ends = below[:, i], below[:, i + 1], dndz[:, i], dndz[:, i + 1]
    return xp.diff(sum(w * end for w, end in zip(weights, ends, strict=True))) / below[:, -1:]


def _at_multipoles(
    log_power: Float[Numeric, "row k"], ell: Numeric, r: Float[Numeric, " node"], xp: ArrayModule
) -> Float[Numeric, "node multipole"]:
    """P((ℓ + ½) / r) at each node, from its table."""
    position = (xp.log((ell + 0.5) / _K[0]) - xp.log(r)[:, None]) / np.log(_K[1] / _K[0])
    i = xp.clip(xp.floor(position).astype(int), 0, _K.size - 2)
    along = position - i
    t = xp.where(along < 0, 0.0, xp.where(along > 1, 1.0, along))
    tables = (_TABLE_TO_NODES.T @ table for table in (log_power, log_power @ _to_bends().T))
    left, right, bend_left, bend_right = (
        xp.take_along_axis(table, i + end, axis=1) for table in tables for end in (0, 1)
    )
    # Past an end the cubic part goes on along its tangent.
    cubic = sum(
        bend * (u**3 - u + (3.0 * u**2 - 1.0) * beyond)
        for bend, u, beyond in ((bend_left, 1.0 - t, t - along), (bend_right, t, along - t))
    )
    cut_off = ((ell + 0.5) / (_CUT_OFF_K * r[:, None])) ** 4
    return xp.exp(left + along * (right - left) + cubic - cut_off)


def _limber(
    c: expansion.Universe,
    table: Numeric,
    ell: Numeric,
    z: Numeric,
    dndz: Numeric,
    alignment: Numeric,
    cells: _Cells | None,
    xp: ArrayModule,
) -> tuple[Float[Numeric, "bin bin multipole"]]:
    at_nodes, edges, at_cells, to_cells = cells or _Cells.of(z, xp)
    background = expansion.background_of(c, at_nodes, xp)
    r = background.angular_diameter_distance * (1.0 + at_nodes)
    power = _at_multipoles(xp.log(table), ell, r, xp) / r[:, None] ** 2

    # P / r² and r / z are smooth down to z = 0, and so can be interpolated.
    r = at_cells * ((r / at_nodes) @ to_cells)
    widths = (xp.diff(edges) + _LEAST_WIDTH) * SPEED_OF_LIGHT / (background.hubble @ to_cells)
    shares, matter = _shares(z, dndz, edges, xp), c.value("Omega_m", xp)
    hubble_squared = (100.0 * c.h / SPEED_OF_LIGHT) ** 2

    def behind(values: Numeric) -> Numeric:
        return xp.cumsum(values[:, ::-1], axis=1)[:, ::-1]

    # r(χ′ − χ) / r(χ′) is s(χ) − r(χ)·s(χ′) / r(χ′), with s = dr/dχ, which is one in flat space.
    slope = xp.sqrt(1.0 + c.Omega_k * hubble_squared * r**2)
    efficiency = slope * behind(shares) - r * behind(shares * slope / r)
    lensing = 1.5 * matter * hubble_squared * (1.0 + at_cells) * efficiency
    strength = _ALIGNMENT * matter / (background.growth @ to_cells)
    kernels = lensing - alignment[..., None] * strength * shares / (widths * r)

    weights = (kernels[:, None] * kernels * (r**2 * widths)) @ to_cells.T
    spin = (1.0 - (0.5 / (ell + 0.5)) ** 2) * (1.0 - (1.5 / (ell + 0.5)) ** 2)
    return (spin * (weights @ power),)


def _check_shapes(ell: Numeric, z: Numeric, dndz: Numeric, alignment: Numeric) -> None:
    if ell.ndim != 1 or z.ndim != 1 or z.size < 2:
        raise InputError(f"ell and z must be vectors, but have shapes {ell.shape} and {z.shape}")
    if dndz.ndim != 2 or dndz.shape[1] != z.size:
        raise InputError(f"dndz has shape {dndz.shape}, but must be (bin, z), with {z.size} z")
    if alignment.shape not in ((), dndz.shape[:1]):
        raise InputError(
            f"intrinsic_alignment has shape {alignment.shape}: give a number, or one for each bin"
        )
    checks.at_most(z.size, _MOST_Z, "values of z")
    terms = (len(dndz) ** 2 + _NODES.size) * (z.size + ell.size + _EDGE_ROOTS.size)
    checks.at_most(terms, _MOST_TERMS, "terms, about (bins² + 64) × (z + multipoles),")


def _conditions(ell: Numeric, z: Numeric, dndz: Numeric) -> list[Condition]:
    """What the multipoles and the galaxies must satisfy."""
    steps, doubled = z[1:] - z[:-1], dndz[:, 1:] + dndz[:, :-1]
    count, size = (
        (doubled * steps).sum(axis=1),
        (array_module(dndz).abs(doubled) * steps).sum(axis=1),
    )
    is_plausible = size - count <= _MOST_NEGATIVE * (size + count)

    def saying(holds: Numeric, message: str, values: Numeric | None = None) -> Condition:
        def error(fails: np.ndarray) -> InputError:
            return InputError(
                message.format(fails.argmax() if values is None else values[fails][0])
            )

        return Condition(holds, error)

    return [
        saying(ell >= 1, "ell must be one or more, but holds {:g}", ell),
        saying((steps > 0) & (z[:-1] >= 0), "z must rise, from zero or more"),
        saying(size > 0, "bin {} of dndz has no galaxies"),
        saying(is_plausible, "much of bin {} of dndz is negative, so it is no distribution"),
    ]


def _cosmology(source: PowerEmulator | Spectrum, params: Params) -> Mapping[str, Numeric | float]:
    """The parameters that the background depends on, with any that an emulator fixes."""
    given: Mapping[str, Numeric | float]
    if isinstance(source, PowerEmulator):
        given = source.domain.cosmological(params)
        is_batch = bool(parameters.batch_shape(source.domain.named(params).values))
    else:
        given, columns = expansion.named_values(params), parameters.columns_of(params, ()) or {}
        is_batch = any(map(np.ndim, (*given.values(), *columns.values())))
    if is_batch:
        raise InputError("params must be one cosmology; for a batch, use jax.vmap")
    return given


def _table(source: PowerEmulator | Spectrum, params: Params, last: Numeric) -> Numeric:
    """P at `_K`, and at the redshifts of `_TABLE` up to the last."""
    xp = jnp if is_traced(last) else np
    # JAX remembers the type in which it first saw an array, so a trace gets copies.
    k, z = _K.copy(), xp.expm1(xp.log1p(xp.asarray(last, float)) * _TABLE.copy())
    if not isinstance(source, PowerEmulator):
        table = parameters.array(source(params, k, z), "the spectrum")
        if table.shape != (z.size, k.size):
            raise InputError(f"the spectrum has shape {table.shape}, but must be on axes (z, k)")
        if not is_traced(table) and not (checks.finite(table, "the spectrum") > 0).all():
            raise InputError("the spectrum must be positive")
        return table
    reach = source.domain.theory
    if reach and xp is np and not checks.within(z[-1], *reach.z):
        raise InputError(
            f"n(z) is given up to z = {z[-1]:g}, which is outside the valid range "
            f"[{reach.z[0]:g}, {reach.z[1]:g}]. For the lensing of the CMB, use to_ccl"
        )
    if is_traced(params):
        return source.on_grid(k, z, kind="total", extend=True)(params)
    return source(params, k, z, kind="total", extend=True)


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
        z: rising redshifts, up to 10. At most 100,000 of them.
        dndz: (bin, z), the galaxies' redshift distributions, in any normalisation. Each is cubic
            between those z, and zero beyond them. A sharp edge is a step between two close z.
        intrinsic_alignment: the amplitude of the nonlinear alignment model; or one for each bin.

    Returns:
        The (bin, bin, multipole) E-mode spectra, without shape noise.

    Raises:
        InputError: if a shape is wrong, z does not rise, much of an n(z) is negative, or a
            parameter is out of range. A traced value that is so cannot raise, and gives NaN.
    """
    try:
        inspect.signature(emulator).bind("params", "k", "z")
    except (TypeError, ValueError):
        raise InputError(
            "emulator must be a PowerEmulator, or a function of (params, k, z), not this "
            f"{type(emulator).__name__}"
        ) from None
    dndz, intrinsic_alignment = aligned(
        ("dndz", dndz, "bx"), ("intrinsic_alignment", intrinsic_alignment, "b"), x=("z", z)
    )
    named = {"ell": ell, "z": z, "dndz": dndz, "intrinsic_alignment": intrinsic_alignment}
    arrays = {name: parameters.array(value, name) for name, value in named.items()}
    arrays |= {name: checks.finite(a, name) for name, a in arrays.items() if not is_traced(a)}
    ell, z, dndz, alignment = arrays.values()
    ell, dndz = (ell[None] if ell.ndim == 0 else ell), (dndz[None] if dndz.ndim == 1 else dndz)
    _check_shapes(ell, z, dndz, alignment)
    values = _cosmology(emulator, params)
    cosmology = expansion.completed(values, array_module(values))
    conditions = _conditions(ell, z, dndz)
    require(one for one in conditions if not is_traced(one.holds))
    possible = expansion.is_possible(cosmology)
    if not isinstance(emulator, PowerEmulator):  # An emulator's own ranges are narrower.
        require(one for one in possible if not is_traced(one.holds))

    table, cells = _table(emulator, params, z[-1]), None if is_traced(z) else _Cells.of(z, np)
    (spectra,) = computed(_limber, cosmology, table, ell, z, dndz, alignment, cells)
    if not is_traced(spectra) and not np.isfinite(spectra).all():
        raise InputError(
            "this universe does not expand at every redshift, or is closed too tightly"
        )
    xp = array_module((spectra, list(named.values())))
    moved = xp.array([xp.sum(a) for a in (*values.values(), ell, z, dndz, alignment)]).sum()
    return nan_unless(all_hold([*conditions, *possible])[0], spectra, moved, xp)
