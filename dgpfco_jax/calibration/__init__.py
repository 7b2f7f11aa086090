"""Calibration: the posterior of a simulator's parameters θ, given a measured curve y.

    y = f(θ) + emulator's error + δ + measurement's error

f is the emulator's prediction, and δ the optional discrepancy of Kennedy and O'Hagan (2001). The
three errors are normal, and the first two are sums of a few modes.

calibrate     the function that users call
observations  one measured curve and its error, checked
experiments   the data of several, and of named outputs
target        an emulator as the model sees it
simulator     that emulator at the measured points, with any discrepancy
model         the NumPyro model: the priors, and a normal density of low rank
sampler       rough draws by annealing, and NUTS from those until it converges
posterior     the problem as plain data; and `Calibration`, which users get
"""
