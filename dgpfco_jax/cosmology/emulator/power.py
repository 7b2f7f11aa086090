"""The emulator of matter power spectra."""

import functools
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base.display import Described
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.emulator.calls import answer, own_k
from dgpfco_jax.cosmology.emulator.kinds import Kind
from dgpfco_jax.cosmology.emulator.layout import Layout, Request
from dgpfco_jax.cosmology.emulator.planning import (
    Given,
    TheoryChoice,
    plan_from_arrays,
    plan_from_fits,
)
from dgpfco_jax.cosmology.emulator.prediction import FURTHER_MODES, PowerModel
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator.labels import Params
from dgpfco_jax.emulator.packed import Packed
from dgpfco_jax.emulator.runs import Cheaper
from dgpfco_jax.emulator.training import Options, Preset
from dgpfco_jax.emulator.training_set import Design
from dgpfco_jax.posterior.result import Result


class PowerEmulator(Described, eqx.Module):
    """Predicts P(k, z) with an error bar.

    Get one from `load_emulator` or `camb_emulator`, or train one with `fit` or `from_spectra`.
    The methods share these arguments, and work under jit, vmap and grad in params, k and z.

    Args:
        params: anything that names its values, such as a mapping or a data frame; or a (..., p)
            array in the order of `names`. An emulator with theory takes any one name for each
            quantity: h or H0; omega_m, Omega_m, omega_cdm or Omega_cdm; omega_b or Omega_b; m_nu
            in eV, omega_nu or Omega_nu; sigma_8, S8, A_s or ln10A_s. `omega` is Ωh², `Omega` is Ω.
        k: a number or (n,), in 1/Mpc. The default is the emulator's own grid, `k`.
        z: a number, or an array that broadcasts against the batch of parameters.
        kind: "total" matter; "cb", cold matter and baryons as in CAMB and CLASS; "linear",
            "linear_cb" or "linear_nu"; or "boost", total over linear. The default is what it was
            trained on, `spectrum`. For Mira-Titan that is f_cb²·P_cb, which is up to 14% below
            "cb", with f_cb = 1 − omega_nu / omega_m.
        h_units: k is in h/Mpc and P in (Mpc/h)³, in place of 1/Mpc and Mpc³.
        extend: carry the spectrum beyond the suite's k and z on theory, with a growing sd.
        extrapolate: go beyond every valid range, those of the parameters included.

    Raises:
        InputError: if a parameter is unknown, missing or given twice, an input is out of range, or
            `kind` or `extend` needs a theory that it lacks. A traced value that is out of range
            cannot raise, and gives NaN (see `is_valid`).

    Attributes:
        spectrum: what the training spectra were, such as "f_cb^2 P_cb".

    Example:
        >>> import dgpfco_jax as dgp
        >>> emulator = dgp.cosmology.camb_emulator()  # Or dgp.load_emulator("mira-titan").
        >>> params = dict(Omega_m=0.315, Omega_b=0.049, H0=67.4, A_s=2.1e-9, n_s=0.965)
        >>> params |= dict(m_nu=0.06, w_0=-1.0, w_a=0.0)
        >>> power, sd_dex = emulator.predict(params, k=[0.1, 1.0], z=0.5, kind="total")
        >>> power.shape, bool(sd_dex.max() < 0.01)
        ((2,), True)
    """

    spectrum: str = eqx.field(static=True)
    packed: Packed[PowerModel]

    __repr__ = Described.__repr__

    def __hash__(self) -> int:
        return hash(self.packed)

    def __init__(self, spectrum: str, core: PowerModel) -> None:
        self.spectrum = spectrum
        self.packed = Packed.of(core)

    @classmethod
    def fit(
        cls,
        results: Result | Sequence[Result],
        *,
        cheaper: Cheaper = (),
        theory: "TheoryChoice | PowerEmulator" = None,
        preset: Preset = None,
        components: int | None = None,
        skip_failed: bool = False,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """Train on a suite's fits, leaving out its held-out cosmologies.

        Args:
            results: a fit of spectra, or one for each redshift.
            cheaper: sets of cheaper runs: each a fit, a list of one for each redshift, or a `Runs`
                of k and P in 1/Mpc and Mpc³, at the redshifts in ascending order.
            theory: as in `from_spectra`.
            preset, components, skip_failed, seed, progress: as in `Emulator.fit`.

        Returns:
            The trained emulator.

        Raises:
            InputError: if the fits are not of spectra, or not of the same cosmologies.
        """
        options = Options.checked(preset, components, seed, progress)
        plan = plan_from_fits(results, cheaper, theory_choice(theory), skip_failed, options)
        return cls(plan.spectrum, plan.train(options))

    @classmethod
    def from_spectra(
        cls,
        design: Design,
        k: ArrayLike,
        power: ArrayLike,
        *,
        z: ArrayLike = 0.0,
        h_units: bool = False,
        sd: ArrayLike | None = None,
        spectrum: str = "P",
        cheaper: Cheaper = (),
        theory: "TheoryChoice | PowerEmulator" = None,
        preset: Preset = None,
        components: int | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """Train on finished spectra, with no fit first.

        Args:
            design: the (m, p) parameters, in any form that `Emulator.fit` takes.
            k: (n,), or (m, n) if each cosmology has its own.
            power: (m, n) at one redshift, or (m, redshift, n).
            z: that redshift, or those.
            h_units: k is in h/Mpc and P in (Mpc/h)³, in the cheaper sets too.
            sd: the errors of the power, in its units, which are treated as noise.
            spectrum: what the spectra are: "total", "cb", or any other name. With theory, another
                name is taken for total matter unless the spectra clearly say otherwise. "boost"
                is the total matter spectrum over the linear one. It has no unit, and nor has a
                spectrum whose name holds "ratio", "suppression" or "response".
            cheaper: sets of cheaper runs, each a `Runs(design, power, x=k)` or a fit.
            theory: True builds on linear theory and HMcode, which makes the emulator far more
                accurate and gives it `kind`, `extend` and the adapters. Outside Mira-Titan's
                region that runs CAMB for some minutes, once. A mapping does the same, and states
                what the design lacks, as in {"m_nu": 0.06}; the defaults are flat ΛCDM with
                massless neutrinos. Another emulator lends its theory, and False uses none. The
                default is theory in Mira-Titan's parameters and region, and none elsewhere.
            preset, components, seed, progress: as in `Emulator.fit`.

        Returns:
            The trained emulator, valid over its designs' box out to round numbers.

        Raises:
            InputError: if the shapes do not match, a power is not positive, or theory lacks a
                parameter.
            ImportError: if theory must be built, and CAMB is not installed.

        Warns:
            FitWarning: the spectra are far from theory on large scales, as they are after a slip
                in their units or their redshifts.
        """
        options = Options.checked(preset, components, seed, progress)
        given, choice = Given(k, z, bool(h_units)), theory_choice(theory)
        plan = plan_from_arrays(design, power, sd, given, spectrum, cheaper, choice, options)
        return cls(plan.spectrum, plan.train(options))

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
        """The emulator's own grid, in 1/Mpc. Of one in h/Mpc, it is the part valid at every h."""
        return own_k(self.packed)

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
        kind: Kind | None = None,
        h_units: bool = False,
        extend: bool = False,
        extrapolate: bool = False,
    ) -> Numeric:
        """Predict spectra. The class lists the arguments.

        Returns:
            P(k, z), of shape (..., n).
        """
        request = Request(kind, bool(h_units), bool(extrapolate), bool(extend))
        return answer(self.packed, "power", request, params, k, z)[0]

    def predict(
        self,
        params: Params,
        k: ArrayLike | None = None,
        z: ArrayLike = 0.0,
        *,
        kind: Kind | None = None,
        h_units: bool = False,
        extend: bool = False,
        extrapolate: bool = False,
    ) -> tuple[Numeric, Numeric]:
        """Predict spectra, with their uncertainty. The class lists the arguments.

        Returns:
            P(k, z), and the sd of its log10 in dex, each of shape (..., n).
        """
        request = Request(kind, bool(h_units), bool(extrapolate), bool(extend))
        power, sd = answer(self.packed, "sd", request, params, k, z)
        return power, sd

    def draws(
        self,
        params: Params,
        count: int = 100,
        k: ArrayLike | None = None,
        z: ArrayLike = 0.0,
        *,
        kind: Kind | None = None,
        h_units: bool = False,
        extend: bool = False,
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
        request = Request(kind, bool(h_units), bool(extrapolate), bool(extend))
        modes = self.packed.shapes.mode_count, FURTHER_MODES
        normals = functools.partial(inputs.normals, modes=modes, count=count, seed=seed)
        return answer(self.packed, "draws", request, params, k, z, normals)[0]

    def is_valid(
        self,
        params: Params,
        k: ArrayLike | None = None,
        z: ArrayLike = 0.0,
        *,
        kind: Kind | None = None,
        h_units: bool = False,
        extend: bool = False,
    ) -> Numeric:
        """Test inputs against the valid ranges. It can be traced. The class lists the arguments.

        Returns:
            Whether each (...) prediction is within range at every k.
        """
        request = Request(kind, bool(h_units), extend=bool(extend))
        return answer(self.packed, "valid", request, params, k, z)[0] > 0

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        layout, simulations = self.layout, self.core.simulations
        low, high = 10.0 ** np.array(layout.trained.x)
        is_papers = simulations is not None and "paper" in simulations.ladder.kernels
        facts = {
            "parameters": listing(self.names),
            **(simulations.ladder.facts() if simulations else {}),
            "points": str(self.core.x.size),
            "k": f"{low:.4g} to {high:.4g} {'h/Mpc' if layout.trained.in_h_units else '1/Mpc'}",
            "redshifts": listing(f"{z:g}" for z in self.redshifts),
            "theory": "CAMB and HMcode-2020" if layout.theory else "none",
        }
        if not simulations:
            facts["redshifts"] = "{:g} to {:g}".format(*layout.trained.z)
        if meaning := layout.meaning(None):
            facts["without kind="] = meaning
        whose = " (the paper's)" if is_papers else ""
        return f"PowerEmulator{whose} of {self.spectrum}", facts


def theory_choice(theory: TheoryChoice | PowerEmulator) -> TheoryChoice:
    """The argument `theory`, with an emulator replaced by its own."""
    if not isinstance(theory, PowerEmulator):
        return theory
    if theory.core.theory is None:
        raise InputError("the emulator that was given as theory has no theory of its own")
    return theory.core.theory
