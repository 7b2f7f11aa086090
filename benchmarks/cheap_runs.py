"""Many cheap runs and a few costly ones: the Goku and MF-Box suites. It needs CAMB.

The error is the mean of |P / P_true − 1|. The first run spends some minutes in CAMB, for each
suite's theory; the time of training is taken after that.
"""

import resource

import common
import numpy as np

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.io.suites import goku, mf_box
from dgpfco_jax.io.suites.finished import Finished

GOKU_FOLDS = 7
KIB_PER_GB = 1e9 / 1024


def scores(error_dex: np.ndarray, sd_dex: np.ndarray) -> dict[str, float]:
    return {
        "error [%]": 100 * np.mean(np.abs(10.0**error_dex - 1)),
        "coverage": np.mean(np.abs(error_dex) <= 1.96 * sd_dex),
    }


def arguments(costly: Finished, cheap: list[Finished], theory: bool) -> dict[str, object]:
    """What `from_spectra` and `cross_validate` take after the design, k and the power."""
    return {
        "z": costly.redshifts,
        "h_units": True,
        "spectrum": "total",
        "cheaper": [dgp.Runs(runs.design, runs.power, x=runs.k) for runs in cheap],
        "theory": theory,
        "progress": False,
    }


def goku_rows() -> list[dict[str, object]]:
    """Each costly cosmology is left out of every level."""
    root, rows = common.data("goku-wide"), []
    for redshifts, theory in (((0.0,), False), ((0.0,), True), (goku.REDSHIFTS, True)):
        costly, cheap = goku.costly(root, redshifts), goku.cheaper(root, redshifts).values()
        given = costly.design, costly.k, costly.power
        options = arguments(costly, list(cheap), theory)
        found = cosmology.cross_validate(*given, folds=GOKU_FOLDS, **options)
        rows.append(
            {"redshifts": len(redshifts), "theory": theory, **scores(found.error, found.sd)}
        )
    rows[-1]["training [s]"] = common.seconds(
        lambda: cosmology.PowerEmulator.from_spectra(*given, **options)
    )
    rows[-1]["peak [GB]"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / KIB_PER_GB
    return rows


def mf_box_rows() -> list[dict[str, object]]:
    """On the ten test runs at z = 0. The authors' three costly runs are the last of the 24."""
    root, rows = common.data("mf-box"), []
    every, test = (mf_box.level(root, name, [0.0], mf_box.MAX_K) for name in mf_box.COSTLY)
    cheap = [mf_box.level(root, name, [0.0]) for name in mf_box.CHEAP[:2]]
    truth = np.log10(test.power[:, 0])
    for count in (3, 6, 24):
        design, power = every.design[-count:], every.power[-count:]
        for theory in (False, True):
            options = arguments(every, cheap, theory)
            emulator = cosmology.PowerEmulator.from_spectra(design, every.k, power, **options)
            mean, sd = emulator.predict(test.design, test.k, h_units=True)
            name = "PowerEmulator" + (", with theory" if theory else "")
            rows.append({"costly": count, "emulator": name, **scores(np.log10(mean) - truth, sd)})
        sets = [dgp.Runs(r.design, np.log10(r.power[:, 0]), x=np.log10(r.k)) for r in cheap]
        plain = dgp.Emulator.fit(
            design, np.log10(power[:, 0]), x=np.log10(every.k), cheaper=sets, progress=False
        )
        mean, sd = plain.predict(test.design)
        rows.append({"costly": count, "emulator": "Emulator", **scores(mean - truth, sd)})
    return rows


def unit_rows() -> list[dict[str, object]]:
    """The 24 costly runs of MF-Box alone, given in either unit and as plain curves."""
    root = common.data("mf-box")
    runs, test = (mf_box.level(root, name, [0.0], mf_box.MAX_K) for name in mf_box.COSTLY)
    truth, h = np.log10(test.power[:, 0]), runs.design["h"].to_numpy()[:, None]
    train = cosmology.PowerEmulator.from_spectra
    emulators = {
        "h/Mpc": train(runs.design, runs.k, runs.power, h_units=True, progress=False),
        "1/Mpc": train(runs.design, runs.k * h, runs.power[:, 0] / h**3, progress=False),
    }
    rows = []
    for unit, emulator in emulators.items():
        mean, sd = emulator.predict(test.design, test.k, h_units=True, extrapolate=True)
        rows.append({"given as": f"spectra in {unit}", **scores(np.log10(mean) - truth, sd)})
    plain = dgp.Emulator.fit(runs.design, np.log10(runs.power[:, 0]), progress=False)
    mean, sd = plain.predict(test.design)
    return [*rows, {"given as": "plain curves", **scores(mean - truth, sd)}]


def main() -> None:
    common.table("mf_box_units", unit_rows())
    common.table("mf_box", mf_box_rows())
    common.table("goku", goku_rows())


if __name__ == "__main__":
    main()
