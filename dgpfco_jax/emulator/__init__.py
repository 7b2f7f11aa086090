"""Emulate curves at new parameters: principal components, and a Gaussian process for each.

emulator        `Emulator`, which users hold
parameters      its parameters, by name or by position
model           its training and its arithmetic
data, levels    what it is trained on, checked: one set of runs, and those of each fidelity
outputs         the layout of named outputs and fields, after their `gathering`
outliers        runs that are wild, failed or have gaps
pca_gp          the emulator of one set of runs, with a `process` for each component
training        how that is trained, or quickly for the `pilots`
multifidelity   several sets of runs of different cost, each with its `scale_factors`
baseline        a user's function as a cheap approximation
paths           draws that are each one function of the parameters
design          where to run the simulator, first and next
validation, sensitivity
_jax            float64 and NaN inside JAX programs

Nothing here imports NumPyro, and only training imports Optax, so that a call waits for neither.
"""
