"""CosmicEmu 2022 (Moran et al., arXiv:2207.12345), as pyccl ships it."""

import numpy as np
import pyccl

from dgpfco_jax.cosmology.parameters import EV_PER_OMEGA_NU


def cosmicemu(
    point: dict[str, float], k: np.ndarray, z: list[float], kind: str = "tot"
) -> np.ndarray:
    """P in Mpc³ on axes (z, k), for Mira-Titan's parameters. `kind` is "tot" or "cb"."""
    h, mass = point["h"], EV_PER_OMEGA_NU * max(point["omega_nu"], 0.0)
    cosmo = pyccl.Cosmology(
        Omega_c=(point["omega_m"] - point["omega_b"] - point["omega_nu"]) / h**2,
        Omega_b=point["omega_b"] / h**2,
        h=h,
        n_s=point["n_s"],
        sigma8=point["sigma_8"],
        w0=point["w_0"],
        wa=point["w_a"],
        m_nu=mass,
        mass_split="equal",
    )
    own_k, power = pyccl.CosmicemuMTIVPk(kind).get_pk_at_a(cosmo, 1 / (1 + np.array(z)))
    return np.exp([np.interp(np.log(k), np.log(own_k), row) for row in np.log(power)])
