# Run with:  cobaya-run alone.yaml
theory:
  dgpfco_jax.CobayaTheory:
    emulator: goku  # or consensus, hmcode, mira-titan, a suite's path, or an emulator's file

likelihood:
  measured_spectrum.MeasuredSpectrum:
    python_path: .

params:
  logA: {prior: {min: 2.5, max: 3.4}, ref: 3.04, proposal: 0.01}
  omegam: {prior: {min: 0.25, max: 0.38}, ref: 0.315, proposal: 0.003}
  H0: 67.4
  ombh2: 0.0224
  ns: 0.965
  m_nu: 0.06  # in eV, shared by three equal species
  S8:  # derived

sampler:
  mcmc: {Rminus1_stop: 0.05}

output: chains/alone
