"""Fits as labelled arrays and tables. A saved file holds these groups, and ArviZ reads them.

The groups by which ArviZ criticises a fit are made only when they are asked for. In them all
curves' observed points lie end to end on one dimension, since ArviZ allows no gaps.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from dgpfco_jax._base.devices import in_float64
from dgpfco_jax._base.types import Arrays, Attrs
from dgpfco_jax.fitting import prior
from dgpfco_jax.fitting.conditional import Band
from dgpfco_jax.fitting.curve import CurveFit, evenly_spaced
from dgpfco_jax.fitting.predictive import pointwise
from dgpfco_jax.models import KNOTS, Priors, is_on_knots, theta_priors
from dgpfco_jax.noise.outliers import OddRun, Outlier
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.sampling.diagnostics import Diagnostics

_THINNED = (
    "This fit is large, so it keeps only some draws of {names}. They are in the group "
    "'posterior_thinned', with the same draws of the other sites. A fit of a few curves keeps all."
)
_NO_PRIOR = (
    "There are no draws of the prior, since it is improper, has a `factor`, or is of a kind that a "
    "saved file does not hold."
)


def padded(arrays: Sequence[np.ndarray]) -> Float[np.ndarray, "... curve point"]:
    """Stack along a new axis before the last, which is filled out with NaN."""
    out = np.full((*arrays[0].shape[:-1], len(arrays), max(a.shape[-1] for a in arrays)), np.nan)
    for i, array in enumerate(arrays):
        out[..., i, : array.shape[-1]] = array
    return out


def grid(fits: Sequence[CurveFit]) -> Float[np.ndarray, "*curve point"]:
    """The common x, or each curve's."""
    grids = padded([fit.data.grid for fit in fits])
    return grids[0] if (grids == grids[0]).all() else grids


def observed(curve: StandardisedCurve) -> Float[np.ndarray, " point"]:
    """The combined sources in the user's units and order."""
    values = curve.centre + curve.scale * curve.y[0]
    return curve.reported(np.where(curve.noises[0].observed, values, np.nan))


def diagnostics(fits: Mapping[str, CurveFit]) -> pd.DataFrame:
    """A row for each curve."""
    rows = [(*fit.diagnostics, fit.converged, fit.failure) for fit in fits.values()]
    columns = [*Diagnostics._fields, "converged", "failure"]
    return pd.DataFrame(rows, pd.Index(list(fits), name="curve"), columns)


def runs(kind: type[Outlier | OddRun], found: Mapping[str, Iterable[tuple]]) -> pd.DataFrame:
    """A row for each wild value or run of each curve; or for each run that is odd, but was kept."""
    rows = [(name, *one) for name, own in found.items() for one in own]
    numbers = {field: hint for field, hint in kind.__annotations__.items() if hint is not str}
    return pd.DataFrame(rows, columns=["curve", *kind._fields]).astype(numbers)


def by_site(each: Mapping[str, Arrays], draw: Int[np.ndarray, " draw"] | None = None) -> xr.Dataset:
    """Each curve's sites, from axes (chain, draw, ...) to (chain, draw, curve, ...).

    NaN fills out what a curve lacks: an exact one has no theta_w, and a short one fewer points.
    """
    variables = {}
    for name in dict.fromkeys(name for sites in each.values() for name in sites):
        found = {i: sites[name] for i, sites in enumerate(each.values()) if name in sites}
        chains, draws, *own = map(max, zip(*(v.shape for v in found.values()), strict=True))
        joined = np.full((len(each), chains, draws, *own), np.nan)
        for i, values in found.items():
            joined[i][tuple(slice(size) for size in values.shape)] = values
        is_latent = is_on_knots(name.rpartition(".")[2], own)
        dims = ["knot"] if is_latent else [f"{name}_dim_{axis}" for axis in range(len(own))]
        variables[name] = ("chain", "draw", "curve", *dims), np.moveaxis(joined, 0, 2)
    made = xr.Dataset(variables)
    coords = {dim: KNOTS if dim == "knot" else np.arange(size) for dim, size in made.sizes.items()}
    coords["curve"] = np.array(list(each), object)
    return made.assign_coords(coords if draw is None else coords | {"draw": draw})


def datasets(fits: Mapping[str, CurveFit], attrs: Attrs) -> dict[str, xr.Dataset]:
    """The groups `posterior`, with the small sites alone, `sample_stats` and `summary`."""
    curves = list(fits.values())
    names = np.array(list(fits), object)
    traces = by_site({name: fit.trace for name, fit in fits.items()})

    x = grid(curves)
    fields = (*Band._fields, "observed")
    values = padded([np.vstack([*fit.summary, observed(fit.data)]) for fit in curves])
    x_name, x_dims = ("x", ("x",)) if x.ndim == 1 else ("grid", ("curve", "x"))
    summary = xr.Dataset(
        {field: (("curve", "x"), value) for field, value in zip(fields, values, strict=True)},
        {"curve": names, x_name: (x_dims, x)},
    )
    table = diagnostics(fits)
    summary = summary.assign(
        {key: ("curve", table[key].to_numpy()) for key in ("rhat", "ess", "converged")}
    )
    summary.attrs = {key: value for key, value in attrs.items() if type(value) in (str, float, int)}
    summary[x_name].attrs["long_name"] = str(attrs.get("x_label", "x"))
    for field in fields:
        summary[field].attrs["long_name"] = f"{attrs.get('y_label', 'y')}: {field}"
    posterior = traces.drop_vars("loglik")
    return {"posterior": posterior, "sample_stats": traces[["loglik"]], "summary": summary}


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups in the container of whichever ArviZ is installed."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces version 1 on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return (
        arviz.InferenceData(**groups)
        if arviz.__version__.startswith("0.")
        else xr.DataTree.from_dict(groups)
    )


def _some_draws(fit: CurveFit) -> tuple[Int[np.ndarray, "chain draw"], Int[np.ndarray, " draw"]]:
    """As many of the `WARP_DRAWS` from each chain, and those draws' numbers in the first."""
    chains, draws = fit.trace["loglik"].shape
    # Few draws come in repeats.
    place, first = np.unique(evenly_spaced(chains * draws), return_index=True)
    by_chain = [first[place // draws == chain] for chain in np.unique(place // draws)]
    each = min(map(len, by_chain))
    return np.array([own[:each] for own in by_chain]), place[:each]


def with_large_sites(fits: Mapping[str, CurveFit], small: xr.Dataset) -> dict[str, xr.Dataset]:
    """The group `posterior`, from its small sites, and in a large fit `posterior_thinned`."""
    if all(fit.all_sites or fit.failure for fit in fits.values()):
        each = {name: fit.trace | (fit.all_sites or {}) for name, fit in fits.items()}
        return {"posterior": by_site(each).drop_vars("loglik")}
    index, draw = _some_draws(next(iter(fits.values())))
    thinned = by_site({name: fit.chosen(index, every=False) for name, fit in fits.items()}, draw)
    if not (large := [str(name) for name in thinned if name not in small]):
        return {"posterior": small}
    note = {"note": _THINNED.format(names=", ".join(large))}
    return {"posterior": small.assign_attrs(note), "posterior_thinned": thinned.assign_attrs(note)}


@in_float64
def _prior_draws(fit: CurveFit, priors: Priors, random: np.random.Generator) -> prior.PriorDraws:
    """Those of a built-in model."""
    densities = theta_priors(priors, fit.model).items()
    log_density = {name: np.asarray(own.log_prob(fit.trace[name])) for name, own in densities}
    (problem, *_), _ = fit.problems_including(fit.data.x)
    count = prior.MANY_DRAWS if fit.all_sites else prior.FEW_DRAWS
    return prior.PriorDraws(
        log_density, *prior.simulated(fit.model, priors, problem, count, random)
    )


def criticism_datasets(
    fits: Mapping[str, CurveFit], priors: Priors | None, seed: int, is_pointwise: bool
) -> dict[str, xr.Dataset]:
    """The groups of the data, the likelihood, the prior, and new copies of ȳ."""
    good = {name: fit for name, fit in fits.items() if not fit.failure}
    if not good:
        return {}
    first = next(iter(good.values()))
    index, draw = _some_draws(first)
    if every := all(fit.scores_every_draw for fit in good.values()):
        chains, draws = first.trace["loglik"].shape
        index, draw = np.arange(chains * draws).reshape(chains, draws), np.arange(draws)
    randoms = {name: fit.random(name, seed) for name, fit in good.items()}
    parts = [pointwise(fit, index.ravel(), every, randoms[name]) for name, fit in good.items()]
    x, y, log_density, copies = (np.concatenate(field, -1) for field in zip(*parts, strict=True))
    curve = np.repeat(np.array(list(good), object), [part.x.size for part in parts])
    points = {"point": np.arange(x.size), "curve": ("point", curve), "x": ("point", x)}

    def by_draw(values: np.ndarray, draw: np.ndarray) -> xr.Dataset:
        shaped = values.reshape(-1, draw.size, x.size)
        coords = {"chain": np.arange(len(shaped)), "draw": draw, **points}
        return xr.Dataset({"y": (("chain", "draw", "point"), shaped)}, coords)

    made = {
        "log_likelihood": by_draw(log_density, draw),
        "posterior_predictive": by_draw(copies, draw),
        "observed_data": xr.Dataset({"y": ("point", y)}, points),
        # `plot_lm` gives y the name of this variable, so it cannot be that of the coordinate.
        "constant_data": xr.Dataset({"inputs": ("point", x)}, {"point": points["point"]}),
    }
    if not is_pointwise:
        made["log_likelihood"] = by_site(
            {
                name: {"y": fit.trace["loglik"] - part.x.size * np.log(fit.data.scale)}
                for (name, fit), part in zip(good.items(), parts, strict=True)
            }
        )

    drawn = {name: fit.prior for name, fit in good.items() if fit.prior}
    if not drawn and priors is not None:
        drawn = {name: _prior_draws(fit, priors, randoms[name]) for name, fit in good.items()}
    if any(own.log_density for own in drawn.values()):
        made["log_prior"] = by_site({name: own.log_density for name, own in drawn.items()})
    if count := min((len(own.y) for own in drawn.values()), default=0):
        sites = {n: {k: v[None, :count] for k, v in own.sites.items()} for n, own in drawn.items()}
        new = [
            fit.data.centre + fit.data.scale * own.y[:count, np.searchsorted(fit.data.x, part.x)]
            for fit, own, part in zip(good.values(), drawn.values(), parts, strict=True)
        ]
        made |= {
            "prior": by_site(sites),
            "prior_predictive": by_draw(np.hstack(new), np.arange(count)),
        }
    else:
        made["observed_data"].attrs["note"] = _NO_PRIOR
    return made
