"""The best fits to DESI DR2's BAO, alone and with the compressed CMB, beside CAMB's.

Then chains in w0waCDM, without and with KiDS-1000's shear. Their times include compiling. The data
are those of DESI Collaboration 2025 (arXiv:2503.14738), in DGPFCO_DATA/desi-dr2.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from common import data, table
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.optimize import least_squares

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology.expansion import SPEED_OF_LIGHT

FILE = "desi_gaussian_bao_ALL_GCcomb_{}.txt"
NEUTRINOS = {"m_nu": 0.06, "num_massive_neutrinos": 1, "N_eff": 3.044}
# A Gaussian in theta_star, omega_b and omega_b + omega_cdm.
CMB_MEAN = np.array([0.01041027, 0.02223208, 0.14207901])
CMB_COV = np.array(
    [
        [6.62099e-12, 1.24442e-10, -1.19288e-9],
        [1.24442e-10, 2.13442e-8, -9.40008e-8],
        [-1.19288e-9, -9.40008e-8, 1.48842e-6],
    ]
)
# CAMB 2.0.5's least χ², by whether the CMB is used and whether dark energy evolves.
CAMB = {(False, False): 10.282, (False, True): 5.618, (True, False): 15.159, (True, True): 7.137}
# Flat priors. The data reach only that on w_a, which is DESI's. w_0 is sampled through w at the
# pivot, where it is nearly independent of w_a.
PRIORS = {"ombh2": (0.019, 0.026), "omch2": (0.05, 0.25), "w_p": (-2.0, 0.0), "w_a": (-3.0, 2.0)}
# The prior on h is flat. It is sampled as its distance from `ridge`, in this unit.
H_UNIT, PIVOT_A = 0.001, 0.66
START = {"ombh2": 0.02223, "omch2": 0.1196, "off_ridge": 0.0, "w_p": -1.0, "w_a": -1.65}
START |= {"n_s": 0.96, "S8": 0.78, "log_T_AGN": 7.6, "A_IA": 0.5}
CHAINS, WARM_UP, DRAWS = 2, 300, 1200


def whitened_bao(folder: Path) -> Callable[[dict], np.ndarray]:
    """The function that gives a cosmology's residuals, whose squares add up to χ²."""
    columns = ["z", "value", "quantity"]
    points = pd.read_csv(folder / FILE.format("mean"), sep=r"\s+", comment="#", names=columns)
    whiten = np.linalg.inv(np.linalg.cholesky(np.loadtxt(folder / FILE.format("cov"))))
    z, is_across, is_along = (
        points.z.to_numpy(),
        *(points.quantity.to_numpy() == f"D{c}_over_rs" for c in "MH"),
    )

    def residuals(params: dict) -> np.ndarray:
        found = cosmology.background(params, z)
        across, along = (1 + z) * found.angular_diameter_distance, SPEED_OF_LIGHT / found.hubble
        xp = across.__array_namespace__()
        distance = xp.select([is_across, is_along], [across, along], xp.cbrt(z * across**2 * along))
        return whiten @ (
            distance / cosmology.sound_horizon(params).r_drag - points.value.to_numpy()
        )

    return residuals


def whitened_cmb(params: dict) -> np.ndarray:
    found = cosmology.sound_horizon(params).theta_star, params["ombh2"]
    xp = found[0].__array_namespace__()
    residuals = xp.asarray([*found, params["ombh2"] + params["omch2"]]) - CMB_MEAN
    return np.linalg.inv(np.linalg.cholesky(CMB_COV)) @ residuals


def best_fit(folder: Path, with_cmb: bool, evolves: bool) -> dict[str, float]:
    """BAO alone measure h·r_drag, so there the baryons' density is held."""
    bao, start = whitened_bao(folder), {"h": 0.68, "omch2": 0.12}
    start |= ({"ombh2": 0.0222} if with_cmb else {}) | (
        {"w_0": -0.8, "w_a": -0.8} if evolves else {}
    )

    def params_at(values: np.ndarray) -> dict:
        return {"ombh2": 0.0222, **NEUTRINOS, **dict(zip(start, values, strict=True))}

    def residuals(values: np.ndarray) -> np.ndarray:
        params = params_at(values)
        return np.append(bao(params), whitened_cmb(params) if with_cmb else [])

    found = least_squares(residuals, list(start.values()), x_scale="jac")
    best = params_at(found.x)
    return {
        "chi2": 2 * found.cost,
        "Omega_m": (best["omch2"] + best["ombh2"] + best["m_nu"] / 93.14) / best["h"] ** 2,
        "h_r_drag": best["h"] * float(cosmology.sound_horizon(best).r_drag),
        **{name: best.get(name, np.nan) for name in ("w_0", "w_a")},
    }


def ridge(params: dict) -> Any:
    """Nearly the h that gives the CMB's theta_star, which rises as about its fifth root.

    The posterior is a thin, curved sheet about it, which NUTS would follow in very small steps.
    """

    def nearer(_: int, h: Any) -> Any:
        return h * (CMB_MEAN[0] / cosmology.sound_horizon(params | {"h": h}).theta_star) ** 5

    return jax.lax.fori_loop(0, 3, nearer, 0.65)


def chain(folder: Path, emulator: Any = None) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A row of the table and the draws, for BAO and the CMB; and with an emulator, the shear."""
    import arviz  # The best fits need neither of these.
    import kids_survey

    start, bao, priors = time.perf_counter(), whitened_bao(folder), PRIORS
    on_ridge = jax.jit(ridge)
    if emulator:
        survey = kids_survey.Survey(data("kids-1000"))
        priors = priors | {n: kids_survey.COSMOLOGY[n] for n in ("n_s", "S8", "log_T_AGN")}

    @jax.jit
    def chi_square(params: dict, nuisances: dict) -> Any:
        total = (bao(params) ** 2).sum() + (whitened_cmb(params) ** 2).sum()
        if emulator:
            total += survey.chi_square(
                survey.correlations(survey.spectra(emulator, params | nuisances))
            )
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    def model() -> None:
        params = {name: numpyro.sample(name, dist.Uniform(*ends)) for name, ends in priors.items()}
        w_0 = params.pop("w_p") - (1 - PIVOT_A) * params["w_a"]
        params["w_0"] = numpyro.deterministic("w_0", w_0)
        off_ridge = numpyro.sample("off_ridge", dist.ImproperUniform(dist.constraints.real, (), ()))
        params["h"] = numpyro.deterministic("h", on_ridge(params | NEUTRINOS) + H_UNIT * off_ridge)
        nuisances = {}
        if emulator:
            nuisances["A_IA"] = numpyro.sample("A_IA", dist.Uniform(*kids_survey.ALIGNMENT))
            nuisances["p"] = numpyro.sample("p", dist.Normal(kids_survey.SHIFT_MEANS).to_event())
        numpyro.factor("data", -0.5 * chi_square(params | NEUTRINOS, nuisances))

    kernel = NUTS(
        model, dense_mass=True, max_tree_depth=(6, 7), init_strategy=init_to_value(values=START)
    )
    mcmc = MCMC(
        kernel, num_warmup=WARM_UP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    draws = {name: np.asarray(values) for name, values in mcmc.get_samples().items()}
    seconds = time.perf_counter() - start
    summary = arviz.summary(jax.device_get(mcmc.get_samples(group_by_chain=True)), round_to="none")
    row = {
        n: f"{draws[n].mean():.3f} ± {draws[n].std():.3f}"
        for n in ("w_0", "w_a", "S8")
        if n in draws
    }
    row |= {"R-hat": summary.r_hat.max(), "least ESS": summary.ess_bulk.min(), "seconds": seconds}
    row |= {"divergent": int(mcmc.get_extra_fields()["diverging"].sum())}
    return row, draws


def main() -> None:
    folder = data("desi-dr2")
    rows = (
        {"CMB": cmb, "w0wa": evolves, "CAMB's chi2": chi2, **best_fit(folder, cmb, evolves)}
        for (cmb, evolves), chi2 in CAMB.items()
    )
    table("desi", rows)
    emulators = {name: dgp.load_emulator(name) for name in ("hmcode", "goku")}
    found = {"BAO and CMB": chain(folder)}
    found |= {f"and KiDS, with {name}": chain(folder, one) for name, one in emulators.items()}
    table("desi_chains", [{"data": name, **row} for name, (row, _) in found.items()])

    # The first chain knows nothing of theory's ranges. It takes the second's amplitude and tilt.
    (_, free), (_, joint), _ = found.values()
    params = {name: free[name] for name in ("ombh2", "omch2", "h", "w_0", "w_a")} | NEUTRINOS
    params |= {name: joint[name] for name in ("n_s", "S8", "log_T_AGN")}
    shares = {
        name: one.is_valid(params, 1.0, extend=True).mean() for name, one in emulators.items()
    }
    table("desi_in_range", [shares])


if __name__ == "__main__":
    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    main()
