"""KiDS-1000's cosmic shear, end to end: the best fit, the time of a likelihood, and five chains.

It needs astropy, pyccl and CAMB. The chains' times include compiling.
"""

import functools
import time
from typing import Any

import arviz
import common
import jax
import numpy as np
import numpyro
import pyccl
from kids_survey import BEST_FIT, COSMOLOGY, ELL, FIXED, Survey
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.stats import gaussian_kde

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology.parameters import EV_PER_OMEGA_NU
from dgpfco_jax.plots import style

CHAINS, WARM_UP, DRAWS = 2, 300, 700
START = {"omega_cdm": 0.12, "omega_b": 0.0225, "h": 0.7, "n_s": 0.96, "S8": 0.76}
START |= {"log_T_AGN": 7.6, "A_IA": 0.5}
# The 68% interval of S8 from Asgari et al. 2021.
PUBLISHED = (0.748, 0.784)
ERROR_DRAWS, PRIOR_DRAWS = 300, 100_000


def with_ccl(survey: Survey, values: dict[str, Any]) -> float:
    """The same χ², from pyccl with CAMB at CCL's own settings."""
    h = values["h"]
    feedback = {"halofit_version": "mead2020_feedback", "HMCode_logT_AGN": values["log_T_AGN"]}
    cosmo = pyccl.Cosmology(
        Omega_c=values["omega_cdm"] / h**2,
        Omega_b=values["omega_b"] / h**2,
        h=h,
        n_s=values["n_s"],
        A_s=values["A_s"],
        m_nu=FIXED["m_nu"],
        mass_split="equal",
        matter_power_spectrum="camb",
        extra_parameters={"camb": feedback},
    )
    z, alignment = survey.z, np.full(survey.z.size, values["A_IA"])
    tracers = [
        pyccl.WeakLensingTracer(
            cosmo, dndz=(z, np.asarray(n, float)), ia_bias=(z, alignment), n_samples=z.size
        )
        for n in survey.shifted(values["p"])
    ]
    spectra = np.zeros((len(tracers), len(tracers), ELL.size))
    for i, j in zip(*np.triu_indices(len(tracers)), strict=True):
        spectra[i, j] = cosmo.angular_cl(tracers[i], tracers[j], ELL)
    return float(survey.chi_square(survey.correlations(spectra)))


def likelihood_rows(survey: Survey, emulators: dict[str, Any]) -> list[dict[str, object]]:
    heated = BEST_FIT | {"log_T_AGN": 7.8}
    theirs = common.best_seconds(lambda: with_ccl(survey, heated), rounds=3)
    rows = [{"theory": "pyccl with CAMB", "χ² with feedback": with_ccl(survey, heated)}]
    rows[0]["ms"] = 1e3 * theirs
    for name, emulator in emulators.items():

        def chi_square(values: dict[str, Any], emulator: Any = emulator) -> Any:
            return survey.chi_square(survey.correlations(survey.spectra(emulator, values)))

        values = jax.tree.map(jax.numpy.asarray, heated)
        compiled, with_gradient = jax.jit(chi_square), jax.jit(jax.value_and_grad(chi_square))
        ours = common.best_seconds(functools.partial(compiled, values), calls=200)
        rows.append(
            {
                "theory": name,
                "χ² at their best fit": float(chi_square(BEST_FIT)),
                "χ² with feedback": float(compiled(values)),
                "ms": 1e3 * ours,
                "with gradient": 1e3
                * common.best_seconds(functools.partial(with_gradient, values), 100),
                "times as fast": theirs / ours,
            }
        )
    return rows


def chain(survey: Survey, name: str, emulator: Any, **options: Any) -> tuple[dict[str, Any], Any]:
    """Its row of the table, and its draws."""
    start = time.perf_counter()
    kernel = NUTS(
        functools.partial(survey.model, emulator, **options),
        dense_mass=True,
        max_tree_depth=(5, 7),
        init_strategy=init_to_value(values=START),
    )
    mcmc = MCMC(
        kernel, num_warmup=WARM_UP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    draws = {name: np.asarray(values, float) for name, values in mcmc.get_samples().items()}
    seconds = time.perf_counter() - start
    summary = arviz.summary(jax.device_get(mcmc.get_samples(group_by_chain=True)), round_to="none")
    low, median, high = np.quantile(draws["S8"], [0.16, 0.5, 0.84])
    row = {"theory": name, "S8": median, "+": high - median, "−": median - low}
    row |= {"R-hat": summary.r_hat.max(), "least ESS": summary.ess_bulk.min()}
    row |= {"divergent": int(mcmc.get_extra_fields()["diverging"].sum()), "seconds": seconds}
    print(row, flush=True)
    return row, draws


def cosmologies(draws: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: draws[name] for name in COSMOLOGY if name in draws} | FIXED


def figure(chains: dict[str, dict[str, np.ndarray]]) -> None:
    """The README's figure: the 68% and 95% regions of Ω_m and S8, and the density of S8."""
    plane, margin = common.figure(1, 2, (5.0, 3.6))
    at = np.meshgrid(np.linspace(0.1, 0.5, 100), np.linspace(0.68, 0.85, 100))
    for ax_span in (plane.axhspan, margin.axvspan):
        ax_span(*PUBLISHED, color="0.88", label="published, 68%")
    for i, (name, draws) in enumerate(chains.items()):
        omega_m = draws["omega_cdm"] + draws["omega_b"] + FIXED["m_nu"] / EV_PER_OMEGA_NU
        points, look = np.array([omega_m / draws["h"] ** 2, draws["S8"]]), style.line(i)
        density = gaussian_kde(points)
        plane.contour(
            *at,
            density(np.reshape(at, (2, -1))).reshape(at[0].shape),
            np.quantile(density(points), [0.05, 0.32]),
            colors=look["color"],
            linestyles=look["linestyle"],
        )
        margin.plot(at[1][:, 0], gaussian_kde(draws["S8"])(at[1][:, 0]), label=name, **look)
    plane.set(xlabel=r"$\Omega_m$", ylabel="$S_8$")
    margin.set(xlabel="$S_8$", ylabel="posterior density")
    style.legend(margin)
    common.save([plane], "kids")


def main() -> None:
    survey = Survey(common.data("kids-1000"))
    hmcode, mira_titan = cosmology.camb_emulator(), dgp.load_emulator("mira-titan")
    emulators = {"HMcode": hmcode, "Mira-Titan": mira_titan, "Goku": dgp.load_emulator("goku")}
    common.table("kids_likelihood", likelihood_rows(survey, emulators))

    found = [chain(survey, name, emulator) for name, emulator in emulators.items()]
    figure({name: draws for name, (_, draws) in zip(emulators, found, strict=True)})
    draws = found[1][1]
    further = survey.emulator_covariance(mira_titan, draws, ERROR_DRAWS)
    found.append(chain(survey, "Mira-Titan, error marginalised", mira_titan, further=further))
    found.append(chain(survey, "HMcode, gravity alone", hmcode, baryons=False))
    common.table("kids", [row for row, _ in found])

    random = np.random.default_rng(0)
    prior = {name: random.uniform(*ends, PRIOR_DRAWS) for name, ends in COSMOLOGY.items()}
    reached = mira_titan.is_valid(cosmologies(prior), 1.0, extend=True)
    is_near = np.abs(prior["S8"] - np.mean(draws["S8"])) < 5 * np.std(draws["S8"])
    shares = {
        f"posterior beyond {name}'s box": 1 - emulator.is_valid(cosmologies(own), 1.0).mean()
        for (name, emulator), (_, own) in zip(emulators.items(), found, strict=False)
    }
    shares |= {
        "prior beyond theory's range": 1 - reached.mean(),
        "the same, within 5 sd of S8": 1 - reached[is_near].mean(),
    }
    common.table("kids_ranges", [shares])


if __name__ == "__main__":
    numpyro.set_host_device_count(CHAINS)
    main()
