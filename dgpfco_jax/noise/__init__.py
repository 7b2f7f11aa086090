"""From the sources of a curve to one observed curve (the paper's ȳ) and its noise (Σ_ε).

A curve S is seen through sources s, such as theory, 16 low-resolution runs and one high-resolution
run. Each has its own valid points. There are two noise models: `paper`, which `paper.py` states,
and `joint`, which follows.

The `joint` model
-----------------
Run r of source s is

    y_sr = S + b_s + e_sr,      e_sr ~ N(0, C_s), independent between runs and sources.

- b_s is zero unless the source is `biased`. Then b_s(u) = α·exp(γ·(u − 1)) + β, where u is x scaled
  so that the source spans [0, 1]; or any smooth function, where the data contradict that or the
  curve has nothing to compare the source with. Its estimate b̂_s has an error of covariance B_s.
- C_s is zero for an exact source, and given by the user for one with `sd` or `cov`. Otherwise

      C_s(u, u′) = σ(u)·σ(u′)·ρ(|t(u) − t(u′)|)       a short-range part, ρ much like Matérn 5/2
                 + a(u)·a(u′)·exp(−λ·|u − u′|)        a slow part, which moves a whole run
                 + w(u)·σ(u)²·1[u = u′]               a white part

  with 13 parameters, which are fitted to the replicates. A source with one run takes those of a
  replicated source, but for a size and a correlation length that are fitted to their difference.
  Plain scatter has independent errors, whose log variance is any smooth function.
- Single runs of different curves may share their random phases. In such a family, e_s is the sum of
  a pattern p_s ~ N(0, (1 − ω)·C_s) that all members have, and an own part of covariance ω·C_s. The
  estimate p̂_s has an error of covariance E_s. Outside a family, ω = 1 and p̂_s = E_s = 0.

With ȳ_s the mean of the source's n_s runs, each source gives an estimate of S,

    z_s = ȳ_s − b̂_s − p̂_s,      Σ_s = ω·C_s / n_s + B_s,

and these are combined by generalised least squares, with Σ_s⁻¹ zero outside the source's points.
Where runs have gaps, `batch` gives what stands for C_s / n_s.

    V = (∑_s Σ_s⁻¹)⁻¹,      ȳ = V·∑_s Σ_s⁻¹·z_s,      Σ_ε = φ²·(V + ∑_s E_s).

In a *pool*, all curves share the parameters of C_s and b_s, and each has its own noise factor φ.
A lone curve has φ = 1 and no pattern, and a bias of the first form is only counted, in B_s, with
b̂_s = 0. The parameters are set to their posterior mode. Where that is unsure, ȳ and Σ_ε are also
computed for draws of them, the *variants*, which the posterior of S averages over. Before all this,
wild values are replaced and wild runs left out. Where a curve has only one source, each run's
offset and gain are taken out too, and their error is added to the posterior of S. The runs' own
covariance then takes over from the model as they grow many. Both are in `departures`.

The modules
-----------
The path of the data:

    outliers        wild values and runs, which `fit` sets aside first
    combining       the entry point, `combine_suite`: a suite to standardised curves
    ties            the least error of a mean of runs that read the same
    departures      each run's offset and gain, and the runs' own covariance
    batch           sources put on their curve's grid, and curves side by side
    joint, paper    a batch to ȳ and Σ_ε
    standardised    that result for one curve, as the deep Gaussian process sees it

The parts of `joint`:

    learning        the order in which the parts are learnt, and the variants
    run_noise       C_s, the fit of its 13 parameters to replicates, and φ
    single_run      C_s of a source with one run; families, ω, p̂_s and E_s
    bias            b̂_s and B_s
    smoothing       smooth functions of any shape, and the noise of values that form no runs

Both models have their O(n) algebra from `markov`, and their fits from `scoring`.

The constants
-------------
The modules' constants are settings of ours, not of the paper, unless they say otherwise. Each
module names the benchmarks that check its constants. The first of these varies constants one at a
time, and the others score the model as a whole:

    benchmarks/against_mean.py  lone curves of 3, 5 or 10 real or simulated runs, clean and dirty,
                                beside their plain mean
    benchmarks/questions.py     slopes, whole curves, and runs that tie, against their truth
    benchmarks/noise.py         pools with biases, single runs and shared phases: error and coverage
                                on synthetic suites, and held-out runs of Mira-Titan
    benchmarks/simulation.py    lone curves of 5 or 15 replicates, against their truth
    benchmarks/replicates.py    scatter, steep curves, and biases of other shapes
    benchmarks/camb_suite.py    a pool whose curves have different grids, against their truth
    benchmarks/mira_titan.py    `paper` against the published fits, and emulators of both models
"""
