"""Build the theory that comes with the package, from the runs of `wide_design`.

Linear theory is a Gaussian process, with a second for Mira-Titan's region. The boost and the
feedback are networks.

Three more networks learn how each one's error varies over the region, and are then calibrated on
held-out runs. `benchmarks/theory.py` checks it on fresh runs.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from dgpfco_jax._base.devices import in_float64, in_threads
from dgpfco_jax._build.networks import (
    Examples,
    Layers,
    laplace_loss,
    polished,
    rms_error,
    thinned,
    train_network,
)
from dgpfco_jax.cosmology.interpolation import Grid
from dgpfco_jax.cosmology.parameters import FEEDBACK
from dgpfco_jax.cosmology.ranges import GOKU, MIRA_TITAN, NAMES, Space
from dgpfco_jax.cosmology.theory.building import (
    NEUTRINOS,
    CambJob,
    CambRun,
    Tables,
    camb_design,
    emulated,
    run_all,
)
from dgpfco_jax.cosmology.theory.model import (
    K_RANGE,
    REDSHIFTS,
    SHALLOW_K,
    LinearTheory,
    Network,
    Networks,
    Theory,
    X,
    total_over_cb,
)
from dgpfco_jax.cosmology.theory.shipped import (
    FEEDBACK_RANGE,
    FIXED,
    REGION,
    SPECIES_KINDS,
    WIDE,
    WIDEST,
    SpeciesNetworks,
    ten_parameter_theory,
    with_ten_parameters,
)
from dgpfco_jax.cosmology.theory.values import EPOCH_INPUTS, Epochs
from dgpfco_jax.emulator.training import NORMAL_95, Options

# In this corner of Goku's box dark energy stunts growth, and sigma_8 falls below 0.1. Only deep
# runs give HMcode's boost there.
_STUNTED = GOKU.with_bounds(GOKU.bounds | {"Omega_m": (0.22, 0.32), "w_0": (-0.1, 0.25)})._replace(
    joint=(GOKU.joint[0], 0.7**0.25)
)

# Feedback is simpler than the boost, and only the first few variants of a run have it.
_VARIANTS, _HEATED = 8, 4
# The runs reach this share of the range of log_T_AGN past its ends.
_HEAT_MARGIN = 0.03
# The design crowds towards this (−w_0 − w_a)^¼. Nearer to zero, the spectrum no longer changes.
_NEAREST_ROOT = 0.15


# The runs over the whole region, by CAMB's own densities. They reach the highest sigma_8 in Goku's
# box. The faintest spectra have runs of their own.
_WHOLE = WIDE.with_bounds(WIDE.bounds | WIDEST | {"sigma_8": (0.25, 1.65)})._replace(
    joint=(_NEAREST_ROOT, REGION.joint[1]), corner=REGION.corner
)
_FAINT = with_ten_parameters(_WHOLE.with_bounds(_WHOLE.bounds | {"sigma_8": (0.025, 0.4)}))
# A run is dropped if more than this share of its matter is baryons.
_MOST_BARYON_SHARE = 0.53


class _Counts(NamedTuple):
    """How many runs cover a region, and how many of those are deep (see `building`)."""

    total: int
    deep: int


def _jobs(space: Space, runs: _Counts, seed: int, even: bool = False) -> list[CambJob]:
    design = camb_design(space, FIXED, runs.total, seed, _VARIANTS, even)
    random = np.random.default_rng(seed)
    shares = random.uniform(-_HEAT_MARGIN, 1.0 + _HEAT_MARGIN, (runs.total, _HEATED))
    heat = FEEDBACK_RANGE.from_unit(shares[..., None])[..., 0]
    return [
        CambJob(variants, K_RANGE[1] if run < runs.deep else SHALLOW_K, heat[run].tolist())
        for run, variants in enumerate(design)
        if variants[0].omega_b <= _MOST_BARYON_SHARE * variants[0].omega_m
    ]


class WideDesign(NamedTuple):
    """The runs of CAMB.

    Attributes:
        wide: over both regions, and Goku's box.
        mira_titan: over that suite's, which needs more accuracy.
        held_out: further runs, spread evenly over each, on which the emulator's error is measured.
    """

    wide: list[CambJob]
    mira_titan: list[CambJob]
    held_out: list[CambJob]


def wide_design() -> WideDesign:
    """The runs of CAMB behind the package's theory."""
    crowded = WIDE._replace(joint=(_NEAREST_ROOT, WIDE.joint[1]))
    return WideDesign(
        _jobs(crowded, _Counts(896, 112), seed=0)
        + _jobs(_WHOLE, _Counts(640, 88), seed=9)
        + _jobs(with_ten_parameters(_WHOLE), _Counts(256, 20), seed=5)
        + _jobs(_FAINT, _Counts(24, 24), seed=10)
        + _jobs(GOKU, _Counts(224, 20), seed=4)
        + _jobs(_STUNTED, _Counts(20, 20), seed=8),
        _jobs(MIRA_TITAN, _Counts(384, 24), seed=1),
        _jobs(WIDE, _Counts(48, 20), seed=2, even=True)
        + _jobs(_WHOLE, _Counts(64, 24), seed=11, even=True)
        + _jobs(MIRA_TITAN, _Counts(16, 6), seed=3, even=True)
        + _jobs(GOKU, _Counts(14, 4), seed=6, even=True)
        + _jobs(with_ten_parameters(_WHOLE), _Counts(14, 4), seed=7, even=True),
    )


_TRANSFER = Options("smooth", components=80, shared=True)
_REFINED = _TRANSFER._replace(components=32)
_TAIL = Options("smooth", components=12, shared=True, quick=True)
# The neutrinos' share of a spectrum is small, and needs only one run in this many.
_NEUTRINO_STRIDE = 4
# The linear spectrum has a kernel at so many of its runs.
_KERNELS = 1400
_BOOST, _FEEDBACK = Layers((80, 80, 80, 48), 280_000), Layers((64, 64, 64, 32), 100_000)
_ERROR = Layers((32, 16), 6_000)

# `early` has an infinite slope where w_0 + w_a is zero, and the matter shares say the same.
_BOOST_INPUTS = ~np.isin(EPOCH_INPUTS, ["early"])
_LINEAR_INPUTS = _BOOST_INPUTS & ~np.isin(
    EPOCH_INPUTS, ["n_s", "level", "slope", "bend", "level then"]
)
# Only what keeps its meaning at another N_eff, running or dark energy.
_FEEDBACK_INPUTS = np.isin(
    [*EPOCH_INPUTS, FEEDBACK],
    [
        *("log omega_m", "baryon share", "f_nu", "h", "log growth", "slope", "bend"),
        *("level then", "log matter share then", "log_z", FEEDBACK),
    ],
)

# Each point counts by the root of its share of log k. Those beyond the shallow runs count less, as
# do the redshifts beyond `_SURVEY_Z`. Mira-Titan's region counts more.
_TAIL_SHARE, _SURVEY_Z, _EARLY_CHANCE, _MIRA_TITAN_CHANCE = 0.3, 2.7, 0.4, 2.0
_SHARES = np.sqrt(np.gradient(X)) * np.where(np.log10(SHALLOW_K) < X, _TAIL_SHARE, 1.0)
# HMcode extrapolates a shallow run's linear spectrum. Its boost is then right only while the sd of
# the density, in the smallest of theory's windows, is above this. Below, it is up to 7% off.
_LEAST_SHALLOW_SD = 1.2
# The held-out runs lie on the grid, and so show no error of interpolation. To allow for that, the
# 95% intervals are made to cover this share of them. The factor is averaged over this many k.
_COVERED, _CALIBRATION_POINTS = 0.975, 31

Curves = Float[np.ndarray, "variant redshift point"]


class Sample(NamedTuple):
    """The networks' training data, for each variant of each run at each redshift."""

    inputs: Float[np.ndarray, "variant redshift input"]
    heated_inputs: Float[np.ndarray, "variant redshift more"]
    chances: Float[np.ndarray, "variant redshift"]
    log_boost: Curves
    log_feedback: Curves

    @classmethod
    def of(
        cls, jobs: Sequence[CambJob], runs: CambRun, tables: Tables, linear: LinearTheory
    ) -> "Sample":
        """The inputs are those that a prediction will have, from the emulated linear theory."""
        variants = jax.tree.map(lambda field: field[:, None], tables.variants)
        solved = linear.solve(variants, np)
        inputs = np.asarray(Epochs.of(linear, linear.grid.log_z, np).inputs(solved, np))
        # The variants without feedback repeat the others' strengths, and have no curve.
        heat = np.ravel([np.resize(job.log_T_AGN, _VARIANTS) for job in jobs])
        heat = heat[:, None, None] + 0.0 * inputs[..., :1]
        log_feedback = np.full(runs.log_boost.shape, np.nan)
        log_feedback[:, :_HEATED] = runs.log_feedback

        level, slope, bend = (
            inputs[..., EPOCH_INPUTS.index(n)] for n in ("level then", "slope", "bend")
        )
        is_low = np.exp(0.5 * level + 0.25 * (slope + bend)) < _LEAST_SHALLOW_SD
        is_wrong = is_low & np.isnan(tables.log_boost[..., -1])
        params = np.concatenate([solved.value(name, np) for name in NAMES], axis=-1)
        chances = np.where(MIRA_TITAN.contains(params, False), _MIRA_TITAN_CHANCE, 1.0)
        return cls(
            inputs,
            np.concatenate([inputs, heat], axis=-1),
            chances * np.where(REDSHIFTS > _SURVEY_Z, _EARLY_CHANCE, 1.0),
            np.where(is_wrong[..., None], np.nan, tables.log_boost),
            log_feedback.reshape(tables.log_boost.shape),
        )

    def examples(self, inputs: np.ndarray, curves: Curves) -> Examples:
        """The training examples, with one row for each variant and redshift."""
        rows = self.chances.size
        return Examples(
            inputs.reshape(rows, -1), curves.reshape(rows, -1), self.chances.ravel(), _SHARES
        )


def _curve_network(examples: Examples, used: np.ndarray, shape: Layers, progress: bool) -> Network:
    centre = np.nanmean(examples.curves, axis=0)
    return train_network(examples, used, shape, rms_error, centre, progress)


def _errors_of(network: Network, examples: Examples) -> Examples:
    return examples._replace(curves=np.asarray(network.mean(examples.inputs, np)) - examples.curves)


def _error_network(both: Sequence[Examples], used: np.ndarray, progress: bool) -> Network:
    """Train a network for ln(sd) on the training errors, and scale it on held-out ones."""
    errors, held_out = both
    centre = np.log(np.nanmean(np.abs(errors.curves), axis=0))
    network = train_network(errors, used, _ERROR, laplace_loss, centre, progress)
    scores = np.abs(held_out.curves) / np.exp(network.mean(held_out.inputs, np))
    log_factor = np.log(np.nanquantile(scores, _COVERED, axis=0) / NORMAL_95)
    log_factor = uniform_filter1d(log_factor, _CALIBRATION_POINTS, mode="nearest")
    return dataclasses.replace(network, centre=network.centre + log_factor)


def _transfer(linear: LinearTheory, tables: Tables) -> np.ndarray:
    weights = linear.transfer_weights(tables.cosmologies, tables.inputs, np)
    found = linear.transfer.centre + weights @ linear.transfer.basis
    return np.reshape(found, tables.log_transfer.shape)


def _with_tails(tables: Tables) -> np.ndarray:
    """The transfer functions, with each shallow run's tail emulated from the many deep runs."""
    curves = tables.log_transfer.copy()
    deep, reach = np.isfinite(curves).all(axis=(1, 2)), np.isfinite(curves).all(axis=(0, 1)).sum()
    last = curves[..., reach - 1 : reach]
    tail = emulated(tables.inputs[deep], curves[deep, :, reach:] - last[deep], _TAIL)
    rise = np.reshape(tail.mean(tables.inputs, np), (*curves.shape[:2], -1))
    curves[~deep, :, reach:] = (last + rise)[~deep]
    return curves


def _linear_theory(tables: Tables, is_refined: np.ndarray) -> tuple[LinearTheory, np.ndarray]:
    """Emulate linear theory, and return each run's leave-one-out error too.

    The runs marked `is_refined` train the emulator of Mira-Titan's region.
    """
    curves = _with_tails(tables).reshape(len(is_refined), -1)
    rough = emulated(
        tables.inputs[~is_refined], curves[~is_refined], _TRANSFER._replace(quick=True)
    )
    transfer = polished(rough, curves[~is_refined])
    # The components are orthogonal. Scaled to unit size, each counts as it does in the curves.
    sizes = np.linalg.norm(transfer.basis, axis=1)
    along = (curves[is_refined] - transfer.centre) @ transfer.basis.T / sizes
    refined = emulated(tables.inputs[is_refined], along, _REFINED).mapped(lambda part: part / sizes)
    some = slice(None, None, _NEUTRINO_STRIDE)
    neutrinos = emulated(tables.inputs[some], tables.neutrinos[some], NEUTRINOS)
    quick = thinned(transfer, curves[~is_refined], _KERNELS)
    linear = LinearTheory(Grid.of(X, REDSHIFTS), quick, neutrinos.mean_only(), refined.mean_only())

    left_out = np.empty(curves.shape)
    left_out[~is_refined] = transfer.left_out_errors()
    left_out[is_refined] = refined.left_out_errors() @ transfer.basis
    unfitted = _transfer(linear, tables) - tables.log_transfer
    return linear, np.hypot(left_out.reshape(unfitted.shape), unfitted)


@in_float64
def build_wide_theory(design: WideDesign, progress: bool) -> Theory:
    """Run CAMB, where the cache does not hold the runs, and emulate it."""
    training, held_out = design.wide + design.mira_titan, design.held_out
    runs, test_runs = run_all(training, progress), run_all(held_out, progress)
    tables, test_tables = Tables.of(training, runs), Tables.of(held_out, test_runs)
    linear, left_out = _linear_theory(tables, np.arange(len(training)) >= len(design.wide))
    sample = Sample.of(training, runs, tables, linear)
    test = Sample.of(held_out, test_runs, test_tables, linear)

    predicted = _transfer(linear, test_tables)
    linear_errors = [
        one.examples(one.inputs, np.repeat(errors, runs.A_s.shape[1], axis=0))
        for one, errors in ((sample, left_out), (test, predicted - test_tables.log_transfer))
    ]
    linear_error = _error_network(linear_errors, _LINEAR_INPUTS, progress)

    def learnt(both: list[Examples], used: np.ndarray, shape: Layers) -> tuple[Network, Network]:
        network = _curve_network(both[0], used, shape, progress)
        return network, _error_network([_errors_of(network, one) for one in both], used, progress)

    boosts = [one.examples(one.inputs, one.log_boost) for one in (sample, test)]
    ratios = [one.examples(one.heated_inputs, one.log_feedback) for one in (sample, test)]
    tasks = (boosts, _BOOST_INPUTS, _BOOST), (ratios, _FEEDBACK_INPUTS, _FEEDBACK)
    (boost, boost_error), (feedback, feedback_error) = in_threads(lambda task: learnt(*task), tasks)
    networks = Networks(linear_error, boost_error, feedback, feedback_error)
    fixed = tuple(FIXED.items())
    return Theory(linear, boost, REGION, fixed, networks=networks)


# The factor for fewer massive neutrinos is learnt from pairs of runs: over the region, over Goku's
# box, and for light neutrinos over wider priors than either. One pair in four has two species.
_LIGHT = WIDE.with_bounds(
    WIDE.bounds
    | {"omega_cdm": (0.06, 0.3), "omega_b": (0.009, 0.058), "m_nu": (0.0, 0.4)}
    | {"w_0": (-1.6, 0.25), "w_a": (-3.0, 1.3)}
)._replace(joint=(GOKU.joint[0], 4.6**0.25))
_PAIRS = (
    (with_ten_parameters(WIDE._replace(joint=(_NEAREST_ROOT, WIDE.joint[1]))), _Counts(112, 12)),
    (GOKU, _Counts(48, 6)),
    (_LIGHT, _Counts(64, 6)),
)
_PAIR_VARIANTS, _TWO_SPECIES = 3, (2, 7)


def species_design() -> list[CambJob]:
    """The runs with fewer than three massive neutrinos. Each is also run with three."""
    return [
        CambJob(
            variants,
            K_RANGE[1] if run < runs.deep else SHALLOW_K,
            species=2 if run % 8 in _TWO_SPECIES else 1,
        )
        for seed, (space, runs) in enumerate(_PAIRS, 20)
        for run, variants in enumerate(camb_design(space, FIXED, runs.total, seed, _PAIR_VARIANTS))
    ]


def _paired_runs(jobs: Sequence[CambJob], progress: bool) -> tuple[CambRun, CambRun, CambRun]:
    """The runs with three species; and with fewer, at the same A_s and at the same sigma_8."""
    three = run_all([job._replace(species=3) for job in jobs], progress)
    both = []
    for job, *amplitudes in zip(jobs, three.A_s, three.sigma_8, strict=True):
        variants = [
            dataclasses.replace(variant, amplitude=value, by_sigma_8=bool(by_sigma_8))
            for by_sigma_8, values in enumerate(amplitudes)
            for variant, value in zip(job.variants, values, strict=True)
        ]
        both.append(job._replace(variants=variants))
    fewer = run_all(both, progress)
    halves = (np.split(part, 2, axis=1) for part in (fewer.log_boost, fewer.A_s, fewer.sigma_8))
    same_A_s, same_sigma_8 = (
        fewer._replace(log_boost=boost, A_s=A_s, sigma_8=sigma_8)
        for boost, A_s, sigma_8 in zip(*halves, strict=True)
    )
    return three, same_A_s, same_sigma_8


_SPECIES = Layers((48, 48, 32), 16_000)
_SPECIES_INPUTS = np.append(
    np.isin(
        EPOCH_INPUTS,
        [
            *("log omega_m", "baryon share", "log equality", "log omega_nu", "h", "log growth"),
            *("slope", "bend", "level then", "log matter share then", "log_z"),
        ],
    ),
    [True, True],
)
# The error counts in proportion to f_nu, up to this. The neutrinos' own spectrum counts less.
_HEAVY, _OWN_SPECTRUM_SHARE = 0.02, 0.05
# One pair in so many is kept out of the training, to calibrate the error.
_HELD_OUT = 9


def _log_spectra(
    jobs: Sequence[CambJob], runs: CambRun
) -> Float[np.ndarray, "variant z kind point"]:
    """The `SPECIES_KINDS`, but for their tilt."""
    tables = Tables.of(jobs, runs)
    transfer, ratio = (
        np.repeat(part, _PAIR_VARIANTS, axis=0) for part in (tables.log_transfer, tables.neutrinos)
    )
    cold = transfer + np.log10(tables.variants.amplitude)[..., None]
    f_nu, boost = tables.variants.f_nu[..., None], tables.log_boost
    linear, total = (2.0 * np.log10(total_over_cb(f_nu, ratio, b, np)) for b in (0.0, boost))
    own = 2.0 * np.log10(np.where(ratio > 0, ratio, np.nan))
    return cold[:, :, None] + np.stack([0.0 * cold, linear, boost, boost + total, own], axis=2)


def _species_examples(jobs: Sequence[CambJob], progress: bool) -> Examples:
    three, *fewer = _paired_runs(jobs, progress)
    linear, usual = ten_parameter_theory().linear, _log_spectra(jobs, three)
    c = jax.tree.map(lambda field: field[:, None], Tables.of(jobs, three).variants)
    of_epochs = Epochs.of(linear, linear.grid.log_z, np).inputs(linear.solve(c, np), np)
    species = np.repeat([job.species for job in jobs], _PAIR_VARIANTS)[:, None, None]
    sizes = np.stack([SpeciesNetworks.size(c, species, kind) for kind in SPECIES_KINDS], axis=2)
    inputs = [SpeciesNetworks.inputs(of_epochs, species, held, np) for held in (False, True)]
    curves = [(_log_spectra(jobs, runs) - usual) / sizes for runs in fewer]
    chances = np.minimum(c.f_nu[..., 0], _HEAVY) * np.where(REDSHIFTS > _SURVEY_Z, _EARLY_CHANCE, 1)
    shares = np.where(np.array(SPECIES_KINDS) == "linear_nu", _OWN_SPECTRUM_SHARE, 1.0)
    rows = len(fewer) * chances.size
    return Examples(
        np.reshape(inputs, (rows, -1)),
        np.reshape(curves, (rows, -1)),
        np.resize(chances, rows),
        np.outer(shares, _SHARES).ravel(),
    )


@in_float64
def build_species_networks(jobs: Sequence[CambJob], progress: bool) -> SpeciesNetworks:
    """Run CAMB, where the cache does not hold the runs, and learn the factor between the pairs."""
    training = [job for i, job in enumerate(jobs) if i % _HELD_OUT]
    both = [_species_examples(some, progress) for some in (training, jobs[::_HELD_OUT])]
    factor = _curve_network(both[0], _SPECIES_INPUTS, _SPECIES, progress)
    # The error is not in units of f_nu: CAMB's own noise does not shrink with the mass.
    is_own = np.repeat(SPECIES_KINDS, X.size) == "linear_nu"
    errors = []
    for examples in (_errors_of(factor, one) for one in both):
        f_nu = examples.inputs[:, EPOCH_INPUTS.index("f_nu"), None]
        errors.append(examples._replace(curves=examples.curves * np.where(is_own, 1.0, f_nu)))
    return SpeciesNetworks(factor, _error_network(errors, _SPECIES_INPUTS, progress))
