import numpy as np
import pytest
from matplotlib.figure import Figure

from dgpfco_jax import InputError, cosmology, plots

# The other two are tested with a calibration.
NAMES = [name for name in plots.__all__ if name not in ("calibration", "corner")]


@pytest.fixture(scope="module")
def arguments(simulation, spectra, power):
    found, fit = cosmology.validate(power, spectra), (spectra[0], "M002")
    indices = cosmology.sensitivity(power, [0.002, 0.15], samples=512)
    return {
        "components": (power,),
        "convergence": fit[:1],
        "error_by_x": (found, {"rival": 2 * found.error}),
        "fit": fit,
        "held_out": (found,),
        "residuals": fit,
        "scores": ({"a": [1.0, 2.0], "b": [3.0, np.nan]}, "error [dex]"),
        "sensitivity": (indices,),
        "main_effect": (indices, "sigma_8"),
        "sources": (simulation.suite(0.0), "M002"),
        "warps": fit,
        "weight_sweep": (power, "sigma_8"),
    }


@pytest.mark.parametrize("name", NAMES)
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


@pytest.mark.parametrize("name", NAMES)
def test_the_wrong_kind_of_object_is_named(arguments, name):
    with pytest.raises(InputError, match=r"must be of type .*, not ndarray"):
        getattr(plots, name)(np.ones(3), *arguments[name][1:], ax=Figure().subplots())


@pytest.mark.parametrize("name", ["error_by_x", "fit", "held_out", "main_effect"])
def test_the_legend_hides_no_line(arguments, name):
    ax = getattr(plots, name)(*arguments[name], ax=Figure(layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    top = ax.transData.transform((0.0, ax.dataLim.y1))[1]
    assert top < ax.get_legend().get_window_extent().y0


def test_the_truth_may_be_the_whole_batchs(batch):
    ax = plots.fit(batch, "c", truth=batch.mean + np.c_[1:4], ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), 3.0)
