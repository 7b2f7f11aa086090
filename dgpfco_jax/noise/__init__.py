"""From sources of curves to one observed curve (the paper's ȳ) and its noise covariance."""
