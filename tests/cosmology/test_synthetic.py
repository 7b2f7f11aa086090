import numpy as np
import pytest

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import mira_titan


def test_noise_is_that_of_counting_modes():
    runs = mira_titan.simulate(30, 0, seed=1).runs[0.0]
    k = mira_titan.K[50:70]
    modes = 2 * np.pi * (k * 1300 / (2 * np.pi)) ** 2
    ratio = runs[:, 1:-1, 50:70].std(axis=1, ddof=1).mean(axis=0) * np.log(10) * np.sqrt(modes)
    # Interpolating between bins takes away a little of the variance.
    assert 0.85 < ratio.mean() < 1.0


@pytest.mark.exhaustive
def test_joint_covers_the_truth_and_beats_the_paper_recipe():
    covered, squares, compared = [], {"joint": 0.0, "paper": 0.0}, 30
    for seed in (201, 202, 203):
        suite, truth = mira_titan.synthetic_suite(seed=seed)
        joint = dgp.fit(suite)
        paper = dgp.fit(suite.select(list(suite)[:compared]), noise="paper")
        for noise, fit in (("joint", joint), ("paper", paper)):
            squares[noise] += np.mean((fit.mean[:compared] - truth[:compared]) ** 2, axis=0)
        covered.append((joint.lower <= truth) & (truth <= joint.upper))
    for band in (slice(50, 211), slice(211, None)):
        assert 0.93 <= np.mean(np.array(covered)[..., band]) <= 0.97
        assert squares["joint"][band].mean() < 0.8 * squares["paper"][band].mean()
