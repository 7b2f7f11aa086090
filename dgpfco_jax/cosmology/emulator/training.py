"""Train an emulator of spectra: what is emulated, and in which inputs."""

import numpy as np

from dgpfco_jax.cosmology.emulator import interpolation
from dgpfco_jax.cosmology.emulator.layout import Layout
from dgpfco_jax.cosmology.emulator.prediction import PowerModel
from dgpfco_jax.cosmology.emulator.training_spectra import Spectra
from dgpfco_jax.emulator.training import Options, build
from dgpfco_jax.emulator.training_set import enough


def train(spectra: Spectra, options: Options) -> PowerModel:
    """Emulate what the baseline leaves of the spectra."""
    runs, z = spectra.runs, np.array(spectra.redshifts)
    enough(len(runs.design))
    x_range = float(runs.x[0]), float(runs.x[-1])
    layout = Layout(spectra.space, spectra.redshifts, x_range, options.kernel)
    params = runs.design.to_numpy()
    residuals = runs.curves - layout.baseline(params[:, None], runs.x, z, np)
    tables = build(np.asarray(layout.coordinates(params, np)), residuals, runs.sd, options)
    return PowerModel.of(layout, tables, runs.x, interpolation.spline_slopes(np.log1p(z)))
