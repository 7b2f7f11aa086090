"""Emulate curves at new parameters: principal components, and a Gaussian process for each.

emulator        `Emulator`, which users hold
labels, inputs  its parameters, by name or by position
model           its training and its arithmetic
data            what it is trained on, checked
ensembles       replicates, gaps and wild runs
pca_gp          the emulator of one set of runs, with a `process` for each component
training        how that is trained
pilots, jumps   a quick emulator of a set of runs, and any jump in its curves
multifidelity   several sets of runs of different cost
baseline        a user's function as a cheap approximation
calibration     the posterior of the parameters, given data
validation, sensitivity
_jax            float64 and NaN inside JAX programs
"""
