"""Cobaya's own likelihood of DES's cosmic shear, on a data set that is made up here."""

import itertools

import numpy as np
import pytest

cobaya = pytest.importorskip("cobaya", reason="needs the cobaya extra")

# CAMB stops at k = 15, which puts ξ− 3% off at 4′. So the angles start higher.
BINS, ANGLES = 4, np.geomspace(15.0, 200.0, 5)
PAIRS = list(itertools.combinations_with_replacement(range(1, BINS + 1), 2))
# Outside Mira-Titan's box.
PARAMS = dict(H0=72.0, ombh2=0.02, omch2=0.17, As=1.2e-9, ns=0.93, mnu=0.2, HMCode_logT_AGN=8.1)
NUISANCE = {f"DES_{name}{i}": 0.01 for name in ("DzS", "m") for i in range(1, BINS + 1)}
NUISANCE |= {"DES_AIA": 0.7, "DES_alphaIA": 0.5}
DATASET = f"""
cov_file = cov.txt
num_theta_bins = {ANGLES.size}
theta_bins_file = angles.txt
intrinsic_alignment_model = DES1YR
data_types = xip xim
data_selection = selection.txt
num_z_bins = {BINS}
measurements[xip] = xi.txt
measurements[xim] = xi.txt
nz_file = nz.txt
nz_gal_file = nz.txt
"""


@pytest.fixture
def likelihood(tmp_path, monkeypatch):
    # Cobaya would insist on its download of the real data, which is not read.
    monkeypatch.setattr("cobaya.likelihoods.base_classes.des.DES.install_options", {})
    rows = [(*pair, angle + 1, 0.0) for pair in PAIRS for angle in range(ANGLES.size)]
    z = np.arange(0.01, 2.5, 0.02)
    counts = [z * np.exp(-0.5 * ((z - mean) / 0.2) ** 2) for mean in (0.3, 0.5, 0.7, 1.0)]
    tables = {"xi": rows, "cov": 1e-12 * np.eye(2 * len(rows)), "angles": ANGLES}
    tables["nz"] = np.column_stack([z - 0.01, z, z + 0.01, *(n / (0.02 * n.sum()) for n in counts)])
    for name, table in tables.items():
        np.savetxt(tmp_path / f"{name}.txt", table)
    cuts = [f"{kind} {i} {j} 0 1000\n" for kind in ("xip", "xim") for i, j in PAIRS]
    (tmp_path / "selection.txt").write_text(
        "#  type bin1 bin2 theta_min theta_max\n" + "".join(cuts)
    )
    (tmp_path / "made_up.dataset").write_text(DATASET)
    return {"des_y1.shear": {"dataset_file": str(tmp_path / "made_up.dataset")}}


def predicted(likelihood, theory):
    model = cobaya.get_model(dict(likelihood=likelihood, theory=theory, params=PARAMS | NUISANCE))
    des, vectors = model.likelihood["des_y1.shear"], []
    des.chi_squared = lambda arrays, **_: vectors.append(des.make_vector(arrays)) or 0.0
    assert np.isfinite(model.logpost({}))
    return vectors[0]


@pytest.mark.slow
def test_it_runs_on_our_theory_alone_and_agrees_with_camb(likelihood):
    pytest.importorskip("camb", reason="needs the camb extra")
    camb = {"extra_args": {"halofit_version": "mead2020_feedback"}}
    ours = predicted(likelihood, {"dgpfco_jax.CobayaTheory": {"emulator": "hmcode"}})
    np.testing.assert_allclose(ours, predicted(likelihood, {"camb": camb}), rtol=5e-3)
