"""Fisher errors of a Stage IV shear survey, from our derivatives and from differences of CAMB.

The same Limber integral and the same Gaussian covariance serve all, so only the spectra differ.
CAMB's differences are taken with two steps, to show how well they are known themselves.
"""

from typing import Any

import common
import jax
import numpy as np
from camb_reference import camb_spectra

import dgpfco_jax as dgp
from dgpfco_jax import cosmology

POINT = {"omega_m": 0.143, "omega_b": 0.0224, "h": 0.674, "n_s": 0.965, "A_s": 2.1e-9}
POINT |= {"w_0": -1.0, "w_a": 0.0}
STEPS = dict(zip(POINT, (0.002, 0.0005, 0.01, 0.01, 4e-11, 0.03, 0.1), strict=True))
FIXED = {"omega_nu": 0.06 / 93.14}
# Lensing hardly measures the baryons, so they have the prior of nucleosynthesis.
BARYON_SD = 0.00055
SKY_SHARE, GALAXIES_A_STERADIAN, SHAPE_SD, BINS = 0.36, 30 * (60 * 180 / np.pi) ** 2, 0.21, 5
EDGES, Z = np.geomspace(20, 3000, 21), np.linspace(0.0, 3.0, 151)
ELL = np.sqrt(EDGES[1:] * EDGES[:-1])


def bins() -> np.ndarray:
    """Equal shares of Smail's distribution, each blurred by photometric errors."""
    whole = Z**2 * np.exp(-((Z / 0.64) ** 1.5))
    which = np.minimum(BINS * np.cumsum(whole) / whole.sum(), BINS - 1).astype(int)
    blur = np.exp(-0.5 * ((Z[:, None] - Z) / (0.05 * (1 + Z))) ** 2)
    return (whole * (which == np.arange(BINS)[:, None])) @ (blur / blur.sum(axis=0)).T


def spectra(source: Any, params: dict[str, Any]) -> Any:
    return cosmology.shear_spectra(source, params | FIXED, ELL, Z, bins())


def camb(params: dict[str, float], k: np.ndarray, z: np.ndarray) -> np.ndarray:
    return camb_spectra(params, k, list(z))[0]["total"]


def differences(factor: float) -> np.ndarray:
    def slope(name: str, step: float) -> np.ndarray:
        up, down = (spectra(camb, POINT | {name: POINT[name] + s}) for s in (step, -step))
        return (up - down) / (2 * step)

    return np.array([slope(name, factor * step) for name, step in STEPS.items()])


def derivatives(emulator: Any) -> np.ndarray:
    found = jax.jit(jax.jacfwd(lambda params: spectra(emulator, params)))(POINT)
    return np.array([found[name] for name in POINT])


def information(scaled: np.ndarray) -> np.ndarray:
    """Fisher's matrix, for slopes in units of `STEPS`, on axes (parameter, bin, bin, multipole)."""
    noise = SHAPE_SD**2 * BINS / GALAXIES_A_STERADIAN * np.eye(BINS)
    whole = np.moveaxis(spectra(cosmology.camb_emulator(), POINT), -1, 0) + noise
    shares = np.linalg.solve(whole, np.moveaxis(scaled, -1, 1))
    fisher = 0.5 * np.einsum("l,alij,blji->ab", SKY_SHARE * np.diff(EDGES**2), shares, shares)
    fisher[1, 1] += (STEPS["omega_b"] / BARYON_SD) ** 2
    return fisher


def errors(slopes: np.ndarray) -> dict[str, float]:
    """Each parameter's marginal sd."""
    steps = np.array(list(STEPS.values()))
    fisher = information(slopes * steps[:, None, None, None])
    return dict(zip(POINT, steps * np.sqrt(np.diag(np.linalg.inv(fisher))), strict=True))


def main() -> None:
    slopes = {"CAMB": differences(1.0), "CAMB, with twice the steps": differences(2.0)}
    slopes |= {name: derivatives(dgp.load_emulator(name)) for name in ("hmcode", "goku")}
    theirs = errors(slopes["CAMB"])
    rows = [
        {"sd over CAMB's": name, **{n: sd / theirs[n] for n, sd in errors(own).items()}}
        for name, own in slopes.items()
    ]
    common.table("fisher", [{"sd over CAMB's": "CAMB's own sd", **theirs}, *rows[1:]])


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
