import numpy as np
import pytest
from calibration import rank_p_values

pytestmark = pytest.mark.slow


def test_the_truths_ranks_in_a_whole_fit_are_uniform():
    assert min(rank_p_values(160, seed=3).values()) > 0.002


@pytest.mark.exhaustive
def test_so_they_are_on_the_accelerators_path():
    options = dict(x=np.linspace(0.0, 1.0, 8), solver="parallel", chunk_size=4)
    assert min(rank_p_values(64, seed=4, **options).values()) > 0.002


def test_a_wrong_noise_is_caught():
    # Under the wrong noise some chains never converge, and would run to the default limit.
    found = rank_p_values(64, seed=3, claimed_sd=0.08, max_iterations=400)
    assert min(found["curve, end"], found["curve, middle"]) < 1e-4
