"""Calibrations against quadrature with the true simulator, and against known parameters.

Each new form of problem is compiled, so most tests share one.
"""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpyro import distributions as dist
from scipy import stats
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax.cli import main
from dgpfco_jax.io.suites.tables import read_covariance, read_measurement

X = np.linspace(0, 1, 30)
DESIGN = pd.DataFrame(qmc.Halton(2, rng=0).random(30), columns=["rate", "height"])
TRUTH = {"rate": 0.4, "height": 0.6}
COV = 0.01 * np.exp(-np.abs(X[:, None] - X) / 0.2)


def simulator(rate, height, x=X):
    return (1 + np.asarray(height)[..., None]) * np.sin((2 + 3 * np.asarray(rate)[..., None]) * x)


def command(*arguments):
    return main([str(argument) for argument in arguments])


DATA = np.random.default_rng(0).multivariate_normal(simulator(**TRUTH), COV, method="cholesky")


@pytest.fixture(scope="module")
def emulator():
    return dgp.Emulator.fit(DESIGN, simulator(**DESIGN), x=X)


@pytest.fixture(scope="module")
def posterior(emulator):
    return dgp.calibrate(emulator, DATA, cov=COV)


def moments(values, weights):
    mean = np.average(values, 0, weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, 0, weights))


def assert_moments_agree(found, expected):
    assert np.abs((found[0] - expected[0]) / expected[1]).max() < 0.2
    np.testing.assert_allclose(found[1], expected[1], rtol=0.12)


def test_it_matches_quadrature_with_the_simulator_itself(posterior):
    points = qmc.Sobol(2, rng=0).random(2**14)
    curves = simulator(*points.T)
    weights = stats.multivariate_normal(DATA, COV).pdf(curves)
    assert posterior.converged
    assert_moments_agree((posterior.draws.mean(), posterior.draws.std()), moments(points, weights))
    assert_moments_agree(posterior.predict(X[3:]), moments(curves[:, 3:], weights))
    assert "95% from" in repr(posterior)


def test_arviz_agrees_that_it_converged(posterior):
    data = posterior.to_arviz()
    import arviz

    assert float(arviz.rhat(data)["rate"]) <= 1.01
    assert float(arviz.ess(data)["height"]) >= 400
    np.testing.assert_array_equal(data["posterior"]["rate"].values.ravel(), posterior.draws.rate)
    assert data["sample_stats"]["diverging"].mean() < 0.01


def test_its_figures_show_the_draws_and_the_data(posterior):
    axes = dgp.plots.corner(posterior, truth=TRUTH)
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("rate", "height")
    inner = axes[1, 0].collections[0].get_paths()[-1]
    assert 0.6 < inner.contains_points(posterior.draws).mean() < 0.8
    line, points = dgp.plots.calibration(posterior).lines[:2]
    np.testing.assert_array_equal(line.get_ydata(), posterior.predict()[0])
    np.testing.assert_array_equal(points.get_ydata(), DATA)
    with pytest.raises(dgp.InputError, match="unknown parameters: speed"):
        dgp.plots.corner(posterior, ["speed"])
    for plot in (dgp.plots.corner, dgp.plots.calibration):
        with pytest.raises(dgp.InputError, match="must be of type Calibration, not ndarray"):
            plot(DATA)
    pyplot.close("all")


@pytest.mark.slow
def test_it_warns_of_data_that_nothing_fits_and_of_the_edge(emulator):
    with pytest.warns(dgp.FitWarning, match="no parameters fit the data.*discrepancy=True"):
        dgp.calibrate(emulator, DATA + 0.5 * np.cos(9 * X), sd=0.1)
    with pytest.warns(dgp.FitWarning, match=r"piles up at the design's edge: height at 0.9\d+\. "):
        dgp.calibrate(emulator, simulator(0.4, 1.1), sd=0.1)
    wider = dgp.calibrate(emulator, simulator(0.4, 0.5), sd=1e3, priors={"rate": (0.2, 0.3)})
    np.testing.assert_allclose(wider.summary().loc["rate"][2:], [0.2025, 0.2975], atol=0.003)
    with pytest.warns(dgp.FitWarning, match="did not converge"):
        assert not dgp.calibrate(emulator, DATA, sd=1e3, max_draws=100).converged


@pytest.mark.slow
def test_other_x_gaps_a_fixed_parameter_and_a_prior(emulator):
    x = np.random.default_rng(0).uniform(size=12)
    data = pd.Series(simulator(0.4, 0.6, x), x).mask(x > 0.9)
    prior = {"rate": dist.Normal(0.45, 0.02)}
    found = dgp.calibrate(emulator, data, sd=0.2, fixed={"height": 0.6}, priors=prior)
    rates = np.linspace(0, 1, 2001)
    squares = np.nansum((simulator(rates, 0.6, x) - data.to_numpy()) ** 2, axis=1) / 0.2**2
    weights = np.exp(-squares / 2) * stats.norm(0.45, 0.02).pdf(rates)
    assert_moments_agree((found.draws.rate.mean(), found.draws.rate.std()), moments(rates, weights))
    assert found.free == ("rate",)
    assert (found.draws.height == 0.6).all()


@pytest.mark.slow
def test_a_discrepancy_absorbs_a_bias_that_would_mislead(emulator):
    reality = simulator(**TRUTH) + 0.3 * X**2 + 0.1 * np.cos(8 * X)
    data = reality + np.random.default_rng(0).normal(0, 0.02, 30)
    with pytest.warns(dgp.FitWarning, match="no parameters fit"):
        without = dgp.calibrate(emulator, data, sd=0.02).summary()
    assert not without.lower.rate < TRUTH["rate"] < without.upper.rate
    found = dgp.calibrate(emulator, data, sd=0.02, discrepancy=True)
    table, (mean, sd) = found.summary(), found.predict()
    assert all(table.lower[name] < value < table.upper[name] for name, value in TRUTH.items())
    assert (np.abs(mean - reality) < 3 * sd).all()
    assert sd.max() < 0.02
    assert np.abs(found.predict(discrepancy=False)[0] - reality).max() > 0.1
    assert "discrepancy_sd" in found.to_arviz()["posterior"]


@pytest.mark.slow
def test_two_modes_get_their_own_weights_on_a_log_scale():
    """Both signs of the parameter give one curve, and the prior favours one by e to 1."""
    values = np.linspace(-1, 1, 30)
    emulator = dgp.Emulator.fit({"a": values}, np.exp(4 * values[:, None] ** 2 * X), log=True)
    data = np.exp(X)
    found = dgp.calibrate(emulator, data, sd=0.05 * data, priors={"a": dist.Normal(1.0, 1.0)})
    assert found.converged
    assert np.mean(found.draws.a > 0) == pytest.approx(np.e / (1 + np.e), abs=0.06)
    sd = 0.05 / np.linalg.norm(4 * X)
    assert_moments_agree((found.draws.a.abs().mean(), found.draws.a.abs().std()), (0.5, sd))


@pytest.mark.slow
def test_noisy_replicates_go_in_and_parameters_come_out(emulator):
    """The runs' errors are correlated along x. The best that can be done knows their covariance."""
    runs = np.random.default_rng(0).multivariate_normal(simulator(**TRUTH), COV, 12, method="eigh")
    found = dgp.calibrate(emulator, dgp.fit(X, runs)).summary()
    best = dgp.calibrate(emulator, runs.mean(axis=0), cov=COV / 12).summary()
    assert (np.abs(found["mean"] - best["mean"]) < best.sd).all()
    assert (found.sd / best.sd).between(0.7, 1.6).all()


@pytest.mark.slow
def test_a_poor_emulators_correlated_errors_count():
    """A parameter that it was not given moves the curves much as the one that it was."""
    random = np.random.default_rng(0)
    rate, hidden = random.uniform(size=(2, 30))
    curves = (rate + 0.2 * hidden)[:, None] * (1 + X)
    emulator = dgp.Emulator.fit({"rate": rate}, curves)
    found = dgp.calibrate(emulator, 0.6 * (1 + X), sd=1e-4).summary()
    assert 1 < found.sd.rate / np.std(0.2 * hidden) < 2.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": DATA[:5]}, "observed has 5 values, but the emulator's curves have 30"),
        ({"observed": np.ones((3, 30))}, r"one curve. For replicates, pass dgp.fit"),
        ({"observed": np.full(30, np.nan)}, "nothing but NaN"),
        ({"observed": np.full(30, np.inf)}, "observed must be finite"),
        ({"x": X + 1}, "x = 1.03448 is outside the emulator's grid, 0 to 1"),
        ({"x": X[1:]}, r"x has shape \(29,\)"),
        ({"sd": None}, "either sd or cov"),
        ({"cov": COV}, "either sd or cov"),
        ({"sd": -1.0}, "sd must be positive"),
        ({"sd": np.ones(4)}, r"has shape \(4,\), but there are 30 values"),
        ({"sd": None, "cov": np.tril(COV)}, "cov is not symmetric"),
        ({"sd": None, "cov": np.ones((30, 30))}, "cov is not positive definite"),
        ({"sd": None, "cov": -COV}, "cov is not positive definite"),
        ({"fixed": {"speed": 1}}, "unknown parameters: speed. The parameters are rate, height"),
        ({"priors": {"speed": (0, 1)}}, "unknown parameters: speed"),
        ({"fixed": TRUTH}, "every parameter is fixed"),
        ({"fixed": {"rate": np.nan}}, "fixed rate must be finite"),
        ({"fixed": {"rate": 0.5}, "priors": {"rate": (0, 1)}}, "both be fixed and have a prior"),
        ({"priors": {"rate": (1, 0)}}, "1 is not below 0"),
        ({"priors": {"rate": stats.norm()}}, "must be a NumPyro distribution, or"),
        ({"priors": {"rate": dist.Poisson(2.0)}}, "one real number"),
        ({"priors": {"rate": dist.Pareto(2.0, 1.0)}}, "lies outside its range"),
        ({"discrepancy": -1}, "discrepancy must be True, or one positive number"),
        ({"emulator": simulator}, "must be an Emulator"),
    ],
)
def test_bad_input_is_named(emulator, arguments, message):
    with pytest.raises(dgp.InputError, match=message):
        dgp.calibrate(**{"emulator": emulator, "observed": DATA, "sd": 0.1} | arguments)


def test_one_curve_of_a_batch_must_be_chosen(emulator, batch):
    with pytest.raises(dgp.InputError, match=r"3 curves; choose one, as in result\['a'\]"):
        dgp.calibrate(emulator, batch)
    with pytest.raises(dgp.InputError, match="a fit already has its x and error"):
        dgp.calibrate(emulator, batch["a"], sd=0.1)


@pytest.mark.slow
def test_the_command_gives_the_functions_draws(emulator, posterior, tmp_path, capsys):
    saved, data, cov, out = (tmp_path / name for name in ("e.nc", "y.csv", "cov.csv", "out"))
    dgp.save(emulator, saved)
    pd.DataFrame({"x": X, "y": DATA}).to_csv(data, index=False)
    pd.DataFrame(COV).to_csv(cov)
    assert command("calibrate", saved, data, "--cov", cov, "--out", out) == 0
    np.testing.assert_allclose(
        pd.read_csv(out / "draws.csv").mean(), posterior.draws.mean(), atol=0.01
    )
    assert (out / "corner.png").read_bytes()[1:4] == b"PNG"
    for flags, message in (
        ((), "has no column sd, so give --sd or --cov"),
        (("--sd", "1", "--fix", "rate"), "'rate' is not of the form NAME=VALUE"),
        (("--sd", "1", "--prior", "speed=0,1"), "unknown parameters: speed"),
    ):
        assert command("calibrate", saved, data, *flags, "--out", out) == 2
        assert message in capsys.readouterr().err


def test_a_measurements_tables(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("SD,Y,x [s]\n0.1,2,5\n,,6\n")
    np.testing.assert_equal(
        read_measurement(path), {"x": [5, 6], "observed": [2, np.nan], "sd": [0.1, np.nan]}
    )
    path.write_text("time,y\n5,2\n6,3\n")
    with pytest.raises(dgp.InputError, match="must be named x, y and sd"):
        read_measurement(path)
    path.write_text("2 1 0\n1 2 0\n")
    with pytest.raises(dgp.InputError, match="2 rows and 3 columns"):
        read_covariance(path, 3)
