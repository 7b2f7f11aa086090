"""What is taken from spectra before they are emulated, and the inputs that go with it.

The baseline is theory if there is one. The *plain* ones are the analytic spectrum, or none; they
apply to the fitted quantity y = log10(k^1.5·P / 2π²).
"""

from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import analytic, spectrum
from dgpfco_jax.cosmology.conventions import Universe, standard
from dgpfco_jax.cosmology.emulator.layout import Layout
from dgpfco_jax.cosmology.emulator.query import Query
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.values import TheoryAt


def _cosmology(layout: Layout, query: Query) -> analytic.Cosmology:
    return analytic.Cosmology(**layout.space.columns(query.params))


def plain_inputs(layout: Layout, query: Query, xp: ArrayModule) -> Float[Numeric, "... input"]:
    """The inputs of the Gaussian processes."""
    if layout.baseline == "analytic":
        return analytic.coordinates(_cosmology(layout, query), xp)
    return query.params


def plain_baseline(layout: Layout, query: Query, xp: ArrayModule) -> Numeric:
    """What is taken from y before it is emulated."""
    if layout.baseline == "analytic":
        cosmology = _cosmology(layout, query)
        today = analytic.log_linear(cosmology, xp.exp(LN10 * query.x), xp)
        growth = analytic.log_growth(cosmology, xp.expm1(query.log_z)[..., None], xp)
        return (today + 2.0 * growth) / LN10 - 1.5 * query.x
    if layout.ratio:
        return spectrum.transform(query.x, xp.zeros(()))
    # On a grid in h/Mpc, what is left is y in h-units.
    return -1.5 * query.log_h if layout.trained.in_h_units else xp.zeros(())


def theory_at(theory: Theory, layout: Layout, query: Query, xp: ArrayModule) -> TheoryAt:
    """Theory at a query's cosmologies, k and z."""
    values = {**dict(layout.fixed or ()), **layout.space.columns(query.params)}
    solved = theory.linear.solve(Universe.of(values, xp).broadcast(xp), xp)
    return TheoryAt(theory, solved, query.x, query.log_z, xp)


def theory_inputs(
    layout: Layout, query: Query, at: TheoryAt, xp: ArrayModule
) -> Float[Numeric, "... input"]:
    """Theory's inputs, and any parameters that it knows nothing of, such as those of feedback."""
    others = [v for name, v in layout.space.columns(query.params).items() if not standard(name)]
    return xp.concatenate([at.solved.inputs, *others], axis=-1)
