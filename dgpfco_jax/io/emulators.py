"""Emulators as JSON and plain arrays. The names here are part of the saved format."""

import dataclasses
import functools
import hashlib
import warnings
from pathlib import Path

import numpy as np

from dgpfco_jax._base.checks import within
from dgpfco_jax._base.errors import FitWarning
from dgpfco_jax._base.files import PathLike
from dgpfco_jax._base.types import Arrays, Attrs
from dgpfco_jax.cosmology.interpolation import Grid
from dgpfco_jax.cosmology.power import kinds
from dgpfco_jax.cosmology.power.consensus import Consensus
from dgpfco_jax.cosmology.power.domain import Domain, Reach
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.model import PowerModel, point_at
from dgpfco_jax.cosmology.power.physics import default_physics
from dgpfco_jax.cosmology.power.simulations import Simulations, slope_in_z
from dgpfco_jax.cosmology.ranges import Space
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.shipped import read_shipped, ten_parameter_theory, write_shipped
from dgpfco_jax.cosmology.theory.values import theory_values
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.emulator.model import CurveModel
from dgpfco_jax.emulator.multifidelity import MultiFidelity
from dgpfco_jax.emulator.outputs import OutputLayout
from dgpfco_jax.emulator.pca_gp import PcaGp, linear_part

_THEORY, _CONSENSUS = "theory_", "consensus_"
# The cosmologies at which an emulator of version 1 is compared with theory, to find its convention.
_PROBES = 24
GOKU_CREDIT = (
    "Goku: Yang, Bird and Ho, arXiv:2501.06296. Copyright (c) 2025 Yanhui Yang, under the MIT "
    "licence"
)
CONSENSUS_CREDIT = (
    f"{GOKU_CREDIT}. Aemulus ν: DeRose et al., arXiv:2303.09762. Copyright (c) 2023 "
    "AemulusProject, under the MIT licence. Dark Emulator 2: arXiv:2605.28596. Copyright (c) 2026 "
    "Satoshi Tanaka, Takahiro Nishimichi, Yosuke Kobayashi, under the MIT licence. Heavy neutrinos "
    "follow Adamek et al., arXiv:2211.12457"
)
_SHIPPED = Path(__file__).parent / "shipped"


def _multifidelity(meta: Attrs, arrays: Arrays) -> MultiFidelity:
    if "kernels" in meta:
        return MultiFidelity.restored(arrays, meta["kernels"])
    # Version 1 has one level, whose components each have their own process.
    derived = linear_part(*(arrays[name] for name in ("design", "dual", "amplitude", "trend")))
    derived["spread"] = np.ones(len(arrays["basis"]))
    tables = PcaGp.restored(arrays | derived, meta["kernel"])
    return MultiFidelity((tables,), np.zeros((0, tables.centre.size)))


def pack_generic(emulator: Emulator) -> tuple[Attrs, Arrays]:
    """An `Emulator` as JSON and arrays. A baseline function is replaced by an emulator of it."""
    baseline = emulator.core.baseline
    if baseline is not None and not baseline.stands_in_well:
        warnings.warn(
            "a function cannot be saved, so the file holds an emulator of the baseline, whose RMS "
            f"error is {baseline.stand_in_error:.2g}. The sd includes that error. To use the "
            "function itself, call load(path, baseline=function)",
            FitWarning,
            stacklevel=3,
        )
    core = emulator.core.standing_in()
    meta = {
        "names": emulator.names,
        "kernels": core.gp.kernels,
        "attrs": emulator.attrs,
        "units": emulator.units,
        "log": core.log,
    }
    own = {name: np.asarray(getattr(core, name)) for name in ("x", "low", "high")}
    own |= {} if core.limits is None else {"limits": np.asarray(core.limits)}
    named = {} if emulator.layout is None else {"layout": emulator.layout.saved}
    return meta | named, core.gp.arrays() | own


def unpack_generic(meta: Attrs, arrays: Arrays) -> Emulator:
    """The inverse of `pack_generic`."""
    own = arrays["x"], arrays["low"], arrays["high"]
    gp, log = _multifidelity(meta, arrays), meta.get("log", False)
    core = CurveModel(gp, *own, log=log, limits=arrays.get("limits"))
    layout = OutputLayout(**meta["layout"]) if "layout" in meta else None
    return Emulator(meta["names"], core, meta.get("attrs", {}), meta.get("units", {}), layout)


def pack_power(emulator: PowerEmulator) -> tuple[Attrs, Arrays]:
    """A `PowerEmulator` as JSON and arrays.

    Its theory is included, so that a later release's theory cannot change its predictions.
    """
    core, domain = emulator.core, emulator.domain
    meta: dict[str, object] = {
        "spectrum": emulator.spectrum,
        "space": domain.space._asdict(),
        "redshifts": domain.redshifts,
        "in_h_units": domain.trained.in_h_units,
        "baseline": domain.baseline,
        "convention": domain.convention,
        "fixed": domain.fixed,
        "ratio": domain.ratio,
    }
    arrays: Arrays = {}
    if core.simulations:
        grid, gp = core.simulations.grid, core.simulations.gp
        meta["kernels"] = gp.kernels
        arrays |= gp.arrays() | {"x": np.asarray(grid.x), "slopes": np.asarray(grid.slopes)}
        arrays["z_slope"] = np.asarray(core.simulations.z_slope)
    if core.consensus:
        meta["credit"] = CONSENSUS_CREDIT
        arrays |= core.consensus.arrays(_CONSENSUS)
    if core.theory:
        meta["theory"], tables = core.theory.saved()
        arrays |= {_THEORY + name: table for name, table in tables.items()}
    return meta, arrays


def _with_shipped_theory(name: str, core: PowerModel) -> PowerEmulator:
    """An emulator of version 1, with the other kinds of spectrum if the shipped theory holds."""
    space, theory, fixed = default_physics(core.domain.space)
    domain = core.domain._replace(fixed=None if fixed is None else tuple(fixed.items()))
    if theory is None or not within(np.array(domain.redshifts), *Reach.of(theory).z).all():
        return PowerEmulator(name, PowerModel.of(domain, None, core.simulations))
    params = space.from_unit(np.random.default_rng(0).uniform(0.1, 0.9, (_PROBES, 8)))
    if not kinds.is_linear(name) and (solved := point_at(domain, theory, params).solved):
        x, z = np.asarray(core.x), domain.redshifts[0]
        at = theory_values(theory, solved, x, z)
        log_power = np.log10(PowerEmulator(name, core)(params, z=z, extrapolate=True))
        domain = domain._replace(convention=kinds.convention_of(name, x, at, log_power))
    domain = domain._replace(theory=Reach.of(theory))
    return PowerEmulator(
        kinds.exact_name(name, domain.convention), PowerModel.of(domain, theory, core.simulations)
    )


def unpack_power(meta: Attrs, arrays: Arrays, theory: Theory | None = None) -> PowerEmulator:
    """The inverse of `pack_power`, given any theory that was left out."""
    space, z = Space.restored(meta["space"]), tuple(meta["redshifts"])
    simulations = None
    if "theory" in meta:
        own = {
            name.removeprefix(_THEORY): a for name, a in arrays.items() if name.startswith(_THEORY)
        }
        theory = Theory.restored(meta["theory"], own)
    if "x" in arrays:
        grid = Grid(arrays["x"], np.log1p(z), arrays["slopes"])
        gp = _multifidelity(meta, arrays)
        slope = arrays["z_slope"] if "z_slope" in arrays else slope_in_z(gp, grid)
        simulations = Simulations(gp, grid, slope)
    x = arrays["x" if simulations else _THEORY + "x"]
    trained = Reach((float(x[0]), float(x[-1])), (z[0], z[-1]), meta.get("in_h_units", False))
    is_linear = kinds.is_linear(meta["spectrum"])
    if "baseline" not in meta:
        is_analytic = space.has_the_eight and meta["kernel"] != "paper"
        domain = Domain(
            space, z, trained, "analytic" if is_analytic else "none", is_linear=is_linear
        )
        return _with_shipped_theory(meta["spectrum"], PowerModel.of(domain, None, simulations))
    fixed = None if meta["fixed"] is None else tuple((name, value) for name, value in meta["fixed"])
    reach = None if theory is None else Reach.of(theory)
    ratio = meta.get("ratio")  # It came with format version 3.
    domain = Domain(
        space, z, trained, meta["baseline"], meta["convention"], reach, fixed, ratio, is_linear
    )
    core = PowerModel.of(domain, theory, simulations)
    if simulations and _CONSENSUS + "shift" in arrays:
        core = core.with_consensus(Consensus.restored(simulations.grid, arrays, _CONSENSUS))
    return PowerEmulator(meta["spectrum"], core)


def _digest(theory: Theory) -> str:
    return hashlib.sha256(np.asarray(theory.linear.transfer.dual, "<f8").tobytes()).hexdigest()


def write_goku(emulator: PowerEmulator, path: PathLike) -> None:
    """Write a file that can take the place of the package's Goku emulator.

    It lacks the theory, which the package has, and the inverse Cholesky factors of the many cheap
    runs, which can be computed again.
    """
    core = emulator.core
    meta, arrays = pack_power(
        PowerEmulator(emulator.spectrum, dataclasses.replace(core, theory=None))
    )
    meta = {**meta, "credit": GOKU_CREDIT, "theory_digest": core.theory and _digest(core.theory)}
    for cheap in range(len(meta["kernels"]) - 1):
        arrays[f"term{cheap}_whiten"] = arrays[f"term{cheap}_whiten"][:, :0]
    write_shipped(path, meta, arrays, single=("basis", "rest"))


def read_goku(path: PathLike) -> PowerEmulator:
    """The inverse of `write_goku`."""
    (meta, arrays), theory = read_shipped(path), ten_parameter_theory()
    if meta["theory_digest"] != _digest(theory):
        raise RuntimeError(f"{path} was built on another theory: run `dgpfco build-goku` again")
    for cheap, kernel in enumerate(meta["kernels"][:-1]):
        term = PcaGp.restored(arrays, kernel, f"term{cheap}_")
        arrays[f"term{cheap}_whiten"] = term.whiten_of_exact_runs()
    return unpack_power(meta, arrays, theory)


@functools.cache
def shipped_goku() -> PowerEmulator:
    """Load the Goku emulator that comes with the package."""
    return read_goku(_SHIPPED / "goku.npz")


def _goku_digest() -> str:
    return hashlib.sha256((_SHIPPED / "goku.npz").read_bytes()).hexdigest()


def write_consensus(consensus: Consensus, path: PathLike) -> None:
    """Write a file that can take the place of the package's consensus. It lacks Goku itself."""
    meta = {"credit": CONSENSUS_CREDIT, "goku_digest": _goku_digest()}
    write_shipped(path, meta, consensus.arrays(""), single=())


def read_consensus(path: PathLike) -> PowerEmulator:
    """The package's Goku emulator, with the tables that `write_consensus` wrote."""
    (meta, arrays), goku = read_shipped(path), shipped_goku()
    if meta["goku_digest"] != _goku_digest() or (suite := goku.core.simulations) is None:
        raise RuntimeError(f"{path} was built on another Goku: run `dgpfco build-consensus` again")
    consensus = Consensus.restored(suite.grid, arrays, "")
    return PowerEmulator(goku.spectrum, goku.core.with_consensus(consensus))


@functools.cache
def shipped_consensus() -> PowerEmulator:
    """Load the consensus of suites that comes with the package."""
    return read_consensus(_SHIPPED / "consensus.npz")
