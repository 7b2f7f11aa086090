"""`extend=True` past a suite's parameters: train on an inner box, and score the runs outside it.

Each box keeps the lower or the upper half of one parameter, or the middle of three. HMcode alone is
scored beside it, on the same runs and the same k and z.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import common
import numpy as np
import pandas as pd

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import PowerEmulator, mira_titan
from dgpfco_jax.cosmology.power.emulator import theory_emulator
from dgpfco_jax.cosmology.power.physics import chosen_physics
from dgpfco_jax.cosmology.ranges import Space
from dgpfco_jax.io.suites import public
from dgpfco_jax.io.suites.public import Finished

# The middle box keeps this share of the range of each of its three parameters.
MIDDLE = 0.75
# Below this k, in the suite's unit, its runs differ from theory by their few modes alone.
LEAST_K = 0.05


class Suite(NamedTuple):
    """Finished spectra, and the three parameters that are cut."""

    costly: Finished
    cheap: list[Finished]
    cut: tuple[str, ...]
    h_units: bool
    spectrum: str


def mira_titan_suite(redshifts: tuple[float, ...] = (0.0, 0.434, 1.006, 2.02)) -> Suite:
    """The fits of its 111 training cosmologies."""
    return fitted_suite([common.mira_titan(z) for z in redshifts])


def fitted_suite(fits: list[dgp.Result]) -> Suite:
    design, redshifts = fits[0].design, tuple(fit.attrs["redshift"] for fit in fits)
    kept = ~design.index.isin(mira_titan.TEST_NAMES)
    power = np.stack([cosmology.to_power(fit.x, fit.mean)[1] for fit in fits], axis=1)
    costly = Finished(design[kept], 10.0 ** fits[0].x, power[kept], redshifts)
    return Suite(costly, [], ("omega_m", "sigma_8", "h"), False, fits[0].attrs["spectrum"])


def goku_suite(redshifts: tuple[float, ...] = (0.0, 1.0)) -> Suite:
    root = common.data("goku-wide")
    cheap = list(public.goku_cheaper(root, redshifts).values())
    return Suite(public.goku_costly(root, redshifts), cheap, ("Omega_m", "A_s", "h"), True, "total")


def mf_box_suite(redshifts: tuple[float, ...] = (0.0, 1.0)) -> Suite:
    """Its 24 costly runs and its 10 test runs together."""
    root = common.data("mf-box")
    one, other = (
        public.mf_box_level(root, name, redshifts, public.MF_BOX_MAX_K)
        for name in public.MF_BOX_COSTLY
    )
    design = pd.concat([one.design, other.design], ignore_index=True)
    costly = one._replace(design=design, power=np.concatenate([one.power, other.power]))
    return Suite(costly, [], ("Omega_m", "A_s", "h"), True, "total")


def theory_of(suite: Suite) -> PowerEmulator:
    """HMcode over the whole suite."""
    design = pd.concat([runs.design for runs in (suite.costly, *suite.cheap)])
    theory = chosen_physics(design, Space.of(design, None), True, progress=False).theory
    return theory_emulator(theory)


def boxes(suite: Suite) -> Iterator[dict[str, tuple[float, float]]]:
    ends = {n: (suite.costly.design[n].min(), suite.costly.design[n].max()) for n in suite.cut}
    shares = 0.5 + 0.5 * MIDDLE * np.array([-1.0, 1.0])
    yield {name: tuple(low + shares * (high - low)) for name, (low, high) in ends.items()}
    for name in suite.cut[:2]:
        median = suite.costly.design[name].median()
        yield from ({name: (-np.inf, median)}, {name: (median, np.inf)})


def inner_emulator(suite: Suite, box: dict[str, Any], theory: PowerEmulator) -> PowerEmulator:
    def inside(runs: Finished) -> tuple[pd.DataFrame, np.ndarray]:
        kept = np.all([runs.design[name].between(*ends) for name, ends in box.items()], axis=0)
        return runs.design[kept], runs.power[kept]

    design, power = inside(suite.costly)
    return PowerEmulator.from_spectra(
        design,
        suite.costly.k,
        power,
        z=suite.costly.redshifts,
        h_units=suite.h_units,
        spectrum=suite.spectrum,
        cheaper=[dgp.Runs(*inside(runs), x=runs.k) for runs in suite.cheap],
        theory=theory,
        progress=False,
    )


def errors(suite: Suite, emulator: PowerEmulator, theory: PowerEmulator) -> np.ndarray:
    """Ours, our sd and HMcode's error, in dex, on axes (3, run outside the box, redshift, k)."""
    runs, used = suite.costly, suite.costly.k >= LEAST_K
    probe = {"params": runs.design, "k": np.median(runs.k), "h_units": suite.h_units}
    # Some of Goku's runs lie beyond theory's range too, where `extend` refuses them.
    outside = ~emulator.is_valid(**probe) & emulator.is_valid(**probe, extend=True)
    params = {name: runs.design[name].to_numpy()[outside, None] for name in runs.design}
    where = {"k": runs.k[used], "z": np.array(runs.redshifts), "h_units": suite.h_units}
    mean, sd = emulator.predict(params, **where, extend=True)
    whole = emulator.domain.with_fixed(params)
    if suite.spectrum == "total":
        alone = theory(whole, **where)
    else:
        cold_share = 1.0 - params["omega_nu"] / params["omega_m"]
        alone = cold_share[..., None] ** 2 * theory(whole, **where, kind="cb")
    truth = runs.power[outside][..., used]
    return np.array([np.log10(mean / truth), sd, np.log10(alone / truth)])


def scores(found: np.ndarray) -> dict[str, float]:
    ours, sd, alone = 100 * np.log(10) * found
    return {
        "runs": len(ours),
        "RMS [%]": np.sqrt(np.mean(ours**2)),
        "HMcode alone [%]": np.sqrt(np.mean(alone**2)),
        "RMS sd [%]": np.sqrt(np.mean(sd**2)),
        "coverage": np.mean(np.abs(ours) <= 1.96 * sd),
    }


def main() -> None:
    rows = []
    for name, load in {
        "MF-Box": mf_box_suite,
        "Mira-Titan": mira_titan_suite,
        "Goku": goku_suite,
    }.items():
        suite = load()
        theory = theory_of(suite)
        found = [errors(suite, inner_emulator(suite, box, theory), theory) for box in boxes(suite)]
        rows.append({"suite": name, "box": "middle", **scores(found[0])})
        rows.append({"suite": name, "box": "halves", **scores(np.concatenate(found[1:], axis=1))})
    common.table("past_box", rows)


if __name__ == "__main__":
    main()
