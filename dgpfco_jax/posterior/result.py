"""The result of a fit."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.display import Described, quantities
from dgpfco_jax._base.errors import InputError, counted, listing
from dgpfco_jax._base.precision import in_float64
from dgpfco_jax.curves.suite import require_names
from dgpfco_jax.model.warp import monotone_warp
from dgpfco_jax.posterior import groups, predictive
from dgpfco_jax.posterior.curve import LEVEL, WARP_DRAWS, CurveFit


class Band(NamedTuple):
    """A posterior mean and sd, and the ends of a central interval."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Result(Described):
    """The posterior of one curve or of a batch, made by `fit`.

    Arrays are NumPy copies, in the user's units and order: (n,) for one curve and (curve, n) for a
    batch. Where grids differ in length, the shorter end in NaN, in `x` too. `result[name]` or
    `result[position]` is one curve; a list of them, a slice or a mask gives a smaller batch.

    Attributes:
        names: the curves' names.
        settings: what `fit` was asked to do.
        design, held_out, attrs: as in the suite that was fitted.
    """

    def __init__(
        self,
        fits: Mapping[str, CurveFit],
        batched: bool,
        settings: Mapping[str, Any],
        design: pd.DataFrame | None,
        held_out: Iterable[str],
        attrs: Mapping[str, Any],
    ) -> None:
        self.fits = dict(fits)
        self.batched = batched
        self._model = settings["model"]
        self.names = list(fits)
        self.settings = dict(settings)
        self.attrs = dict(attrs)
        self.design = None if design is None else design.loc[self.names]
        self.held_out = tuple(name for name in held_out if name in fits)

    def __contains__(self, name: object) -> bool:
        return name in self.fits

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, key: Any) -> "Result":
        single = isinstance(key, str | int | np.integer)
        if isinstance(key, slice):
            names = self.names[key]
        elif isinstance(key, pd.Series) and key.dtype == bool and set(key.index) == set(self.names):
            names = list(key.index[key])
        else:
            names = [key] if single else list(key)
            if not all(isinstance(name, str) for name in names):
                names = np.array(self.names, object)[np.asarray(names)].tolist()
        require_names(names, self.fits)
        fits = {name: self.fits[name] for name in names}
        return Result(fits, not single, self.settings, self.design, self.held_out, self.attrs)

    def _each(self, function: Callable[[CurveFit], Any]) -> np.ndarray:
        """Arrays that end in a point axis, with a curve axis put before it in a batch."""
        arrays = [function(fit) for fit in self.fits.values()]
        return groups.padded(arrays) if self.batched else arrays[0]

    @functools.cached_property
    def _band(self) -> Band:
        return Band(*self._each(lambda fit: fit.summary))

    @property
    def x(self) -> np.ndarray:
        """The inputs: (n,), or (curve, n) where the curves' grids differ."""
        return groups.grid(list(self.fits.values()))

    @property
    def mean(self) -> np.ndarray:
        """The posterior mean."""
        return self._band.mean.copy()

    @property
    def sd(self) -> np.ndarray:
        """The posterior sd."""
        return self._band.sd.copy()

    @property
    def lower(self) -> np.ndarray:
        """The lower end of the central 95% interval."""
        return self._band.lower.copy()

    @property
    def upper(self) -> np.ndarray:
        """The upper end of the central 95% interval."""
        return self._band.upper.copy()

    @property
    def observed(self) -> np.ndarray:
        """The sources combined before smoothing (the paper's ȳ); NaN where there are no data."""
        return self._each(lambda fit: groups.observed(fit.data))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each curve: the worst R-hat and bulk effective sample size, the work, the verdict."""
        return groups.diagnostics(self.fits)

    @property
    def converged(self) -> bool:
        """Whether every curve has R-hat ≤ 1.01 and a bulk effective sample size ≥ 400."""
        return all(fit.converged for fit in self.fits.values())

    def predict(self, x: ArrayLike | None = None, *, level: float = LEVEL) -> Band:
        """The posterior at any x (default: the data's), with a central interval at any level.

        It is a named tuple of mean, sd, lower and upper. For spectra, x is log10 k.
        """
        if not 0.0 < level < 1.0:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        at = _points(x)
        return Band(*self._each(lambda fit: fit.summarise(self._model, at(fit), level)))

    def draws(self, count: int = 100, x: ArrayLike | None = None, *, seed: int = 0) -> np.ndarray:
        """Joint draws of the curve, of shape (count, n) or (count, curve, n)."""
        at, count = _points(x), checks.whole(count, "count", 1)
        streams = {
            id(fit): [checks.whole(seed, "seed", 0), *map(ord, name)]
            for name, fit in self.fits.items()
        }
        return self._each(
            lambda fit: fit.draws(
                self._model, at(fit), count, np.random.default_rng(streams[id(fit)])
            )
        )

    @in_float64
    def warps(self, x: ArrayLike | None = None) -> np.ndarray:
        """128 draws of the warp (the paper's W), of shape (128, n) or (128, curve, n)."""
        at = _points(x)

        def one(fit: CurveFit) -> np.ndarray:
            unit = fit.data.unit_x(at(fit))
            if "latent" not in fit.sites:
                return np.tile(unit, (WARP_DRAWS, 1))
            return np.asarray(jax.vmap(monotone_warp, (0, None))(fit.sites["latent"], unit))

        return self._each(one)

    def residuals(self) -> np.ndarray:
        """Whitened residuals: near independent unit normals if the model suits the data."""
        return self._each(lambda fit: fit.data.reported(fit.whitened(self._model).mean(axis=0)))

    def check(self) -> pd.DataFrame:
        """Posterior predictive checks of each curve's noise model.

        `size` is the whitened residuals' RMS (ideal 1) and `correlation` their lag-1 correlation
        (ideal 0). `p_size` and `p_correlation` are the chances of a larger value in data that
        the model makes itself: a p near 0 or 1 shows a wrong noise model.
        """
        rows = [predictive.check(fit.whitened(self._model)) for fit in self.fits.values()]
        return pd.DataFrame(rows, pd.Index(self.names, name="curve"))

    def predict_runs(
        self, source: str | None = None, count: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and sd of the average of `count` new runs of a source; NaN outside its range.

        `source` is its name, which may be left out where there is only one.
        """
        count = checks.whole(count, "count", 1)
        mean, sd = self._each(lambda fit: predictive.new_runs(fit, source, count))
        return mean, sd

    def to_frame(self) -> pd.DataFrame:
        """A long table: curve, x, mean, sd, lower, upper."""
        frames = [
            pd.DataFrame({"curve": name, "x": fit.data.grid, **Band(*fit.summary)._asdict()})
            for name, fit in self.fits.items()
        ]
        return pd.concat(frames, ignore_index=True)

    def to_arviz(self) -> Any:
        """The draws for ArviZ: a `DataTree` under ArviZ 1, an `InferenceData` before it.

        Group `posterior` has theta_s and theta_w, and `sample_stats` has loglik, each on
        (chain, draw, curve). `summary` has the curves themselves.
        """
        return groups.to_arviz(self.fits, self.attrs)

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        table = self.diagnostics
        facts = {
            **quantities(self.attrs),
            "points": f"up to {self.mean.shape[-1]}" if self.x.ndim > 1 else str(self.x.size),
            "noise model": self.settings["noise"],
            "draws": f"{self.settings['chains']} chains × {self.settings['draws']}",
            "converged": f"{table.converged.sum()} of {len(self)}",
            "worst R-hat": f"{table.rhat.max():.3f}",
            "least effective draws": f"{table.ess[table.failure == ''].min():.0f}",
        }
        stuck = table.index[~table.converged & (table.failure == "")]
        failed = table.index[table.failure != ""]
        facts |= {
            label: listing(names)
            for label, names in (("NOT converged", stuck), ("FAILED", failed))
            if names.size
        }
        curves = counted(len(self), "curve")
        return f"{self._model.upper()}.FCO fit of {curves}", facts


def _points(x: ArrayLike | None) -> Callable[[CurveFit], np.ndarray]:
    if x is None:
        return lambda fit: fit.data.grid
    points = np.atleast_1d(checks.finite(x, "x"))
    if points.ndim != 1 or not points.size:
        raise InputError(f"x must be a vector, but has shape {points.shape}")
    checks.at_most(points.size, checks.MAX_POINTS, "points")
    return lambda fit: points
