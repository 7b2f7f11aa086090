"""Build a theory for a parameter space: choose the cosmologies, run CAMB, and emulate it.

CAMB is that of Lewis, Challinor and Lasenby (2000), with HMcode-2020 (Mead et al. 2021). Solving
for the transfer functions is what costs. So each run is then given several primordial spectra, its
*variants*, which cost little. Each run is kept in the cache, so that none is done twice.

Reaching k = 100/Mpc costs CAMB six times as much as reaching 12/Mpc, and what lies between is
smooth and follows from the rest of the curve. So only some runs are *deep*, and the others are
completed by a regression on them. The price is some per cent of HMcode's boost at z ≥ 5 and
k > 1/Mpc, whose small haloes feel the missing k.

`benchmarks/theory.py` checks the constants against fresh runs of CAMB.
"""

import contextlib
import dataclasses
import hashlib
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.devices import in_float64, progress_bar
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.files import cache_folder, replacing
from dgpfco_jax.cosmology.interpolation import Grid
from dgpfco_jax.cosmology.parameters import N_EFF, PIVOT, QUANTITY_OF, T_CMB, Cosmology, standard
from dgpfco_jax.cosmology.ranges import Space
from dgpfco_jax.cosmology.theory.model import (
    K_RANGE,
    REDSHIFTS,
    SHALLOW_K,
    LinearTheory,
    Theory,
    X,
    cold_boost,
    transfer_inputs,
)
from dgpfco_jax.emulator.pca_gp import PcaGp
from dgpfco_jax.emulator.training import Options, build

_VARIANTS = 3
# What a variant may change.
_PRIMORDIAL = ("amplitude", "n_s", "alpha_s")
# An emulator is worst at the edges of its design. So the design extends past each edge by the first
# share of the range. The second number blends an even spread (0) with Chebyshev's (1), which puts
# more points near the edges.
_MARGIN, _CROWDING = 0.02, 0.5


def _is_primordial(name: str) -> bool:
    return QUANTITY_OF.get(standard(name) or "") in _PRIMORDIAL


def costly_dimensions(space: Space) -> int:
    """How many of a space's parameters vary, and need a run of their own to do so."""
    return sum(high > low and not _is_primordial(n) for n, (low, high) in space.bounds.items())


def _crowded(unit: np.ndarray) -> np.ndarray:
    chebyshev = 0.5 - 0.5 * np.cos(np.pi * unit)
    return (unit + _CROWDING * (chebyshev - unit)) * (1.0 + 2.0 * _MARGIN) - _MARGIN


def _points(
    space: Space, unit: Float[np.ndarray, "run variant parameter"]
) -> dict[str, np.ndarray]:
    """The design's points, with more of them where the spectrum changes fastest.

    That is at the lightest neutrinos, and where w_0 + w_a nears zero. So every second run is
    spread evenly in the root of the neutrinos' mass, and every second pair of runs in the fourth
    root of −(w_0 + w_a).
    """
    run = np.arange(len(unit))[:, None]
    values: dict[str, np.ndarray] = {}
    for name in sorted(space.names, key=lambda name: standard(name) == "w_a"):
        share = _crowded(unit[..., space.names.index(name)])
        low, high = space.interval(name, values)
        values[name] = low + share * (high - low)
        if QUANTITY_OF.get(standard(name) or "") == "neutrinos":
            light = low + share**2 * (high - low)
            values[name] = np.abs(np.where(run % 2, light, values[name]))
        elif standard(name) == "w_a" and space.joint:
            w_0 = values[space.dark_energy[0]]
            roots = (-w_0 - low) ** 0.25, (-w_0 - high) ** 0.25
            early = -w_0 - (roots[0] + share * (roots[1] - roots[0])) ** 4
            values[name] = np.where(run // 2 % 2, early, np.minimum(values[name], high))
    return values


class CambJob(NamedTuple):
    """The arguments of one run of CAMB. So many `species` of neutrinos share the mass."""

    variants: list[Cosmology]
    k_max: float
    log_T_AGN: Sequence[float] = ()
    species: int = 3


def camb_design(
    space: Space,
    fixed: Mapping[str, float],
    count: int,
    seed: int,
    variants: int = _VARIANTS,
    even: bool = False,
) -> list[list[Cosmology]]:
    """The variants of each run. A larger count adds runs, and keeps those of a smaller one.

    With `even` they are spread evenly over the space, as a test of the emulator should be.
    """
    from scipy.stats import qmc  # Slow to import, and needed only in training.

    size = len(space.names)
    sobol = qmc.Sobol(variants * size, rng=seed).random_base2((count - 1).bit_length())
    unit = sobol[:count].reshape(count, variants, size)
    varies = list(map(_is_primordial, space.names))
    unit = np.where(varies, unit, unit[:, :1])
    if even:
        values = dict(zip(space.names, np.moveaxis(space.from_unit(unit), -1, 0), strict=True))
    else:
        values = _points(space, unit)
    return [
        [
            Cosmology.of({**fixed, **{name: v[run, i] for name, v in values.items()}}, np)
            for i in range(variants)
        ]
        for run in range(count)
    ]


# Any A_s will do for finding the one that gives a wanted sigma_8.
_TRIAL_A_S = 2e-9
# CAMB 2's default for a global setting, which pyccl lowers.
_ACCURACY_TARGET = 1


class CambRun(NamedTuple):
    """What one run gives on the theory's grid. All are NaN beyond the k that it reached.

    Attributes:
        log_transfer: log10 of the linear P_cb in Mpc³, over the primordial spectrum.
        neutrinos: the neutrinos' transfer function over that of cold matter and baryons.
        log_boost: log10 of HMcode's total matter spectrum over the linear one.
        A_s, sigma_8: the amplitudes of each variant.
        log_feedback: log10 of HMcode's spectrum with baryons over that without, if asked for.
    """

    log_transfer: Float[np.ndarray, "redshift point"]
    neutrinos: Float[np.ndarray, "redshift point"]
    log_boost: Float[np.ndarray, "variant redshift point"]
    A_s: Float[np.ndarray, " variant"]
    sigma_8: Float[np.ndarray, " variant"]
    log_feedback: Float[np.ndarray, "heated redshift point"]


def import_camb() -> ModuleType:
    """CAMB, which is an optional extra."""
    try:
        import camb
    except ImportError as error:
        raise ImportError(
            "building theory for a new parameter space needs CAMB: pip install camb"
        ) from error
    return camb


@contextlib.contextmanager
def _default_accuracy() -> Iterator[None]:
    config = import_camb().config
    before = config.AccuracyTarget
    config.AccuracyTarget = _ACCURACY_TARGET
    try:
        yield
    finally:
        config.AccuracyTarget = before


def settings(
    cosmology: Cosmology, redshifts: Sequence[float], k_max: float, species: int = 3
) -> Any:
    """CAMB's parameters for one cosmology, at its default accuracy and with a trial amplitude."""
    camb = import_camb()
    extra_species = float(cosmology.N_eff) - N_EFF
    params = camb.CAMBparams(WantCls=False, Want_CMB=False, DoLensing=False)
    params.set_cosmology(
        H0=float(cosmology.value("H0", np)),
        ombh2=float(cosmology.omega_b),
        omch2=float(cosmology.value("omega_cdm", np)),
        omk=float(cosmology.Omega_k),
        mnu=float(cosmology.value("m_nu", np)),
        num_massive_neutrinos=species,
        nnu=N_EFF,
        TCMB=T_CMB,
        YHe=camb.bbn.get_predictor().Y_He(float(cosmology.omega_b), extra_species),
    )
    # The massive neutrinos keep their temperature, so that m_nu fixes omega_nu at any N_eff.
    params.num_nu_massless += extra_species
    params.set_dark_energy(float(cosmology.w_0), wa=float(cosmology.w_a), dark_energy_model="ppf")
    params.InitPower.set_params(As=_TRIAL_A_S, pivot_scalar=PIVOT)
    params.NonLinearModel.set_params(halofit_version="mead2020")
    params.set_matter_power(sorted(redshifts, reverse=True), kmax=k_max, silent=True)
    return params


def _on_grid(k: np.ndarray, values: np.ndarray, k_max: float) -> np.ndarray:
    """Interpolate a result of CAMB to theory's grid. Below CAMB's first k, the first value is held.

    HMcode fails where dark energy rules at all times, and such a redshift is NaN at every k.
    """
    from scipy.interpolate import CubicSpline  # Slow to import, and needed only in training.

    x, worked = np.log10(k), np.isfinite(values).all(axis=-1, keepdims=True)
    found = CubicSpline(x, np.where(worked, values, 0.0), axis=-1)(np.maximum(X, x[0]))
    return np.where(worked & (np.log10(k_max) >= X), found, np.nan)


@_default_accuracy()
def run_camb(
    variants: Sequence[Cosmology], k_max: float, log_T_AGN: Sequence[float] = (), species: int = 3
) -> CambRun:
    """Run cosmologies that differ only in their amplitude, n_s, alpha_s and any feedback."""
    camb = import_camb()
    try:
        params = settings(variants[0], REDSHIFTS.tolist(), k_max, species)
        results = camb.get_transfer_functions(params)
    except (camb.CAMBError, ValueError) as error:
        values = ", ".join(f"{n} = {float(v):.4g}" for n, v in vars(variants[0]).items())
        raise InputError(f"CAMB cannot run the cosmology {values}: {error}") from None

    def power(of: str, nonlinear: bool = False) -> tuple[np.ndarray, np.ndarray]:
        k, _, values = results.get_linear_matter_power_spectrum(
            of, of, hubble_units=False, k_hunit=False, nonlinear=nonlinear
        )
        return k, values

    def normalise(cosmology: Cosmology, amplitude: float) -> float:
        """Give the run this primordial spectrum, and return its sigma_8."""
        tilt = {"ns": float(cosmology.n_s), "nrun": float(cosmology.alpha_s), "pivot_scalar": PIVOT}
        results.Params.InitPower.set_params(As=amplitude, **tilt)
        results.calc_power_spectra()
        return results.get_sigma8_0()

    def hmcode(version: str, **feedback: float) -> np.ndarray:
        results.Params.NonLinearModel.set_params(halofit_version=version, **feedback)
        results.calc_power_spectra()
        try:
            return power("delta_tot", nonlinear=True)[1]
        except camb.CAMBError:  # See `_on_grid`.
            return np.nan * power("delta_tot")[1]

    amplitudes, boosts, feedbacks = [], [], []
    for i, cosmology in enumerate(variants):
        primordial = float(cosmology.amplitude)
        if cosmology.by_sigma_8:
            primordial = _TRIAL_A_S * (primordial / normalise(cosmology, _TRIAL_A_S)) ** 2
        amplitudes.append((primordial, normalise(cosmology, primordial)))
        k, linear = power("delta_tot")
        gravity = hmcode("mead2020")
        boosts.append(_on_grid(k, np.log10(gravity / linear), k_max))
        if i < len(log_T_AGN):
            heated = hmcode("mead2020_feedback", HMCode_logT_AGN=log_T_AGN[i])
            feedbacks.append(_on_grid(k, np.log10(heated / gravity), k_max))

    k, cold = power("delta_nonu")
    # In a flat universe P_cb rises as k at first, which the grid's lowest nodes can hold.
    log_transfer = np.log10(cold / results.Params.scalar_power(k) / k)
    A_s, sigma_8 = np.transpose(amplitudes)
    return CambRun(
        _on_grid(k, log_transfer, k_max) + X,
        _on_grid(k, np.sqrt(power("delta_nu")[1] / cold), k_max),
        np.array(boosts),
        A_s,
        sigma_8,
        np.reshape(feedbacks, (-1, REDSHIFTS.size, X.size)),
    )


# Raise this when `run_camb` changes what it returns, so that kept runs are not reused.
_RUN_VERSION = 2


def _kept_run(job: CambJob) -> CambRun:
    folder = cache_folder("camb")
    if folder is None:
        return run_camb(*job)
    # Rounded, so that the name is the same on every machine.
    cosmologies = np.array([list(vars(one).values()) for one in job.variants], float).ravel()
    numbers = np.concatenate([cosmologies, X, REDSHIFTS, [job.k_max], job.log_T_AGN])
    text = f"{_RUN_VERSION} {import_camb().__version__} {[f'{n:.9g}' for n in numbers]}"
    text += f" {job.species}" * (job.species != 3)
    file = folder / f"{hashlib.sha256(text.encode()).hexdigest()}.npz"
    damage = OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*damage), file.open("rb") as opened, np.load(opened) as kept:
        return CambRun(**kept)
    run = run_camb(*job)
    unwritable = contextlib.suppress(OSError, InputError)
    with unwritable, replacing(file) as scratch, scratch.open("wb") as written:
        np.savez(written, allow_pickle=False, **run._asdict())
    return run


def run_all(jobs: Sequence[CambJob], progress: bool) -> CambRun:
    """Every run, joined along a new first axis. CAMB spreads each over all cores by itself."""
    runs = []
    with progress_bar(len(jobs), "running CAMB", "run", progress) as bar:
        for job in jobs:
            runs.append(_kept_run(job))
            bar.update()
    return CambRun._make(map(np.array, zip(*runs, strict=True)))


# Runs for each parameter that needs a run of its own, and how many of all reach the grid's end.
_RUNS_A_PARAMETER, _MIN_RUNS, _DEEP_RUNS = 45, 32, 16
_TRANSFER = Options("smooth", components=32, shared=True)
NEUTRINOS = Options("matern", components=16, shared=True)
_BOOST = Options("matern", components=32, shared=True)
# The tail of a curve is regressed on its last few points, with this ridge on unit variances.
_TAIL_POINTS, _TAIL_RIDGE = 8, 1e-3


def _completed(curves: Float[np.ndarray, "run redshift point"]) -> np.ndarray:
    """Fill in the shallow runs: at each z, regress the tail's rise on the curve before it."""
    curves = curves.copy()
    deep = np.isfinite(curves).all(axis=(1, 2))
    reach = np.isfinite(curves).all(axis=(0, 1)).sum()
    for at_z in curves.swapaxes(0, 1):
        last = at_z[:, reach - 1 : reach]
        head = np.column_stack([last, at_z[:, reach - _TAIL_POINTS : reach - 1] - last])
        head = (head - head[deep].mean(axis=0)) / (head.std(axis=0) + np.finfo(float).eps)
        rise = at_z[deep, reach:] - last[deep]
        normal = head[deep].T @ head[deep] + _TAIL_RIDGE * deep.sum() * np.eye(_TAIL_POINTS)
        slopes = np.linalg.solve(normal, head[deep].T @ rise)
        at_z[~deep, reach:] = (last + rise.mean(axis=0) + head @ slopes)[~deep]
    return curves


def emulated(inputs: np.ndarray, curves: np.ndarray, options: Options) -> PcaGp:
    """A Gaussian process of curves that have no noise."""
    return build(inputs, curves, np.zeros(curves.shape), options)


def _cosmologies(rows: Sequence[Cosmology]) -> Cosmology:
    """The rows together, without their amplitudes, which may be of either sort."""
    rows = [
        dataclasses.replace(row, amplitude=np.full((), np.nan), by_sigma_8=False) for row in rows
    ]
    return jax.tree.map(lambda *values: np.array(values, float)[:, None], *rows)


class Tables(NamedTuple):
    """The curves to emulate, from runs of CAMB. A curve is NaN beyond the k that its run reached.

    Attributes:
        cosmologies, inputs, log_transfer, neutrinos: of each run.
        variants: those of every run in turn, by A_s, with fields of the shape (variant, 1).
        log_boost: of P_cb, for each of those.
    """

    cosmologies: Cosmology
    inputs: Float[np.ndarray, "run input"]
    log_transfer: Float[np.ndarray, "run redshift point"]
    neutrinos: Float[np.ndarray, "run redshift point"]
    variants: Cosmology
    log_boost: Float[np.ndarray, "variant redshift point"]

    @classmethod
    def of(cls, jobs: Sequence[CambJob], runs: CambRun) -> "Tables":
        """The tables of some finished runs of CAMB."""
        first = _cosmologies([job.variants[0] for job in jobs])
        every = _cosmologies([variant for job in jobs for variant in job.variants])
        every = dataclasses.replace(every, amplitude=runs.A_s.reshape(-1, 1))
        # Massless neutrinos have no transfer function. Far inside their free streaming it is nil.
        ratio = np.nan_to_num(runs.neutrinos) * (np.asarray(first.omega_nu)[..., None] > 0)
        f_nu, ratios = every.f_nu[..., None], np.repeat(ratio, runs.A_s.shape[1], axis=0)
        total = runs.log_boost.reshape(ratios.shape) + 2.0 * np.log10(1.0 + f_nu * (ratios - 1.0))
        boost = np.asarray(cold_boost(f_nu, ratios, total, np))
        inputs = np.asarray(transfer_inputs(first, np))
        return cls(first, inputs, runs.log_transfer, ratio, every, boost)


@in_float64
def build_theory(space: Space, fixed: Mapping[str, float], progress: bool) -> Theory:
    """Run CAMB over a space, where the cache does not hold the runs, and emulate it."""
    import_camb()
    count = max(_MIN_RUNS, _RUNS_A_PARAMETER * costly_dimensions(space))
    design = enumerate(camb_design(space, fixed, count, seed=0))
    jobs = [
        CambJob(variants, K_RANGE[1] if i < _DEEP_RUNS else SHALLOW_K) for i, variants in design
    ]
    tables = Tables.of(jobs, run_all(jobs, progress))
    if np.isnan(tables.log_boost[..., 0]).any():
        raise InputError("HMcode fails within these bounds, as it may where w_0 + w_a nears zero")
    linear = LinearTheory(
        Grid.of(X, REDSHIFTS),
        emulated(tables.inputs, _completed(tables.log_transfer), _TRANSFER).mean_only(),
        emulated(tables.inputs, tables.neutrinos, NEUTRINOS).mean_only(),
    )
    inputs = np.asarray(linear.solve(tables.variants, np).inputs)
    boost = emulated(inputs, _completed(tables.log_boost), _BOOST).mean_only()
    return Theory(linear, boost, space, tuple(fixed.items()))
