"""KiDS-1000's cosmic shear (Asgari et al. 2021): its data, its windows and cuts, and its priors."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from astropy.io import fits
from jax.scipy.ndimage import map_coordinates
from numpyro import distributions as dist
from scipy.interpolate import CubicSpline
from scipy.special import jv

from dgpfco_jax import cosmology

COSMOLOGY = {
    "omega_cdm": (0.051, 0.255),
    "omega_b": (0.019, 0.026),
    "h": (0.64, 0.82),
    "n_s": (0.84, 1.1),
    "S8": (0.1, 1.3),
    "log_T_AGN": (7.3, 8.0),
}
FIXED = {"m_nu": 0.06, "w_0": -1.0, "w_a": 0.0}
ALIGNMENT = (-6.0, 6.0)
# The redshift shifts are a Cholesky factor times unit normals with these means.
SHIFT_MEANS = np.array([0.0, -0.181, -1.110, -1.395, 1.265])
# The survey's own best fit, which has no feedback.
BEST_FIT = {"omega_cdm": 0.123356, "omega_b": 0.0224925, "h": 0.695022, "n_s": 0.901206}
BEST_FIT |= {"A_s": 1.85663e-9, "A_IA": 1.06632}
BEST_FIT |= {"p": np.array([0.191856, 0.875148, -2.11753, -1.63758, 1.36047])}
# The edges of the angular bins in arcminutes, and the least angle at which ξ− is used.
EDGES, LEAST_ANGLE = np.geomspace(0.5, 300.0, 10), 4.0
ELL = np.geomspace(2.0, 1e5, 48)


def windows(ell: np.ndarray) -> np.ndarray:
    """(±, angle, multipole): from C_ℓ to ξ+ and ξ−, each averaged over the area of its bin."""
    fine = np.geomspace(ell[0], ell[-1], 30_000)
    angles = np.radians(EDGES / 60.0)[:, None]
    x = angles * fine
    # The integrals of x·J0(x) and of x·J4(x).
    integrals = np.array([x * jv(1, x), (x - 8.0 / x) * jv(1, x) - 8.0 * jv(2, x)])
    bessels = 2.0 * np.diff(integrals, axis=1) / np.diff(x**2, axis=0)
    # ℓ·C_ℓ is smooth in ln ℓ.
    spline = CubicSpline(np.log(ell), np.diag(ell))(np.log(fine))
    return bessels * np.gradient(fine) / (2.0 * np.pi) @ spline


class Survey:
    """The measurements, and the prediction of them."""

    def __init__(self, folder: Path) -> None:
        with fits.open(folder / "xipm.fits") as file:
            plus, minus, sources = (file[name].data for name in ("xiP", "xiM", "NZ_SOURCE"))
            self.kept = np.concatenate([plus["ANG"] > 0, minus["ANG"] > LEAST_ANGLE])
            self.measured = np.concatenate([plus["VALUE"], minus["VALUE"]])[self.kept]
            self.covariance = file["COVMAT"].data[np.ix_(self.kept, self.kept)].astype(float)
            self.z = sources["Z_MID"].astype(float)
            self.dndz = np.array([sources[f"BIN{i}"] for i in range(1, 6)], float)
        self.shift_root = np.linalg.cholesky(np.loadtxt(folder / "SOM_cov_multiplied.asc"))
        self.windows = windows(ELL)
        self._compiled: dict[int, Any] = {}

    def correlations(self, spectra: Any, windows: np.ndarray | None = None) -> Any:
        """The 225 values of ξ±, from (bin, bin, multipole) spectra."""
        pairs = spectra[np.triu_indices(len(self.dndz))]
        found = pairs @ (self.windows if windows is None else windows).swapaxes(1, 2)
        return found.ravel()[self.kept]

    def shifted(self, p: Any) -> Any:
        """Each bin's n(z − δ)."""
        steps = np.arange(self.z.size) - (self.shift_root @ p)[:, None] / (self.z[1] - self.z[0])
        return jax.vmap(lambda n, at: map_coordinates(n, [at], 1, "nearest"))(self.dndz, steps)

    def spectra(self, emulator: Any, values: Mapping[str, Any]) -> Any:
        """C_ℓ, for the cosmological parameters, `A_IA`, and the five unit normals `p`."""
        params = FIXED | {name: v for name, v in values.items() if name not in ("A_IA", "p")}
        dndz = self.shifted(values["p"])
        return cosmology.shear_spectra(emulator, params, ELL, self.z, dndz, values["A_IA"])

    def _compiled_spectra(self, emulator: Any) -> Any:
        compiled = jax.jit(functools.partial(self.spectra, emulator))
        return self._compiled.setdefault(id(emulator), compiled)

    def emulator_covariance(
        self, emulator: Any, draws: Mapping[str, Any], count: int
    ) -> np.ndarray:
        """That of the emulator's error in ξ±, from one draw of it at each of `count` in a chain."""

        def change(row: int) -> np.ndarray:
            def drawn(params: Any, k: Any, z: Any) -> Any:
                return emulator.draws(params, 1, k, z, kind="total", extend=True, seed=row)[0]

            values = {name: column[row] for name, column in draws.items()}
            return self.correlations(self.spectra(drawn, values) - self.spectra(emulator, values))

        rows = np.linspace(0, len(draws["p"]) - 1, count).astype(int).tolist()
        changes = np.array([change(row) for row in rows], float)
        return changes.T @ changes / count

    def chi_square(self, predicted: Any, further: np.ndarray | float = 0.0) -> Any:
        """A `further` covariance is added to the data's."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance + further))
        return ((whiten @ (predicted - self.measured)) ** 2).sum()

    def model(
        self,
        emulator: Any,
        further: np.ndarray | float = 0.0,
        baryons: bool = True,
        marginalise: bool = False,
    ) -> None:
        """The NumPyro model, of twelve parameters; and to `marginalise`, the emulator's modes."""
        bounds = {n: b for n, b in COSMOLOGY.items() if baryons or n != "log_T_AGN"}
        bounds["A_IA"] = ALIGNMENT
        values = {name: numpyro.sample(name, dist.Uniform(*ends)) for name, ends in bounds.items()}
        values["p"] = numpyro.sample("p", dist.Normal(SHIFT_MEANS).to_event())
        for name in emulator.modes if marginalise else ():
            values[name] = numpyro.sample(name, dist.Normal())
        # Under jit, a spectrum beyond theory's range is NaN and no error. The point is rejected.
        spectra = self._compiled_spectra(emulator)(values)
        chi_square = self.chi_square(self.correlations(spectra), further)
        numpyro.factor("shear", jnp.where(jnp.isnan(chi_square), -jnp.inf, -0.5 * chi_square))
