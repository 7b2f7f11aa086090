import numpy as np
import pytest
from matplotlib.figure import Figure

from dgpfco_jax import cosmology, plots


@pytest.fixture(scope="module")
def arguments(simulation, spectra, power):
    found, fit = cosmology.validate(power, spectra), (spectra[0], "M002")
    return {
        "components": (power,),
        "convergence": fit[:1],
        "error_by_x": (found, {"rival": 2 * found.error}),
        "fit": fit,
        "held_out": (found,),
        "residuals": fit,
        "scores": ({"a": [1.0, 2.0], "b": [3.0, np.nan]},),
        "sensitivity": (cosmology.sensitivity(power, [0.002, 0.15], samples=512),),
        "sources": (simulation.suite(0.0), "M002"),
        "warps": fit,
        "weight_sweep": (power, "sigma_8"),
    }


@pytest.mark.parametrize("name", plots.__all__)
def test_draws_on_the_given_axes_with_units(arguments, name):
    ax = Figure().subplots()
    assert getattr(plots, name)(*arguments[name], ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data()
    assert "[" in ax.get_ylabel()
    assert "[" in ax.get_xlabel() or name == "scores"


def test_the_band_is_the_fits(batch):
    ax = plots.fit(batch, "b", ax=Figure().subplots())
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx((batch.upper - batch.mean)[1].max())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), (batch.observed - batch.mean)[1])
