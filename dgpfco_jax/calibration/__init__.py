"""Calibration: the posterior of a simulator's parameters θ, given a measured curve y.

    y = f(θ) + emulator's error + δ + measurement's error

f is the emulator's prediction, and δ the optional discrepancy of Kennedy and O'Hagan (2001). The
three errors are normal, and the first two are sums of a few modes.

calibrate     the function that users call
observations  the data and their error, checked
target        an emulator as the model sees it
model         the NumPyro model: the priors, the discrepancy, and a normal density of low rank
sampler       rough draws by tempering, and NUTS from those until it converges
posterior     `Calibration`, which users get
"""
