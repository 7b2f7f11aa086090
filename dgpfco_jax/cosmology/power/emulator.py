"""`PowerEmulator`, which users call and train; and `camb_emulator`, which is theory alone."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.display import Described
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.parameters import redshifts_for, respelt
from dgpfco_jax.cosmology.power.call import OnGrid, covariance_along_k, draw_normals, evaluate
from dgpfco_jax.cosmology.power.domain import Domain, Reach, Request
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.power.model import PowerModel
from dgpfco_jax.cosmology.power.physics import TheoryChoice, theory_over
from dgpfco_jax.cosmology.power.training import Plan
from dgpfco_jax.cosmology.ranges import Space
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.shipped import shipped_theory
from dgpfco_jax.emulator._jax import Float64Module, with_rounding
from dgpfco_jax.emulator.data import Design
from dgpfco_jax.emulator.levels import Cheaper, Runs
from dgpfco_jax.emulator.parameters import Params, Seed, row_labels
from dgpfco_jax.emulator.training import Options, Preset

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result


class PowerEmulator(Described, Float64Module[PowerModel]):
    """Predicts the matter power spectrum P(k, z), with an error bar.

    The error bar says how closely it follows the simulations that it was trained on. Suites of
    simulations differ from each other by several times more: about 1%, or 3% with heavy neutrinos.
    The error bar of `load_emulator("consensus")` holds that difference too.

    Get one from `load_emulator` or `camb_emulator`, or train one with `fit` or `from_spectra`.
    The methods share these arguments, and work under jit, vmap and grad in params, k and z. It is
    an Equinox module, whose leaves are named float arrays. For many calls, see `on_grid`.

    Args:
        params: anything that names its values, such as a mapping or a data frame; or a (..., p)
            array in the order of `names`. An emulator with theory takes any one name for each
            quantity: h or H0; omega_m, Omega_m, omega_cdm or Omega_cdm; omega_b or Omega_b; m_nu
            in eV, omega_nu or Omega_nu; sigma_8, S8, A_s or ln10A_s. `omega` is Ωh², `Omega` is Ω.
            With log_T_AGN, from 7 to 8.6, nonlinear spectra have HMcode-2020's baryonic feedback.
            With num_massive_neutrinos, one or two share the mass, and not three.
            The consensus also takes the amplitudes in `modes`.
        k: a number or (n,), in 1/Mpc. The default is the emulator's own grid, `k`.
        z: a number, or an array that broadcasts against the batch of parameters.
        kind: the nonlinear spectrum of "total" matter, or of "cb", cold matter and baryons as in
            CAMB and CLASS; "linear", "linear_cb" or "linear_nu"; or "boost", total over linear.
            The default is what it was trained on, `spectrum`. For Mira-Titan that is f_cb²·P_cb,
            which is up to 14% below "cb", with f_cb = 1 − omega_nu / omega_m.
        h_units: k is in h/Mpc and P in (Mpc/h)³, in place of 1/Mpc and Mpc³.
        extend: also allow k, z and parameters beyond the simulations' ranges. There the spectrum
            is HMcode's times a correction from the simulations, and the sd grows to some per
            cent. That sd has been tested only to k = 5 /Mpc and z = 2.
        extrapolate: allow inputs beyond every valid range. The result may then be far off.

    Raises:
        InputError: if a parameter is unknown, missing or given twice, an input is out of range, or
            `kind` or `extend` needs a theory that it lacks. A traced value that is out of range
            cannot raise, and gives NaN (see `is_valid`).

    Attributes:
        spectrum: what the training spectra were, such as "f_cb^2 P_cb".

    Example:
        >>> import dgpfco_jax as dgp
        >>> emulator = dgp.cosmology.camb_emulator()  # Or dgp.load_emulator("goku").
        >>> params = dict(Omega_m=0.315, Omega_b=0.049, H0=67.4, A_s=2.1e-9, n_s=0.965)
        >>> params |= dict(m_nu=0.06, w_0=-1.0, w_a=0.0)
        >>> power, sd_dex = emulator.predict(params, k=[0.1, 1.0], z=0.5, kind="total")
        >>> power.shape, bool(sd_dex.max() < 0.01)
        ((2,), True)
    """

    spectrum: str = eqx.field(static=True)

    __repr__ = Described.__repr__
    __hash__ = Float64Module.__hash__

    def __init__(self, spectrum: str, core: PowerModel) -> None:
        self.spectrum = spectrum
        self.model, self.rounding = with_rounding(core)

    @classmethod
    def fit(
        cls,
        results: "Result | Sequence[Result]",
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
        plan = Plan.from_fits(results, cheaper, theory_choice(theory), skip_failed, options)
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
            z: the redshift of the spectra, or one for each entry of their redshift axis.
            h_units: k is in h/Mpc and P in (Mpc/h)³, in the cheaper sets too.
            sd: the errors of the power, in its units, which are treated as noise.
            spectrum: what the spectra are: "total", "cb", or any other name. With theory, another
                name is taken for total matter unless the spectra clearly say otherwise. "boost"
                is the total matter spectrum over the linear one. It has no unit, and nor has a
                spectrum whose name holds "ratio", "suppression" or "response".
            cheaper: sets of cheaper runs, each a `Runs(design, power, x=k)` or a fit.
            theory: True builds on linear theory and HMcode, which makes the emulator far more
                accurate and gives it `kind`, `extend` and the adapters. Beyond the region of
                `camb_emulator()` that runs CAMB for some minutes, once. A mapping also states
                what the design lacks, as in {"m_nu": 0.06}; the defaults are flat ΛCDM with
                massless neutrinos. Given a `PowerEmulator`, its theory is used. False uses none.
                By default, theory is used only within Mira-Titan's parameters and ranges.
            preset, components, seed, progress: as in `Emulator.fit`.

        Returns:
            The trained emulator, valid over the range of its designs, widened to round numbers.

        Raises:
            InputError: if the shapes do not match, a power is not positive, or theory lacks a
                parameter.
            ImportError: if theory must be built, and CAMB is not installed.

        Warns:
            FitWarning: the spectra are far from theory on large scales, which suggests a mistake
                in their units or their redshifts.
        """
        options = Options.checked(preset, components, seed, progress)
        runs, choice = Runs(design, power, x=k, sd=sd), theory_choice(theory)
        plan = Plan.from_arrays(
            runs, z, checks.switch(h_units, "h_units"), spectrum, cheaper, choice, options
        )
        return cls(plan.spectrum, plan.train(options))

    @property
    def domain(self) -> Domain:
        """The valid ranges, for the adapters. This is not part of the API."""
        return self.model.domain

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order that arrays take them."""
        return self.domain.space.names

    @property
    def modes(self) -> tuple[str, ...]:
        """The amplitudes of the error that all cosmologies share. Only the consensus has any.

        Each is a standard normal. One that is given among the parameters moves the spectrum by that
        many sds of its mode, which then has no part in the sd, the covariance or the draws.
        """
        return self.domain.modes

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each parameter's valid range. w_0 + w_a, omega_cdm and omega_b may have joint bounds."""
        return self.domain.space.bounds

    @property
    def k(self) -> Float[np.ndarray, " point"]:
        """The emulator's own grid, in 1/Mpc. A grid in h/Mpc keeps the k valid at every h."""
        if is_traced(self):
            raise InputError("give k: this emulator's grid is in h/Mpc, and it is being traced")
        k, space = 10.0 ** np.asarray(self.core.x), self.domain.space
        if not self.domain.trained.in_h_units:
            return k
        h = np.asarray(self.domain.hubble(space.columns(np.array([space.low, space.high]))))
        middle = k * np.sqrt(h.min() * h.max())
        return middle[(middle >= k[0] * h.max()) & (middle <= k[-1] * h.min())]

    @property
    def redshifts(self) -> tuple[float, ...]:
        """The redshifts it was trained at. It is valid from the first to the last."""
        return self.domain.redshifts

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
        """Predict spectra. See `PowerEmulator` for the arguments.

        Returns:
            P(k, z), of shape (..., n).
        """
        asked = _settled(self, params, k, z, kind, h_units, extend, extrapolate)
        return evaluate(self, "power", params, *asked)[0]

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
        """Predict spectra, with their uncertainty. See `PowerEmulator` for the arguments.

        Returns:
            P(k, z), and the sd of its log10 in dex, each of shape (..., n).
        """
        asked = _settled(self, params, k, z, kind, h_units, extend, extrapolate)
        power, sd = evaluate(self, "sd", params, *asked)
        return power, sd

    def covariance(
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
        """The covariance of a prediction's errors along k. See `PowerEmulator` for the arguments.

        Returns:
            The (..., n, n) covariance of log10 P, in dex². It has the correlations of `draws`, and
            the sd of `predict`. On the emulator's own k and z, that is also the sd of the draws.
            Between them, `predict` interpolates the sd and `draws` the errors. On a coarse grid
            such as Goku's, the two sds can then differ by a factor of two or more.
        """
        asked = _settled(self, params, k, z, kind, h_units, extend, extrapolate)
        return covariance_along_k(self, params, *asked)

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
        seed: Seed = 0,
        key: Array | None = None,
    ) -> Numeric:
        """Draw spectra: jointly over k and z, and independently between cosmologies.

        The `modes` of the consensus are the exception. The seed or the key alone fixes their
        amplitudes, so in each draw they are the same for all cosmologies, and in other calls.

        Args:
            count: how many draws.
            seed: with the emulator and the parameters, it fixes the draws. Calls that differ in
                any of the three are independent. See `PowerEmulator` for the other arguments.
            key: a JAX random key, in place of the seed. It alone fixes the random numbers, so the
                draws vary smoothly with the parameters. It may be traced, and gives a JAX array.

        Returns:
            The (count, ..., n) draws of P.
        """
        asked = _settled(self, params, k, z, kind, h_units, extend, extrapolate)
        normals = draw_normals(self.model, count, seed, key)
        return evaluate(self, "draws", params, *asked, normals)[0]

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
        """Test whether inputs are in range, also under jit. See `PowerEmulator` for the arguments.

        Returns:
            Whether each (...) prediction is within range at every k.
        """
        asked = _settled(self, params, k, z, kind, h_units, extend, False)
        return evaluate(self, "valid", params, *asked)[0] > 0

    def on_grid(
        self,
        k: ArrayLike | None = None,
        z: ArrayLike = 0.0,
        *,
        kind: Kind | None = None,
        h_units: bool = False,
        extend: bool = False,
        extrapolate: bool = False,
    ) -> OnGrid:
        """Fix k, z and the options, to speed up the many calls of a likelihood or a sampler.

        Everything that does not depend on the parameters is computed now. See `PowerEmulator` for
        the arguments.

        Returns:
            An Equinox module. `spectrum(params)` gives what `emulator(params, k, z, ...)` does, and
            its `predict`, `covariance`, `draws` and `is_valid` likewise take the parameters alone.

        Example:
            >>> spectrum = emulator.on_grid(k, z, kind="total")  # doctest: +SKIP
            >>> power = jax.jit(spectrum)(params)  # doctest: +SKIP
        """
        asked = _settled(self, None, k, z, kind, h_units, extend, extrapolate)
        rows = row_labels({"z": z}, asked[2].size) if asked[2].ndim == 1 else None
        return OnGrid(self, *asked, () if rows is None else tuple(rows))

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        domain, simulations = self.domain, self.model.simulations
        low, high = 10.0 ** np.array(domain.trained.x)
        is_papers = simulations is not None and "paper" in simulations.gp.kernels
        facts = {
            "parameters": listing(self.names),
            **(simulations.gp.facts() if simulations else {}),
            "points": str(self.model.x.size),
            "k": f"{low:.4g} to {high:.4g} {'h/Mpc' if domain.trained.in_h_units else '1/Mpc'}",
            "redshifts": listing(f"{z:g}" for z in self.redshifts),
            "theory": "CAMB and HMcode-2020" if domain.theory else "none",
        }
        if not simulations:
            facts["redshifts"] = "{:g} to {:g}".format(*domain.trained.z)
        if self.modes:
            facts["shared error"] = f"from other suites, in {self.modes[0]} to {self.modes[-1]}"
        if meaning := domain.meaning(None):
            facts["without kind="] = meaning
        whose = " (the paper's)" if is_papers else ""
        whose = " (the consensus)" if self.modes else whose
        return f"PowerEmulator{whose} of {self.spectrum}", facts


def theory_choice(theory: TheoryChoice | PowerEmulator) -> TheoryChoice:
    """The argument `theory`, with an emulator replaced by that emulator's theory."""
    if not isinstance(theory, PowerEmulator):
        return theory
    if theory.core.theory is None:
        raise InputError("the emulator that was given as theory has no theory of its own")
    return theory.core.theory


def _settled(
    emulator: PowerEmulator,
    params: Params,
    k: ArrayLike | None,
    z: ArrayLike,
    kind: Kind | None,
    h_units: bool,
    extend: bool,
    extrapolate: bool,
) -> tuple[Request, Numeric | None, Numeric]:
    """Check a request, and convert k and z to numbers. A k of `None` is the suite's own grid."""
    domain = emulator.model.domain
    request = Request(
        kind,
        checks.switch(h_units, "h_units"),
        checks.switch(extrapolate, "extrapolate"),
        checks.switch(extend, "extend"),
    )
    wavenumbers, request = domain.wavenumbers(k, domain.resolved(request))
    if wavenumbers is None and domain.trained.in_h_units:
        wavenumbers = emulator.k
    return request, wavenumbers, redshifts_for(params, z)


_SPECTRUM = "HMcode-2020 total matter"


def camb_emulator(
    bounds: Mapping[str, tuple[float, float]] | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    progress: bool = True,
) -> PowerEmulator:
    """CAMB's linear spectra and HMcode-2020, emulated: differentiable, and with no data needed.

    It covers 10⁻⁴ ≤ k ≤ 100 /Mpc and 0 ≤ z ≤ 10. Its sd is its error against CAMB, and says nothing
    of HMcode's own error of some per cent.

    Args:
        bounds: each parameter's (low, high). The default region holds the priors of lensing
            surveys, and its emulator comes with the package. Any other runs CAMB for some minutes,
            once.
        fixed: with `bounds`, the values of parameters that do not vary. The defaults are flat ΛCDM
            with massless neutrinos.
        progress: show a bar while CAMB runs.

    Returns:
        An emulator whose default kind is "total", and which `theory=` accepts.

    Raises:
        InputError: if a quantity is missing or given twice, or its range is implausible.
        ImportError: if `bounds` are given, and CAMB is not installed.
    """
    stated = checks.by_name(fixed, "fixed")
    if bounds is None:
        if stated:
            raise InputError("fixed= needs bounds= too: the package's own theory cannot be changed")
        theory = shipped_theory()
    else:
        checks.instance(bounds, "bounds", Mapping)
        ends = checks.finite(list(bounds.values()), "bounds")
        if ends.shape[1:] != (2,) or np.any(ends[:, 0] > ends[:, 1]):
            raise InputError(f"bounds must give (low, high) for each parameter, not {bounds}")
        ranges = respelt(dict(zip(bounds, ends, strict=True)))
        box = Space.box({name: tuple(own.tolist()) for name, own in ranges.items()})
        theory = theory_over(box, respelt(stated), progress)
    return theory_emulator(theory)


def theory_emulator(theory: Theory) -> PowerEmulator:
    """The emulator that is this theory, and nothing else."""
    reach = Reach.of(theory)
    redshifts = tuple(np.expm1(np.asarray(theory.grid.log_z)).round(9).tolist())
    domain = Domain(theory.space, redshifts, reach, "theory", "total", reach, theory.fixed)
    return PowerEmulator(_SPECTRUM, PowerModel.of(domain, theory, None))
