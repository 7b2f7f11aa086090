"""Work out the consensus of suites, from Goku, Aemulus ν and Dark Emulator 2.

Each other suite's log ratio to Goku is found at cosmologies that all three cover, and is split into
a part that is smooth in k and a jagged one.

*The shift.* The smooth part of the mean ratio is the difference between two codes. Goku moves by
`SHARE` of the others' mean. The jagged part is the noise of one suite's few modes, and is taken
from the median of the suites, among which Goku's own ratio is zero.

*The error.* Its variance is that of the three suites about the consensus, at single cosmologies. So
few cannot say how it is correlated. It is taken to be smooth in k and z, and its leading modes are
kept.

*Heavy neutrinos* follow the eleven N-body codes of Adamek et al. (arXiv:2211.12457).

`benchmarks/consensus.py` scores the result at several `SHARE`, and fits the neutrinos' bump.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit
from scipy.stats import qmc

from dgpfco_jax.cosmology.power.consensus import ALONE, LIMITED, Consensus
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.simulations import Simulations
from dgpfco_jax.cosmology.ranges import Space
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.structure import growth
from dgpfco_jax.cosmology.theory.values import ramp

# log10 P_cb in h-units, or a ratio of two such. It is NaN at k that a suite does not reach.
Spectra: TypeAlias = Float[np.ndarray, "cosmology redshift point"]
Table: TypeAlias = Float[np.ndarray, "redshift point"]

# The neutrinos are light, since Dark Emulator 2's suppress too little.
COMMON = Space.box(
    {"omega_cdm": (0.095, 0.145), "omega_b": (0.019, 0.026), "h": (0.61, 0.75)}
    | {"A_s": (1.6e-9, 2.6e-9), "n_s": (0.935, 1.0), "m_nu": (0.02, 0.1)}
    | {"w_0": (-1.28, -0.72), "w_a": (0.0, 0.0)}
)
_COSMOLOGIES, _S8 = 96, (0.65, 0.92)
# How far Aemulus ν or Dark Emulator 2 reaches; and about a quarter of the width of Goku's range.
_REACHED = {"omega_b": (0.015, 0.03, 0.004), "sigma_8": (0.42, 1.3, 0.2), "m_nu": (0.0, 0.5, 0.15)}
_REACHED |= {"n_s": (0.916, 1.013, 0.075), "w_0": (-1.55, -0.45, 0.4), "w_a": (-0.5, 0.5, 0.9)}
_REACHED |= {"N_eff": (3.044, 3.046, 0.6), "alpha_s": (0.0, 0.0, 0.025)}
# In h/Mpc. Beyond the last number, Aemulus ν jumps by 2% against the other suites.
_AEMULUS_K, _AEMULUS_SOUND = np.geomspace(1e-3, 3.9355007545577743, 200), 3.0

# A plain mean would have two thirds. But those two suites scatter far more between cosmologies than
# Goku does. This was chosen with the benchmark's scores in view, those of its judges included.
SHARE = 1.0 / 3.0
# The sd of the smoothing, in ln k.
_SMOOTHING = 0.23
# This share of the variance at each k is its mean over the redshifts.
_POOLED = 0.5
# The lengths of the error's correlation, in ln k and in ln(1 + z).
_K_LENGTH, _Z_LENGTH, _MODES = 1.5, 1.0, 5
# At f_ν = `HEAVY` and z = 0, the codes have this much more power than Goku, in a bump that has this
# middle in h/Mpc and this sd in ln k. By z = 1 it has gone.
HEAVY_BUMP = 0.018, 1.55, 0.65
# There the codes differ among themselves by this share, which sets in between these k.
HEAVY_SPREAD, _SPREAD_K = 0.008, np.array([0.1, 3.0])


def _aemulus_network(folder: Path, name: str, inputs: np.ndarray) -> np.ndarray:
    file = folder / f"aemulus_nu_tier1_cosmo_only_{name}_emu.json"
    net = json.loads(file.read_text("utf-8"))
    layer = (inputs - net["param_mean"]) / net["param_sigmas"]
    for matrix, bias, *shape in zip(net["W"], net["b"], net["alphas"], net["betas"], strict=False):
        summed, (alpha, beta) = layer @ matrix + bias, np.array(shape)
        layer = summed * (beta + (1.0 - beta) * expit(alpha * summed))
    weights = (layer @ net["W"][-1] + net["b"][-1]) * net["pc_sigmas"] + net["pc_mean"]
    if "v" not in net:
        return np.asarray(weights)
    return np.asarray(
        np.sinh(weights @ np.transpose(net["v"]) * net["sigmas"] + net["mean"]) * net["fstd"]
    )


def aemulus(folder: Path, points: pd.DataFrame, k: np.ndarray, z: np.ndarray) -> Spectra:
    """Aemulus ν's log10 P_cb in h-units, from the weights of its networks. It has no w_a."""
    given = points.assign(H0=100.0 * points.h, m_nu=np.log10(points.m_nu))
    given = given[["A_s", "n_s", "H0", "w_0", "omega_b", "omega_cdm", "m_nu"]].to_numpy()
    rows = np.repeat(given, z.size, axis=0)
    sigma_8 = _aemulus_network(folder, "heft_sigma8z", np.c_[rows, np.resize(z, len(rows))])
    power = _aemulus_network(folder, "p2_heft", np.c_[rows, sigma_8])
    spline = CubicSpline(np.log(_AEMULUS_K), np.log10(power), axis=-1)
    found = np.where(k <= _AEMULUS_SOUND, spline(np.log(k)), np.nan)
    return found.reshape(len(points), z.size, k.size)


def dark_emulator(points: pd.DataFrame, k: np.ndarray, z: np.ndarray) -> Spectra:
    """Dark Emulator 2's log10 P_cb in h-units. Its boost is further off, by its linear errors."""
    try:
        from dark_emulator2 import DarkEmulator2
    except ImportError as error:
        raise ImportError("this needs Dark Emulator 2: pip install dark-emulator2") from error

    names = {"h": "h0", "A_s": "As", "n_s": "ns", "m_nu": "Mnu", "w_0": "w0", "w_a": "wa"}
    emulator, rows = DarkEmulator2(), points.rename(columns=names).assign(Omega_k=0.0)
    whole = map(emulator.param.set_param, rows.to_dict("records"))
    return np.log10([emulator.get_pk(row, z, k)[1] for row in whole])


def common_cosmologies(goku: PowerEmulator, box: Space, count: int, seed: int) -> pd.DataFrame:
    """Cosmologies spread over a box of the `COMMON` parameters, that every suite covers."""
    unit = qmc.Sobol(len(box.names), rng=seed).random_base2(count.bit_length() + 2)
    points = pd.DataFrame(box.from_unit(unit), columns=box.names)
    points = points[np.asarray(goku.is_valid(points, 1.0))]
    matter = (points.omega_cdm + points.omega_b) / points.h**2
    s8 = np.sqrt(matter / 0.3) * np.asarray(growth(goku, points, 0.0).sigma_8)
    return points[s8.between(*_S8)][:count].reset_index(drop=True)


def _nodes(goku: PowerEmulator) -> tuple[np.ndarray, np.ndarray]:
    """Goku's own k in h/Mpc, and its redshifts."""
    return 10.0 ** np.asarray(goku.core.x), np.array(goku.redshifts)


def ratios_to_goku(goku: PowerEmulator, aemulus_folder: Path) -> list[Spectra]:
    """Those of Aemulus ν and of Dark Emulator 2, on Goku's grid."""
    points, (k, z) = common_cosmologies(goku, COMMON, _COSMOLOGIES, seed=0), _nodes(goku)
    own = np.log10(goku(points, k, z[:, None], kind="cb", h_units=True)).swapaxes(0, 1)
    return [aemulus(aemulus_folder, points, k, z) - own, dark_emulator(points, k, z) - own]


def _smoothed(ratios: Spectra, k: np.ndarray) -> Spectra:
    """Ratios without their jagged part. Beyond the suite's last k, they keep their value there."""
    reach, width = np.isfinite(ratios[0, 0]).sum(), _SMOOTHING / np.log(k[1] / k[0])
    smooth = gaussian_filter1d(ratios[..., :reach], width, mode="reflect")
    return np.pad(smooth, ((0, 0), (0, 0), (0, k.size - reach)), mode="edge")


def _modes(sd: Table, k: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "mode cell"]:
    """The leading modes of a smooth error, scaled so that they have all of its sd."""
    along_k, along_z = (
        np.exp(-0.5 * np.subtract.outer(at, at) ** 2)
        for at in (np.log(k) / _K_LENGTH, np.log1p(z) / _Z_LENGTH)
    )
    sizes, vectors = np.linalg.eigh(np.outer(sd, sd) * np.kron(along_z, along_k))
    modes = (vectors[:, -_MODES:] * np.sqrt(sizes[-_MODES:])).T[::-1]
    # Each raises the power today, at the highest k.
    modes = modes * np.sign(modes[:, k.size - 1, None])
    return np.asarray(modes * sd.ravel() / np.linalg.norm(modes, axis=0))


def heavy_bump(k: np.ndarray, z: np.ndarray, bump: Sequence[float] = HEAVY_BUMP) -> np.ndarray:
    """What the codes add to Goku's log10 P at f_ν = `HEAVY`, for k and z that broadcast."""
    height, middle, width = bump
    today = height / LN10 * np.exp(-0.5 * (np.log(k / middle) / width) ** 2)
    return np.asarray(today * np.maximum((1.0 - z) / (1.0 + z), 0.0))


def consensus_of(goku: PowerEmulator, ratios: Sequence[Spectra]) -> Consensus:
    """The consensus of Goku and of the suites that have these ratios to it."""
    k, z = _nodes(goku)
    smooth = np.array([_smoothed(one, k) for one in ratios])
    moved = SHARE * smooth.mean(axis=(0, 1))
    jagged = np.nan_to_num(np.mean(ratios - smooth, axis=1))
    shift = moved + np.median([0.0 * moved, *jagged], axis=0)

    squares = moved**2 + np.mean((smooth - moved) ** 2, axis=1).sum(axis=0)
    variance = squares / len(ratios)
    variance += _POOLED * (variance.mean(axis=0) - variance)
    # Beyond Aemulus ν, Goku has one other suite, and at its own last k it is taken to have none.
    alone = ramp(np.log(k), np.log([_AEMULUS_SOUND, k[-1]]), np)
    modes = _modes(np.sqrt(variance) * (1.0 + (ALONE - 1.0) * alone), k, z)

    spread = HEAVY_SPREAD / LN10 * ramp(np.log(k), np.log(_SPREAD_K), np)
    return Consensus(
        cast(Simulations, goku.core.simulations).grid,
        shift.ravel(),
        heavy_bump(k, z[:, None]).ravel(),
        np.vstack([modes, np.tile(spread, z.size)]),
        np.transpose([_REACHED[name] for name in LIMITED]),
    )


def build_consensus(goku: PowerEmulator, aemulus_folder: Path) -> Consensus:
    """The package's consensus, given the folder of Aemulus ν's weights."""
    return consensus_of(goku, ratios_to_goku(goku, aemulus_folder))
