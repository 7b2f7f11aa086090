"""Train the package's Goku emulator, without two errors that all of Goku's runs share.

*Phases.* The runs start from one random field. Goku's authors measured its effect with a second run
of opposite phases, and publish a factor at each k and z that takes it out.

*Growth.* On linear scales a run has up to 3% more power than linear theory, at every redshift. The
excess falls with omega_m, and jumps by 1% where m_nu is below 0.058 eV: there Goku's normal
hierarchy gives way to one massive neutrino. It acts as a change of A_s. So each run's excess is
measured where theory is exact, and HMcode's response to that change of A_s is divided out. That
also takes Goku's neutrinos to our three equal masses, but for the shape of their free streaming.

Many runs of high amplitude also have a large, erratic excess of power at high k and low z. Training
finds such cheap runs where they are a minority. In the large box above sigma_8 = 1 they are the
majority, so there they are found by comparison with HMcode.

`benchmarks/suites.py` checks that each correction brings Goku closer to other suites.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax.cosmology.power.emulator import PowerEmulator, theory_emulator
from dgpfco_jax.cosmology.theory.shipped import ten_parameter_theory
from dgpfco_jax.emulator.levels import Runs
from dgpfco_jax.io.suites import public
from dgpfco_jax.io.suites.public import Finished

# The excess is averaged up to this k in h/Mpc, at the last redshift.
_LINEAR_K = 0.07
# The large box is used up to this k in h/Mpc. At low amplitudes, its lattice of particles shows
# beyond that.
_RESOLVED_K = 2.1
# At that k and up to this z, a sound run of it is below this times HMcode.
_FAULT_Z, _MOST_OVER_HMCODE = 1.0, 1.035


class GokuRuns(NamedTuple):
    """The costly runs, and the cheap ones of the large box and of the small one."""

    costly: Finished
    large_box: Finished
    small_box: Finished

    @classmethod
    def read(cls, **folders: Path) -> "GokuRuns":
        """Read the runs of the named designs as they are published, and join them."""
        z = public.GOKU_REDSHIFTS
        found = {
            n: [public.goku_costly(at, z), *public.goku_cheaper(at, z).values()]
            for n, at in folders.items()
        }
        levels = []
        for parts in zip(*found.values(), strict=True):
            named = zip(found, parts, strict=True)
            design = pd.concat([part.design.add_prefix(f"{name} ", axis=0) for name, part in named])
            power = np.concatenate([part.power for part in parts])
            levels.append(parts[0]._replace(design=design, power=power))
        return cls(*levels)

    def without_phases(self, narrow: Path) -> "GokuRuns":
        """Correct the costly runs for their shared phases.

        The cheap runs need no correction, since only their differences are used.
        """
        factors = public.phase_corrections(narrow, self.costly.k)
        return self._replace(costly=self.costly._replace(power=self.costly.power * factors))

    def without_excess_growth(self) -> "GokuRuns":
        """Divide out each run's excess over linear theory.

        The small box has no linear scales, so it takes the excess of the same cosmology in the
        large box.
        """
        costly, cheap = _log_excess(self.costly), _log_excess(self.large_box)
        # The large box's own phases add a constant, which the runs at costly points show.
        designs = self.large_box.design.to_numpy(), self.costly.design.to_numpy()
        apart = np.abs(designs[0][:, None] - designs[1]) / np.ptp(designs[0], axis=0)
        cheap += np.mean(costly - cheap[apart.sum(axis=-1).argmin(axis=0)])
        return GokuRuns(*map(_without_excess, self, (costly, cheap, cheap)))

    def with_sound_large_box(self) -> "GokuRuns":
        """Drop the large box's faulty runs, and hold its ratio to HMcode at unresolved k.

        If it ended there, the emulator would have a step where the small box takes over.
        """
        runs, hmcode = self.large_box, _hmcode(self.large_box)
        resolved = runs.k <= _RESOLVED_K
        over = (runs.power / hmcode)[..., resolved][..., -1]
        power = np.where(resolved, runs.power, over[..., None] * hmcode)
        sound = over[:, np.array(runs.redshifts) <= _FAULT_Z].max(axis=1) < _MOST_OVER_HMCODE
        return self._replace(large_box=runs._replace(design=runs.design[sound], power=power[sound]))

    def arguments(self) -> dict[str, Any]:
        """The arguments of `PowerEmulator.from_spectra` for these runs."""
        cheaper = [
            Runs(runs.design, runs.power, name=f"box of {box} Mpc/h")
            for box, runs in zip(public.GOKU_BOXES, self[1:], strict=True)
        ]
        return {
            "design": self.costly.design,
            "k": self.costly.k,
            "power": self.costly.power,
            "z": self.costly.redshifts,
            "h_units": True,
            "spectrum": "total",
            "cheaper": cheaper,
            "theory": True,
        }


def _hmcode(runs: Finished, amplitude: np.ndarray | float = 1.0) -> np.ndarray:
    """HMcode at some runs, with their A_s times a factor. Theory was trained on Goku's box too."""
    design, z = runs.design.assign(A_s=runs.design.A_s * amplitude), np.array(runs.redshifts)
    theory = theory_emulator(ten_parameter_theory())
    power = theory(design, runs.k, z[:, None], h_units=True, extrapolate=True)
    return np.asarray(power).swapaxes(0, 1)


def _log_excess(runs: Finished) -> Float[np.ndarray, " run"]:
    return np.log(runs.power / _hmcode(runs))[:, -1, runs.k <= _LINEAR_K].mean(axis=1)


def _without_excess(runs: Finished, log_excess: Float[np.ndarray, " run"]) -> Finished:
    return runs._replace(power=runs.power * _hmcode(runs) / _hmcode(runs, np.exp(log_excess)))


def corrected_runs(wide: Path, narrow: Path) -> GokuRuns:
    """The corrected runs that the package's Goku emulator is trained on."""
    published = GokuRuns.read(wide=wide, narrow=narrow)
    return published.without_phases(narrow).without_excess_growth().with_sound_large_box()


def build_goku(wide: Path, narrow: Path, progress: bool) -> PowerEmulator:
    """Train the package's Goku emulator from the folders of the two designs."""
    return PowerEmulator.from_spectra(**corrected_runs(wide, narrow).arguments(), progress=progress)
