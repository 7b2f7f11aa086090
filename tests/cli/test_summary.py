import numpy as np
import pytest

import dgpfco_jax as dgp
from dgpfco_jax.cli.report import verdicts


@pytest.mark.parametrize(("missed", "tone"), [(1, "good"), (3, "bad")])
def test_intervals_that_cover_too_little_are_bad_news(batch, missed, tone):
    error = np.where(np.arange(20) < missed, 3.0, 0.0)[None]
    validation = dgp.Validation(["a"], np.arange(20), error, np.ones((1, 20)))
    verdict = verdicts([batch], {"held out": validation})[-1]
    assert (verdict.tone, "too little" in verdict.text) == (tone, tone == "bad")
