"""Draw from the posterior of the squared lengthscales (θ_S, θ_W) and the latent layer (g).

With the curve S integrated out, and W(g) the monotone warp, that posterior is

    p(θ_S, θ_W, g | ȳ) ∝ p(θ_S) · p(θ_W) · N(g; μ_W, K(θ_W)) · N(ȳ; μ_S, K(W(g); θ_S) + Σ_ε).

The paper updates each θ by Metropolis–Hastings, and g by an elliptical slice step from its prior.
The data fix g far more tightly than its prior does, so those steps are tiny. The default scheme,
"guided", takes the same kind of slice step, but from an approximation of the posterior:

1. Change coordinates, so that the posterior is nearly Gaussian given θ_W. Call its density in
   these coordinates π.
2. Fit a Gaussian surrogate to the likelihood. With the prior, it approximates π.
3. Tabulate that approximation as an invertible map T, the transport, such that T(u) is a
   heavier-tailed copy of it when u ~ N(0, I).
4. Sample u from its exact density, π(T(u))·|det T′(u)|, by elliptical slice steps. T(u) is then a
   draw from π however poor the surrogate is: a good one only makes the steps long.
   Before that, weighted normal draws correct T, and say where the chains start.
5. In `fit`, run with T fixed until R-hat and the effective sample size pass. Where the weights were
   too uneven to trust, first correct T from a short pilot run, and allow a burn-in.

The modules, in the order to read them:

    layout       step 1: each site's role and its place in a vector, read from the model's trace
    coordinates  the map from a site's place to its value
    target       a NumPyro model as a density on that vector
    surrogate    steps 2 and 3: the surrogate, and the tables of T
    transport    T itself, its Jacobian, and its correction
    elliptical   the slice step, for any density
    schemes      step 4, and the paper's scheme for comparison
    diagnostics  R-hat and the effective sample size
    schedule     step 5: when one curve adapts, samples and stops
    programs     the compiled functions that advance many curves at once
    runner       how many that is on each kind of device, and the threads that call them for `fit`
    kernel       either scheme as a kernel for NumPyro's `MCMC`
    own_model    what is asked of a user's model, and how two of them are told apart
    modes        the search for other modes along a user's own sites

A "site" is NumPyro's word for a named random variable: here `theta_s`, `theta_w` and `latent`.

The tuned constants of steps 2 to 5 set how fast the chains mix, and leave their target alone. In
tests/sampling, test_calibration.py checks that target by simulation-based calibration, and
test_kernel.py against NUTS, the paper's scheme and quadrature. benchmarks/samplers.py measures
the speed of steps 1 to 4, benchmarks/speed.py that of a whole fit, and benchmarks/hard_curves.py
what happens where T is poor. All measure the constants together: no benchmark varies one alone.
"""
