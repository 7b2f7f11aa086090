"""From users' curves to the posterior of each (the paper's S). In the order to read them:

fit           joins the statistical steps; `hosts` shares them out, and `checkpoint` keeps them
batch         from standardised curves to fitted ones
conditional   the curve and its slope given draws of the warp, and their bands
curve         the fit of one curve, with its `prior`, and the `tables` of a user's model
result        what users hold
predictive    checks, new runs and leave-one-out densities; `groups` labels them for ArviZ
"""
