"""The emulator of matter power spectra."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.display import Described
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.cosmology.emulator import interpolation
from dgpfco_jax.cosmology.emulator import training_spectra as examples
from dgpfco_jax.cosmology.emulator.layout import Layout, Query
from dgpfco_jax.cosmology.emulator.prediction import Predictor
from dgpfco_jax.cosmology.emulator.training_spectra import Spectra
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator.double import Exact, in_double
from dgpfco_jax.emulator.emulator import KERNELS, Emulator
from dgpfco_jax.posterior.result import Result


class PowerEmulator(Described, eqx.Module):
    """Predicts P(k, z) with an error bar. Make one with `PowerEmulator.fit`.

    Trained on Mira-Titan, it gives **P_cb**, cold matter and baryons, as CosmicEmu defines it: at
    low k about (1 − omega_nu / omega_m)² times the total matter spectrum.

    The methods share these arguments, and work under jit, vmap and grad in params, k and z.

    Args:
        params: a mapping or a data frame by name, or a (..., p) array in the order of `names`.
            The omegas are Ωh².
        k: a number or (n,), in 1/Mpc. The default is the emulator's own grid, `k`.
        z: a number, or an array that broadcasts against the batch of parameters.
        h_units: k is in h/Mpc and P in (Mpc/h)³, in place of 1/Mpc and Mpc³.
        extrapolate: go beyond the valid ranges. Otherwise that raises `InputError`, or, for
            traced values, gives NaN (see `is_valid`).

    Attributes:
        spectrum: what the training spectra were, such as "P_cb".
    """

    spectrum: str = eqx.field(static=True)
    _layout: Layout = eqx.field(static=True)
    _core: Emulator
    _slopes: Exact

    __hash__, __repr__ = object.__hash__, Described.__repr__

    def __init__(self, spectrum: str, layout: Layout, core: Emulator, slopes: np.ndarray) -> None:
        self.spectrum = spectrum
        self._layout = layout
        self._core = core
        self._slopes = Exact(slopes)

    @classmethod
    def fit(
        cls,
        results: Result | Sequence[Result],
        *,
        preset: str | None = None,
        components: int | None = None,
        skip_failed: bool = False,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """Train on a suite's fits, one for each redshift, leaving out its held-out cosmologies.

        The other arguments are those of `Emulator.fit`.
        """
        return cls._trained(
            examples.gather(results, skip_failed), preset, components, seed, progress
        )

    @classmethod
    def _trained(
        cls, data: Spectra, preset: str | None, components: int | None, seed: int, progress: bool
    ) -> Self:
        checks.one_of(preset, "preset", KERNELS)
        design, curves, _, x, attrs = data.examples
        layout = Layout(data.space, data.redshifts, (float(x[0]), float(x[-1])), KERNELS[preset])
        params, z = design.to_numpy(), np.array(data.redshifts)
        residuals = data.examples._replace(
            design=pd.DataFrame(layout.coordinates(params, np)),
            curves=curves - layout.baseline(params[:, None], x, z, np),
            attrs={},
        )
        core = Emulator._trained(residuals, preset, components, seed, progress)
        return cls(attrs["spectrum"], layout, core, interpolation.spline_slopes(np.log1p(z)))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order that arrays take them."""
        return self._layout.space.names

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each parameter's valid range. w_0 and w_a also have a joint bound."""
        return self._layout.space.bounds

    @property
    def k(self) -> np.ndarray:
        """The emulator's own grid, in 1/Mpc."""
        return 10.0**self._core.x

    @property
    def redshifts(self) -> tuple[float, ...]:
        """The redshifts it was trained at. It is valid from the first to the last."""
        return self._layout.redshifts

    def __call__(
        self,
        params: Any,
        k: Any = None,
        z: Any = 0.0,
        *,
        h_units: bool = False,
        extrapolate: bool = False,
    ) -> Any:
        """P(k, z), of shape (..., n). For Mira-Titan it is P_cb."""
        return self._run("power", params, k, z, h_units, extrapolate)[0]

    def predict(
        self,
        params: Any,
        k: Any = None,
        z: Any = 0.0,
        *,
        h_units: bool = False,
        extrapolate: bool = False,
    ) -> tuple[Any, Any]:
        """P(k, z) (P_cb for Mira-Titan), and the sd of its log10, in dex."""
        power, sd = self._run("sd", params, k, z, h_units, extrapolate)
        return power, sd

    def draws(
        self,
        params: Any,
        count: int = 100,
        k: Any = None,
        z: Any = 0.0,
        *,
        h_units: bool = False,
        extrapolate: bool = False,
        seed: int = 0,
    ) -> Any:
        """(count, ..., n) draws of P: joint over k and z, and independent between cosmologies."""
        normal = inputs.normals(inputs.parameters(params, self.names), self._modes, count, seed)
        return self._run("draws", params, k, z, h_units, extrapolate, normal)[0]

    def is_valid(self, params: Any, k: Any = None, z: Any = 0.0, *, h_units: bool = False) -> Any:
        """Whether each (...) prediction is within range at every k. It can be traced."""
        return (
            self._run("valid", params, k if k is None or np.ndim(k) else [k], z, h_units, False)[0]
            > 0
        )

    def _run(
        self,
        want: str,
        params: Any,
        k: Any,
        z: Any,
        h_units: bool,
        extrapolate: bool,
        normal: Any = None,
    ) -> tuple[Any, ...]:
        if "z" not in self.names and isinstance(params, Mapping | pd.DataFrame) and "z" in params:
            raise InputError("z is an argument of its own, and not one of the parameters")
        params = inputs.parameters(params, self.names)
        z = inputs.array(z, "z")
        k = None if k is None else inputs.array(k, "k")
        self._check_shapes(params, k, z, h_units)
        if want != "valid":
            self._layout.check(inputs.known(params, self.names), k, z, h_units, extrapolate)
        program = functools.partial(_evaluate, want, bool(h_units), bool(extrapolate))
        outputs = in_double(program, self, params, k, z, normal)
        if (
            extrapolate
            and not is_traced(outputs)
            and not all(np.isfinite(out).all() for out in outputs)
        ):
            raise InputError(
                "the prediction is not finite: these inputs are too far outside the valid range"
            )
        return outputs

    def _check_shapes(self, params: Any, k: Any, z: Any, h_units: bool) -> None:
        if k is not None and k.ndim > 1:
            raise InputError(f"k must be a number or a vector, but has shape {k.shape}")
        if h_units and (k is None or "h" not in self.names):
            raise InputError("h_units needs k, in h/Mpc, and a parameter named h")
        batch = inputs.batch_shape(params)
        if any(
            a != b and 1 not in (a, b) for a, b in zip(batch[::-1], z.shape[::-1], strict=False)
        ):
            raise InputError(
                f"z has shape {z.shape}, which does not broadcast against the batch {batch}; for "
                "every z with every cosmology, pass z[:, None]"
            )

    @property
    def _modes(self) -> int:
        """How many standard normals make one draw. The last is for the spline in z."""
        return self._core._modes + 1

    def _predictor(self, xp: Any = jnp) -> Predictor:
        return Predictor(
            self._layout, self._core._tables, self._core._x.value, self._slopes.value, xp
        )

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        title, facts = self._core.describe()
        return f"Power{title} of {self.spectrum}", {
            **facts,
            "parameters": listing(self.names),
            "k": "{:.4g} to {:.4g} 1/Mpc".format(*10.0 ** np.array(self._layout.x_range)),
            "redshifts": listing(f"{z:g}" for z in self.redshifts),
        }


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(
    want: str,
    h_units: bool,
    extrapolate: bool,
    emulator: PowerEmulator,
    params: Any,
    k: Any,
    z: Any,
    normal: Any,
) -> tuple[Any, ...]:
    def rows(params: Any, z: Any) -> tuple[Any, ...]:
        points = None if k is None else jnp.atleast_1d(k)
        query = Query.of(emulator._layout, params, points, z, h_units, extrapolate)
        outputs = emulator._predictor().answer(want, query, normal)
        return tuple(out[..., 0] if k is not None and k.ndim == 0 else out for out in outputs)

    params = inputs.stacked(params)
    if normal is not None or want == "valid":
        return rows(params, z)
    if z.ndim == 0:
        return inputs.in_chunks(lambda params: rows(params, z), params)
    return inputs.in_chunks(lambda params, z: rows(params, z[..., 0]), params, z[..., None])
