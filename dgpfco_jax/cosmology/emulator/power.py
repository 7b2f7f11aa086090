"""The emulator of matter power spectra."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base.display import Described
from dgpfco_jax._base.errors import listing
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.emulator.calls import answer
from dgpfco_jax.cosmology.emulator.layout import Layout, Request
from dgpfco_jax.cosmology.emulator.prediction import PowerModel
from dgpfco_jax.cosmology.emulator.training import train
from dgpfco_jax.cosmology.emulator.training_spectra import from_fits
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator.inputs import Params
from dgpfco_jax.emulator.packed import Packed
from dgpfco_jax.emulator.training import Options, Preset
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
        extrapolate: go beyond the valid ranges.

    Raises:
        InputError: if a parameter is unknown or missing, or an input is out of range. A traced
            value cannot raise, and gives NaN (see `is_valid`).

    Attributes:
        spectrum: what the training spectra were, such as "P_cb".

    Example:
        >>> import dgpfco_jax as dgp
        >>> suite, truth = dgp.cosmology.synthetic_suite(train=20, test=1)
        >>> emulator = dgp.cosmology.PowerEmulator.fit(dgp.fit(suite, model="gp"))
        >>> power, sd_dex = emulator.predict(suite.design.loc["T001"], k=[0.1, 1.0])
        >>> power.shape, bool(sd_dex.max() < 0.05)
        ((2,), True)
    """

    spectrum: str = eqx.field(static=True)
    packed: Packed[PowerModel]

    __hash__, __repr__ = object.__hash__, Described.__repr__

    def __init__(self, spectrum: str, core: PowerModel) -> None:
        self.spectrum = spectrum
        self.packed = Packed.of(core)

    @classmethod
    def fit(
        cls,
        results: Result | Sequence[Result],
        *,
        preset: Preset = None,
        components: int | None = None,
        skip_failed: bool = False,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """Train on a suite's fits, leaving out its held-out cosmologies.

        Args:
            results: a fit of spectra, or one for each redshift.
            preset, components, skip_failed, seed, progress: as in `Emulator.fit`.

        Returns:
            The trained emulator.

        Raises:
            InputError: if the fits are not of spectra, or not of the same cosmologies.
        """
        spectra = from_fits(results, skip_failed)
        options = Options.checked(preset, components, seed, progress)
        return cls(spectra.runs.attrs["spectrum"], train(spectra, options))

    @property
    def core(self) -> PowerModel:
        """Its arrays, for saving and plotting. This is no part of the API."""
        return self.packed.model

    @property
    def layout(self) -> Layout:
        """Its valid ranges, for the adapters. This is no part of the API."""
        return self.packed.shapes.layout

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order that arrays take them."""
        return self.layout.space.names

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each parameter's valid range. w_0 and w_a also have a joint bound."""
        return self.layout.space.bounds

    @property
    def k(self) -> Float[np.ndarray, " point"]:
        """The emulator's own grid, in 1/Mpc."""
        return 10.0 ** np.asarray(self.core.x)

    @property
    def redshifts(self) -> tuple[float, ...]:
        """The redshifts it was trained at. It is valid from the first to the last."""
        return self.layout.redshifts

    def __call__(
        self,
        params: Params,
        k: ArrayLike | None = None,
        z: ArrayLike = 0.0,
        *,
        h_units: bool = False,
        extrapolate: bool = False,
    ) -> Numeric:
        """Predict spectra. The class lists the arguments.

        Returns:
            P(k, z), of shape (..., n). For Mira-Titan it is P_cb.
        """
        request = Request(bool(h_units), bool(extrapolate))
        return answer(self.packed, "power", request, params, k, z)[0]

    def predict(
        self,
        params: Params,
        k: ArrayLike | None = None,
        z: ArrayLike = 0.0,
        *,
        h_units: bool = False,
        extrapolate: bool = False,
    ) -> tuple[Numeric, Numeric]:
        """Predict spectra, with their uncertainty. The class lists the arguments.

        Returns:
            P(k, z), and the sd of its log10 in dex, each of shape (..., n).
        """
        request = Request(bool(h_units), bool(extrapolate))
        power, sd = answer(self.packed, "sd", request, params, k, z)
        return power, sd

    def draws(
        self,
        params: Params,
        count: int = 100,
        k: ArrayLike | None = None,
        z: ArrayLike = 0.0,
        *,
        h_units: bool = False,
        extrapolate: bool = False,
        seed: int = 0,
    ) -> Numeric:
        """Draw spectra: jointly over k and z, and independently between cosmologies.

        Args:
            count: how many draws.
            seed: fixes the draws. The class lists the other arguments.

        Returns:
            The (count, ..., n) draws of P.
        """
        request = Request(bool(h_units), bool(extrapolate))
        checked = inputs.parameters(params, self.names)
        normal = inputs.normals(checked, self.packed.shapes.mode_count, count, seed)
        return answer(self.packed, "draws", request, params, k, z, normal)[0]

    def is_valid(
        self,
        params: Params,
        k: ArrayLike | None = None,
        z: ArrayLike = 0.0,
        *,
        h_units: bool = False,
    ) -> Numeric:
        """Test inputs against the valid ranges. It can be traced. The class lists the arguments.

        Returns:
            Whether each (...) prediction is within range at every k.
        """
        return answer(self.packed, "valid", Request(bool(h_units)), params, k, z)[0] > 0

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        low, high = 10.0 ** np.array(self.layout.x_range)
        whose = " (the paper's)" if self.layout.kernel == "paper" else ""
        return f"PowerEmulator{whose} of {self.spectrum}", {
            "parameters": listing(self.names),
            **self.core.tables.facts(),
            "points": str(self.k.size),
            "k": f"{low:.4g} to {high:.4g} 1/Mpc",
            "redshifts": listing(f"{z:g}" for z in self.redshifts),
        }
