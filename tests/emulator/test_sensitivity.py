import numpy as np

import dgpfco_jax as dgp


def test_ishigami_indices_and_main_effects():
    def functions(p):
        a, b, c = p.T
        return np.column_stack([np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2, a + 2 * b])

    found = dgp.sensitivity(functions, dict.fromkeys("abc", (-np.pi, np.pi)), samples=8192)
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    a, b, ac = parts / parts.sum()
    np.testing.assert_allclose(found["first"].T, [[a, b, 0], [0.2, 0.8, 0]], atol=0.01)
    np.testing.assert_allclose(found["total"].T, [[a + ac, b, ac], [0.2, 0.8, 0]], atol=0.01)
    effect = found["effect"].sel(parameter="b")
    np.testing.assert_allclose(effect[:, 0], 7 * np.sin(effect["value"]) ** 2 - 3.5, atol=0.02)
