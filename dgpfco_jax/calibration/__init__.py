"""Calibration: the posterior of a simulator's parameters θ, given a measured curve y.

    y = f(θ) + emulator's error + δ + measurement's error

f is the emulator's prediction, and δ the optional discrepancy of Kennedy and O'Hagan (2001). The
three errors are normal, and the first two are sums of a few modes.

calibrate     the function that users call
observations  one measured curve and its error, checked
experiments   the data of several, and of named outputs
target        an emulator as the model sees it
simulator     that emulator at the measured points, with any `discrepancy`
setup         the problem as plain data
model         the NumPyro model and its priors, with the `low_rank` normal of the data
frozen        a quicker model, where the emulator's covariance hardly changes
sampler       rough draws by tempering, and NUTS from those until it converges
posterior     `Calibration`, which users get
"""
