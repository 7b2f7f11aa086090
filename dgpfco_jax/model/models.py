"""The model functions and their priors."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
import numpyro
from jaxtyping import ArrayLike
from numpyro import handlers
from numpyro.distributions import Distribution, Gamma, LogNormal

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.gp import Noise
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.model.warp import KNOTS, monotone_warp

_HANDLERS = threading.RLock()


class Priors(eqx.Module):
    """Priors of the squared lengthscales, and the latent layer's mean. `None` means the default.

    Attributes:
        theta_s: the paper's Gamma(1.2, 1) for DGP.FCO and Gamma(1.2, 4) for GP.FCO (shape, rate),
            except in `fit` with the joint noise model, where it is LogNormal(−4, 2).
        theta_w: Gamma(1.2, 2).
        latent_mean: the paper's μ_W, a number or one value for each of the 50 knots.
    """

    theta_s: Distribution | None = None
    theta_w: Distribution | None = None
    latent_mean: Any = 0.0

    def __check_init__(self) -> None:
        for name in ("theta_s", "theta_w"):
            prior = getattr(self, name)
            if prior is not None and (not isinstance(prior, Distribution) or prior.shape()):
                raise InputError(f"the prior of {name} must be a scalar NumPyro distribution")
            lowest = 0.0 if prior is None else getattr(prior.support, "lower_bound", -1.0)
            if not is_traced(lowest) and lowest < 0:
                raise InputError(
                    f"the prior of {name} must be on positive numbers, such as a Gamma"
                )
        if np.shape(self.latent_mean) not in ((), KNOTS.shape):
            raise InputError(
                f"latent_mean must be a number, or {KNOTS.size} values: one for each knot"
            )

    def _theta_s(self, rate: float) -> Distribution:
        return self.theta_s or Gamma(1.2, rate)

    def describe(self) -> dict[str, Any]:
        """The priors as plain text and numbers, for the record."""
        described: dict[str, Any] = {"latent_mean": np.asarray(self.latent_mean).tolist()}
        for name in ("theta_s", "theta_w"):
            prior = getattr(self, name)
            values = {
                key: np.asarray(getattr(prior, key)).tolist()
                for key in getattr(prior, "arg_constraints", ())
            }
            described[name] = f"{type(prior).__name__} {values}" if prior else "default"
        return described

    def fingerprint(self) -> list[Any]:
        """Values that tell priors apart. NumPyro orders its leaves differently in each process."""
        probe = np.geomspace(1e-6, 1e3, 200)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Out-of-support")
            densities = [prior and prior.log_prob(probe) for prior in (self.theta_s, self.theta_w)]
        return [type(self).__name__, *densities, self.latent_mean]


class BroadPriors(Priors):
    """The paper's prior on theta_s oversmooths noisy curves. This one was chosen by simulation."""

    def _theta_s(self, rate: float) -> Distribution:
        return self.theta_s or LogNormal(-4.0, 2.0)


def _check_data(x: Any, noise: Any, y: Any) -> None:
    """Refuse what would give a wrong density or NaN, as far as it is not traced."""
    if y is not None and np.shape(y) != np.shape(x):
        raise InputError(f"y has shape {np.shape(y)}, but must be one curve like x, {np.shape(x)}")
    if not is_traced(x):
        x = np.asarray(x)
        if x.ndim != 1 or not (np.all(np.diff(x) >= 0) and x[0] >= -1e-9 and x[-1] <= 1 + 1e-9):
            raise InputError("the model needs x as an ascending vector scaled to [0, 1]")
    if y is None or is_traced(y) or np.isfinite(y).all():
        return
    if not (is_traced(noise) or isinstance(noise, Noise) or np.isinf(noise).any()):
        raise InputError("y must be finite; leave a gap out, or give it an infinite noise variance")


def dgp_fco(
    x: ArrayLike,
    noise: Noise | ArrayLike,
    y: ArrayLike | None = None,
    *,
    priors: Priors | None = None,
    mean: ArrayLike = 0.0,
) -> None:
    """The deep Gaussian process with correlated noise. Sites: theta_w, latent, theta_s, y.

    Args:
        x: (n,) ascending inputs in [0, 1].
        noise: the covariance Σ_ε of y about the curve: (n,) variances or an (n, n) matrix.
        y: (n,) standardised observations (the paper's ȳ).
        priors: priors to use in place of the paper's.
        mean: the curve's prior mean μ_S, a number or (n,).
    """
    _check_data(x, noise, y)
    priors = priors or Priors()
    theta_w: Any = numpyro.sample("theta_w", priors.theta_w or Gamma(1.2, 2.0))
    latent: Any = numpyro.sample("latent", MaternProcess(KNOTS, theta_w, 0.0, priors.latent_mean))
    theta_s: Any = numpyro.sample("theta_s", priors._theta_s(rate=1.0))
    numpyro.sample("y", MaternProcess(monotone_warp(latent, x), theta_s, noise, mean), obs=y)


def gp_fco(
    x: ArrayLike,
    noise: Noise | ArrayLike,
    y: ArrayLike | None = None,
    *,
    priors: Priors | None = None,
    mean: ArrayLike = 0.0,
) -> None:
    """The one-layer model, with no warp. Sites: theta_s, y. Arguments as for `dgp_fco`."""
    _check_data(x, noise, y)
    priors = priors or Priors()
    theta_s: Any = numpyro.sample("theta_s", priors._theta_s(rate=4.0))
    numpyro.sample("y", MaternProcess(x, theta_s, noise, mean), obs=y)


def run(model: Callable[..., Any], *args: Any, **kwargs: Any) -> dict[str, Any]:
    """A model's trace. NumPyro has one stack of handlers for all threads, so they take turns."""
    with _HANDLERS:
        return handlers.trace(model).get_trace(*args, **kwargs)


MODELS: dict[str, Callable[..., None]] = {"dgp": dgp_fco, "gp": gp_fco}
