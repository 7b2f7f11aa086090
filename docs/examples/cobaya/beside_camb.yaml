# Run with:  cobaya-run beside_camb.yaml
# The emulator gives the matter spectrum, and CAMB the CMB's acoustic scale.
theory:
  camb:
    extra_args: {num_massive_neutrinos: 3}  # as the measurement has
  dgpfco_jax.CobayaTheory:
    emulator: goku

likelihood:
  measured_spectrum.MeasuredSpectrum:
    python_path: .
  acoustic_scale:  # a mock measurement of 100 theta_*, which stands in for a CMB likelihood
    external: "lambda _self: stats.norm.logpdf(_self.provider.get_param('thetastar'), 1.041, 0.001)"
    requires: {thetastar: null}

params:  # by CAMB's names
  logA: {prior: {min: 2.5, max: 3.4}, ref: 3.04, proposal: 0.01, drop: true}
  As: {value: "lambda logA: 1e-10 * np.exp(logA)"}
  omch2: {prior: {min: 0.10, max: 0.14}, ref: 0.12, proposal: 0.001}
  H0: {prior: {min: 62, max: 74}, ref: 67.4, proposal: 0.3}
  ombh2: 0.0224
  ns: 0.965
  mnu: 0.06
  sigma8:  # derived

sampler:
  mcmc: {Rminus1_stop: 0.05}

output: chains/beside_camb
