"""`extend=True`: train on Mira-Titan at k < 1 /Mpc and z ≤ 1, and score the rest of it."""

import common
import numpy as np

from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import mira_titan

MAX_K, MAX_Z = 1.0, 1.01


def main() -> None:
    z = np.array(sorted(mira_titan.STEPS))
    fits = [common.mira_titan(redshift) for redshift in z]
    design, held_out = fits[0].design, list(mira_titan.TEST_NAMES)
    k = 10.0 ** fits[0].x
    power = np.stack([cosmology.to_power(fit.x, fit.mean)[1] for fit in fits], axis=1)
    is_test, seen_z, seen_k = design.index.isin(held_out), z <= MAX_Z, k < MAX_K
    emulator = cosmology.PowerEmulator.from_spectra(
        design[~is_test],
        k[seen_k],
        power[~is_test][:, seen_z][..., seen_k],
        z=z[seen_z],
        spectrum=fits[0].attrs["spectrum"],
        progress=False,
    )
    params = {name: design[name].to_numpy()[:, None] for name in design}
    parts = {
        "k > 1": np.outer(seen_z, ~seen_k),
        "z > 1": np.outer(~seen_z, seen_k),
        "both": np.outer(~seen_z, ~seen_k),
    }
    mean, sd = emulator.predict(params, k, z, extend=True)
    ratio = mean / power
    rows = [
        {
            "part": name,
            "RMS [%]": 100 * np.sqrt(np.mean((ratio[:, part] - 1) ** 2)),
            "RMS sd [%]": 100 * np.log(10) * np.sqrt(np.mean(sd[:, part] ** 2)),
            "coverage": np.mean(np.abs(np.log10(ratio))[:, part] <= 1.96 * sd[:, part]),
        }
        for name, part in parts.items()
    ]
    common.table("extension", rows)


if __name__ == "__main__":
    main()
