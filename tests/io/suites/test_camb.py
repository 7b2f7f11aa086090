import numpy as np
import pandas as pd
import pytest

import dgpfco_jax as dgp
from dgpfco_jax import cli
from dgpfco_jax.io.suites import public


@pytest.fixture(scope="module")
def prepared(reference):
    table = pd.read_csv(reference / "camb/prepared.csv")
    return {key: table[key].to_numpy().reshape(32, -1) for key in table}


def test_the_papers_table(prepared):
    def mse(model):
        sd = prepared["precision"] ** -0.5
        runs = prepared["ybar"][:, None]
        fit = dgp.fit(prepared["log10_k"], runs, noise_sd=sd, model=model, noise="paper")
        scale = prepared["ybar"].std(axis=1, ddof=1, keepdims=True)
        return np.mean(((fit.mean - prepared["truth"]) / scale) ** 2)

    assert mse("dgp") <= 3.05e-5
    assert mse("gp") == pytest.approx(4.288e-5, rel=0.05)


def test_the_reader_gives_the_papers_grids_and_values(data, prepared, tmp_path):
    assert cli.main(["fit", str(data / "camb"), "--out", str(tmp_path / "fit.nc")]) == 0
    fit = dgp.load(tmp_path / "fit.nc")
    assert fit.converged
    np.testing.assert_allclose(fit.x, prepared["log10_k"], atol=1e-9)
    truth = [
        public.camb_truth(data / "camb", n, h, x)
        for (n, h), x in zip(fit.design.h.items(), fit.x, strict=True)
    ]
    np.testing.assert_allclose(truth, prepared["truth"], atol=1e-9)
    assert np.mean((fit.mean - truth) ** 2) < 0.5 * np.nanmean((fit.observed - truth) ** 2)
    runs = [len(sources[1].values) for sources in dgp.load_suite(data / "camb").values()]
    assert runs == [15] * 7 + [14] + [15] * 24
