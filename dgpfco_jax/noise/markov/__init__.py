"""The noise model's algebra. It is O(n) and runs once a fit, in NumPy, so nothing is compiled.

batch_noise     covariances in Markov form
filtering       their Kalman filter: likelihoods and whitening
merging         generalised least squares
compression     fewer Markov states
fisher_scoring  the optimiser of their parameters
"""
