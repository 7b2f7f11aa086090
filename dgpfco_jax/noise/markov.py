"""Noise covariances of a batch of curves, in a Markov form of O(n) numbers, and their algebra.

The noise e at points i > j has

    Var(e_i) = v_i,      Cov(e_i, e_j) = h_iᵀ·A_{i−1} ⋯ A_{j+1}·c_j.

All that the past says about the future passes through a small state x_i. The `cross` c_j is
Cov(x_{j+1}, e_j), the `transition` A_i carries the state from point i to the next, and the
`readout` h_i gives its part in e_i. An infinite `variance` v_i marks a point that was not observed.

The form is closed under sums (the states are stacked), pointwise scaling, and generalised least
squares (below).

The Kalman filter
-----------------
Let m_i be the mean of the state given the noise e at points before i, and P_i the covariance of
that mean: the part of the state's covariance that the past explains. From m = 0 and P = 0,

    ε_i = e_i − h_iᵀ·m_i                        the one-step error, or innovation
    f_i = v_i − h_iᵀ·P_i·h_i                    its variance
    g_i = (c_i − A_i·P_i·h_i) / f_i             the gain
    m_{i+1} = A_i·m_i + g_i·ε_i
    P_{i+1} = A_i·P_i·A_iᵀ + f_i·g_i·g_iᵀ

The ε_i are independent, so the log-likelihood is −½·∑(log 2πf_i + ε_i²/f_i). An unobserved point
has 1/f_i = 0, and changes nothing.

A backward pass (Durbin and Koopman's state smoother) sums what points i and later say about the
state's error x_i − m_i. From r = 0 and N = 0 past the last point,

    L_i = A_i − g_i·h_iᵀ                        carries that error to the next point
    r_i = h_i·ε_i / f_i + L_iᵀ·r_{i+1}          the score
    N_i = h_i·h_iᵀ / f_i + L_iᵀ·N_{i+1}·L_i     the information

With Σ the noise's covariance, they give (Σ⁻¹·e)_i = ε_i / f_i − g_iᵀ·r_{i+1} and
(Σ⁻¹)_ii = 1 / f_i + g_iᵀ·N_{i+1}·g_i.

Generalised least squares
-------------------------
Two independent estimates a = S + e_a and b = S + e_b of a curve S combine to

    V = (Σ_a⁻¹ + Σ_b⁻¹)⁻¹,      y = V·(Σ_a⁻¹·a + Σ_b⁻¹·b).

`merge` gets there without a matrix. At each point let z = S + u be whichever of a and b has the
smaller variance, and let d = a − b = e_a − e_b, where both are observed. Then (z, d) holds the same
data as (a, b), and d does not depend on S. All that d can tell is the error u, so

    y = z − E[u | d],      V = Cov(u | d).

Both u and d are noises in Markov form over the stacked states of e_a and e_b, with one transition
A. Write v^u, h^u and c^u for the fields of u, and h for the readout of d. Filter and smooth d, for
ε, f, g, m, P, L, r and N as above. The innovations ε_j are independent, so

    E[u_i | d] = ∑_j Cov(u_i, ε_j)·ε_j / f_j,

and the sum has three parts:

    points j    Cov(u_i, ε_j)                          part of the mean    variance explained
    j < i       through the predicted state m_i        h^u_iᵀ·m_i          h^u_iᵀ·P_i·h^u_i
    j = i       s_i = Cov(u_i, d_i) − h^u_iᵀ·P_i·h_i   s_i·ε_i / f_i       s_i² / f_i
    j > i       h_jᵀ·L_{j−1} ⋯ L_{i+1}·ℓ_i             ℓ_iᵀ·r_{i+1}        ℓ_iᵀ·N_{i+1}·ℓ_i

Here Cov(u_i, d_i) is v^u_i where z is a, and −v^u_i where it is b. The link

    ℓ_i = Cov(x_{i+1} − m_{i+1}, u_i) = c^u_i − A_i·P_i·h^u_i − g_i·s_i

is the covariance of u_i with what the filter does not yet know of the next state. V's diagonal is
v^u less the last column. Off the diagonal, at i > j, the same split gives

    V_ij = (h^u_i − h_i·s_i / f_i − L_iᵀ·N_{i+1}·ℓ_i)ᵀ·L_{i−1} ⋯ L_{j+1}·ℓ_j.

That is again Markov form: the bracket is the readout, L the transition and ℓ the cross. Its
state is as large as both of its inputs', so `compress` makes it smaller.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax.gp import MarkovNoise, kalman
from dgpfco_jax.gp.covariance import from_earlier

# A state with a smaller sd is taken for empty: its variance is about to underflow.
_LEAST_SD = 1e-150
# An eigenvalue is rounding error if it is below this, or below this share of the largest.
_NEGLIGIBLE = 1e-10
# Each merge adds its inputs' states. Beyond this many, the least useful are dropped first, which
# bounds the cost of many sources.
_WORKING_STATES = 12


class BatchNoise(NamedTuple):
    """The fields of `MarkovNoise` over a whole grid, for many curves.

    Curves that have the same noise may share one entry of the curve axis, which broadcasts. While
    parameters are fitted, that axis is two: (trial, group).
    """

    variance: Float[np.ndarray, " point *curve"]
    transition: Float[np.ndarray, " point *curve state state"]
    readout: Float[np.ndarray, " point *curve state"]
    cross: Float[np.ndarray, " point *curve state"]

    @classmethod
    def white(cls, variance: Float[np.ndarray, " point *curve"]) -> "BatchNoise":
        """Independent noise, which needs no state."""
        empty = np.zeros((*variance.shape, 0))
        return cls(variance, np.zeros((*variance.shape, 0, 0)), empty, empty)

    @classmethod
    def exponential(
        cls, t: Float[np.ndarray, "*#shape"], sd: Float[np.ndarray, "*#shape"]
    ) -> "BatchNoise":
        """Cov(e_i, e_j) = sd_i·sd_j·exp(−|t_i − t_j|). At constant t, one shared amplitude."""
        t, sd = np.broadcast_arrays(t, sd)
        decay = np.exp(-_steps(t))
        return cls(sd**2, decay[..., None, None], sd[..., None], (decay * sd)[..., None])

    @classmethod
    def matern(
        cls, t: Float[np.ndarray, "*#shape"], sd: Float[np.ndarray, "*#shape"]
    ) -> "BatchNoise":
        """Cov(e_i, e_j) = sd_i·sd_j·(1 + r + r²/3)·exp(−r), with r = |t_i − t_j|."""
        t, sd = np.broadcast_arrays(t, sd)
        step = _steps(t)
        rows = np.array(kalman.transition_rows(step, np.exp(-step)))
        transition = np.moveaxis(rows, (0, 1), (-2, -1))
        readout = sd[..., None] * [1.0, 0.0, 0.0]
        return cls(sd**2, transition, readout, sd[..., None] * (transition @ kalman.STATE_CROSS))

    @classmethod
    def damped(
        cls,
        t: Float[np.ndarray, "*#shape"],
        sd: Float[np.ndarray, "*#shape"],
        damping: Float[np.ndarray, "*#shape"],
    ) -> "BatchNoise":
        """Cov(e_i, e_j) = sd_i·sd_j·ρ(|t_i − t_j|), for a damping 0 < ζ < 1.

        ρ is the correlation of white noise after the filter 1 / ((s + 1)(s² + 2ζs + 1)). Towards
        ζ = 1 it is Matérn 5/2. At ζ = ½ its spectrum is flat up to a sharp cut, as that of binned
        and interpolated values is. The filter's poles are −1, p = −ζ + i·√(1 − ζ²) and p̄, so

            ρ(r) = (R·exp(−r) + Re(Q·exp(p·r))) / (R + Re Q),

        where R is the spectrum's residue at −1, and Q twice that at p. The three states are the
        real term, and the real and imaginary parts of the complex one.
        """
        t, sd, _ = np.broadcast_arrays(t, sd, damping)
        step = _steps(t)
        pole = -damping + 1j * np.sqrt(1.0 - damping**2)
        real_residue = 1.0 / (8.0 * (1.0 - damping**2))
        pair_residue = 2.0 / ((pole + 1.0) * 2j * pole.imag * (1.0 - pole) * -4.0 * damping * pole)
        decay, turn = np.exp(-step), np.exp(pole * step)
        transition = np.zeros((*t.shape, 3, 3))
        transition[..., 0, 0] = decay
        transition[..., 1, 1], transition[..., 1, 2] = turn.real, -turn.imag
        transition[..., 2, 1], transition[..., 2, 2] = turn.imag, turn.real
        turned = pair_residue * turn
        cross = np.stack([real_residue * decay, turned.real, turned.imag], axis=-1)
        scale = sd / (real_residue + pair_residue.real)
        return cls(sd**2, transition, sd[..., None] * [1.0, 1.0, 0.0], scale[..., None] * cross)

    @property
    def states(self) -> int:
        """The size of the state."""
        return self.readout.shape[-1]

    def broadcast(self, shape: tuple[int, ...]) -> "BatchNoise":
        """The same noise, with every field broadcast against (point, curve) axes of `shape`."""
        shape = np.broadcast_shapes(shape, self.variance.shape)
        vector = (*shape, self.states)
        return BatchNoise(
            np.broadcast_to(self.variance, shape),
            np.broadcast_to(self.transition, (*vector, self.states)),
            np.broadcast_to(self.readout, vector),
            np.broadcast_to(self.cross, vector),
        )

    def with_variance(self, variance: Float[np.ndarray, " point *curve"]) -> "BatchNoise":
        """The covariance with another diagonal."""
        return self._replace(variance=variance)

    def plus_white(self, variance: Float[np.ndarray, "..."] | float) -> "BatchNoise":
        """The sum with independent noise, whose variance must broadcast to this one's."""
        return self.with_variance(self.variance + variance)

    def plus(self, other: "BatchNoise") -> "BatchNoise":
        """The sum of two independent noises. Its state is this one's, then the other's."""
        variance = self.variance + other.variance
        a, b = self.broadcast(variance.shape), other.broadcast(variance.shape)
        states = a.states + b.states
        transition = np.zeros((*variance.shape, states, states))
        transition[..., : a.states, : a.states] = a.transition
        transition[..., a.states :, a.states :] = b.transition
        readout = np.concatenate([a.readout, b.readout], axis=-1)
        cross = np.concatenate([a.cross, b.cross], axis=-1)
        return BatchNoise(variance, transition, readout, cross)

    def times(self, scale: Float[np.ndarray, "..."] | float) -> "BatchNoise":
        """The noise multiplied pointwise by `scale`. Unobserved points stay so."""
        column = np.asarray(scale)[..., None]
        variance = self.variance * np.where(self.variance == np.inf, 1.0, scale) ** 2
        scaled = BatchNoise(variance, self.transition, self.readout * column, self.cross * column)
        return scaled.broadcast(variance.shape)

    def only(self, seen: Bool[np.ndarray, " point *curve"]) -> "BatchNoise":
        """The noise observed where `seen` and nowhere else."""
        return self.times(1.0 * seen).with_variance(np.where(seen, self.variance, np.inf))

    def curve(self, index: int, size: int) -> MarkovNoise:
        """One curve's noise on its first `size` points, with the narrowest band."""
        index = index if self.variance.shape[1] > 1 else 0
        variance, transition, readout, cross = (field[:size, index] for field in self)
        writers = np.flatnonzero(cross.any(axis=1))
        readers = np.flatnonzero(readout.any(axis=1))
        # Points are correlated only if one writes to the state before another reads from it.
        if not writers.size or not readers.size or writers[0] >= readers[-1]:
            return MarkovNoise.diagonal(variance.copy())
        band = slice(int(writers[0]), int(readers[-1]) + 1)
        transition, readout, cross = (field[band].copy() for field in (transition, readout, cross))
        return MarkovNoise(variance.copy(), transition, readout, cross, band.start)


class Estimate(NamedTuple):
    """Values of each curve, zero where unobserved, and the covariance of their error."""

    y: Float[np.ndarray, " point #curve"]
    noise: BatchNoise

    @property
    def seen(self) -> Bool[np.ndarray, "point curve"]:
        """Where each curve is observed."""
        return np.broadcast_to(np.isfinite(self.noise.variance), self.y.shape)

    def take(self, curves: np.ndarray) -> "Estimate":
        """The estimate of these curves."""
        fields = self.noise.broadcast(self.y.shape)
        return Estimate(self.y[:, curves], BatchNoise(*(field[:, curves] for field in fields)))


def _steps(t: Float[np.ndarray, " point *curve"]) -> Float[np.ndarray, " point *curve"]:
    """The distance from each point to the next; zero for the last."""
    return np.diff(t, axis=0, append=t[-1:])


class Smoothed(NamedTuple):
    """Both passes. Fields of `point+1` entries end with their value past the last point."""

    mean: Float[np.ndarray, "point+1 curve state"]  # m
    explained: Float[np.ndarray, " point+1 #curve state state"]  # P
    error: Float[np.ndarray, "point curve"]  # ε
    precision: Float[np.ndarray, " point #curve"]  # 1 / f
    gain: Float[np.ndarray, " point #curve state"]  # g
    error_transition: Float[np.ndarray, " point #curve state state"]  # L
    score: Float[np.ndarray, "point+1 curve state"]  # r
    information: Float[np.ndarray, " point+1 #curve state state"]  # N


def apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Matrix times vector, over any leading axes."""
    return np.einsum("...ij,...j->...i", matrix, vector)


def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The outer product of two vectors, over any leading axes."""
    return left[..., :, None] * right[..., None, :]


def smooth(values: Float[np.ndarray, " point #curve"], noise: BatchNoise) -> Smoothed:
    """Run both passes over one draw of the noise for each curve, and keep every step."""
    n = values.shape[0]
    explained, information = np.zeros((2, n + 1, *noise.transition.shape[1:]))
    error = np.zeros(np.broadcast_shapes(values.shape, noise.variance.shape))
    mean, score = np.zeros((2, n + 1, *error.shape[1:], noise.states))
    precision = np.zeros(noise.variance.shape)
    gain = np.zeros(noise.cross.shape)
    for i in range(n):
        transition, readout = noise.transition[i], noise.readout[i]
        known = apply(explained[i], readout)
        precision[i] = 1.0 / (noise.variance[i] - np.vecdot(readout, known))
        error[i] = values[i] - np.vecdot(readout, mean[i])
        link = noise.cross[i] - apply(transition, known)
        gain[i] = link * precision[i, :, None]
        explained[i + 1] = transition @ explained[i] @ transition.mT + outer(link, gain[i])
        mean[i + 1] = apply(transition, mean[i]) + gain[i] * error[i, :, None]

    error_transition = noise.transition - outer(gain, noise.readout)
    weighted = noise.readout * precision[..., None]
    for i in reversed(range(n)):
        onward = error_transition[i]
        from_later = onward.mT @ information[i + 1] @ onward
        information[i] = outer(weighted[i], noise.readout[i]) + from_later
        score[i] = weighted[i] * error[i, :, None] + apply(onward.mT, score[i + 1])
    return Smoothed(mean, explained, error, precision, gain, error_transition, score, information)


def inverse_parts(
    values: Float[np.ndarray, "point curve"], noise: BatchNoise
) -> Float[np.ndarray, "2 point curve"]:
    """Σ⁻¹·e, and the diagonal of Σ⁻¹."""
    passes = smooth(values, noise)
    weighted = passes.error * passes.precision - np.vecdot(passes.gain, passes.score[1:])
    diagonal = passes.precision + np.vecdot(passes.gain, apply(passes.information[1:], passes.gain))
    return np.array(np.broadcast_arrays(weighted, diagonal))


def observed_span(noise: BatchNoise) -> slice:
    """The slice from the first point that any curve observes to the last."""
    seen = np.isfinite(noise.variance).reshape(len(noise.variance), -1).any(axis=1)
    return slice(seen.argmax(), seen.size - seen[::-1].argmax())


def innovations(
    rows: Float[np.ndarray, " point *#curve row"], noise: BatchNoise
) -> tuple[Float[np.ndarray, " point *#curve row"], Float[np.ndarray, " point *#curve"]]:
    """The forward pass alone, over several draws of the noise for each curve: ε, and 1 / f."""
    shape = np.broadcast_shapes(rows.shape[:-1], noise.variance.shape)
    error = np.zeros((*shape, rows.shape[-1]))
    precision = np.zeros(noise.variance.shape)
    explained = np.zeros(noise.transition.shape[1:])
    mean = np.zeros((*shape[1:], noise.states, rows.shape[-1]))
    for i in range(len(rows))[observed_span(noise)]:
        transition, readout = noise.transition[i], noise.readout[i][..., None, :]
        known = explained @ readout.mT
        precision[i] = 1.0 / (noise.variance[i] - (readout @ known)[..., 0, 0])
        error[i] = rows[i] - (readout @ mean)[..., 0, :]
        link = noise.cross[i][..., None] - transition @ known
        gain = link * precision[i][..., None, None]
        explained = transition @ explained @ transition.mT + gain * link.mT
        mean = transition @ mean + gain * error[i][..., None, :]
    return error, precision


def whiten(
    rows: Float[np.ndarray, " point *#curve row"], noise: BatchNoise
) -> Float[np.ndarray, " point *#curve row"]:
    """ε / √f: draws of the noise made independent unit normals, and zero where unobserved."""
    error, precision = innovations(rows, noise)
    return error * np.sqrt(precision)[..., None]


def colour(
    normal: Float[np.ndarray, "point curve"], noise: BatchNoise
) -> Float[np.ndarray, "point curve"]:
    """Undo `whiten`: make unit normals into draws of the noise. Those at gaps mean nothing."""
    passes = smooth(np.zeros((len(normal), 1)), noise)
    error = normal / np.sqrt(np.where(passes.precision == 0, 1.0, passes.precision))
    forecast = from_earlier(noise.transition, noise.readout, passes.gain, error[..., None])
    return error + forecast[..., 0]


def log_likelihoods(
    values: Float[np.ndarray, " point #curve"], noise: BatchNoise
) -> Float[np.ndarray, " curve"]:
    """The log-likelihood of one draw of the noise for each curve, but for a constant."""
    error, precision = innovations(values[..., None], noise)
    log_precision = np.log(np.where(precision == 0, 1.0, precision))
    return 0.5 * np.sum(log_precision - precision * error[..., 0] ** 2, axis=0)


def compress(noise: BatchNoise, states: int) -> BatchNoise:
    """The noise with at most `states` states, by balanced stochastic truncation.

    At each point, P is what the past knows of the state, and N is how much the state matters to the
    future. With P = R·Rᵀ, decompose Rᵀ·N·R = U·Λ·Uᵀ. Each eigenvalue is ρ² / (1 − ρ²), for a
    canonical correlation ρ between the past and the future. Keep the largest. Then T = R·U maps the
    new state to the old, T⁺ = Λ⁻¹·Tᵀ·N maps the old to the new, and the noise's fields become

        A_i → T⁺_{i+1}·A_i·T_i,      h_i → T_iᵀ·h_i,      c_i → T⁺_{i+1}·c_i.

    The variances stay exact, and the covariance stays positive definite.
    """
    if noise.states <= states:
        return noise
    passes = smooth(np.zeros(noise.variance.shape), noise)
    # States have unlike units; scaling them first keeps the square root accurate.
    sd = np.sqrt(np.einsum("...ii->...i", passes.explained))
    inverse_sd = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > _LEAST_SD)
    spread, axes = np.linalg.eigh(passes.explained * outer(inverse_sd, inverse_sd))
    root = sd[..., None] * axes * np.sqrt(np.maximum(spread, 0.0))[..., None, :]  # R

    worth, directions = np.linalg.eigh(root.mT @ passes.information @ root)  # Λ, ascending, and U
    worth, directions = worth[..., None, -states:], directions[..., -states:]
    useful = worth > _NEGLIGIBLE * np.maximum(worth[..., -1:], 1.0)
    to_old = root @ directions * useful  # T
    to_new = (passes.information @ to_old / np.where(useful, worth, 1.0)).mT  # T⁺
    return BatchNoise(
        noise.variance,
        to_new[1:] @ noise.transition @ to_old[:-1],
        apply(to_old[:-1].mT, noise.readout),
        apply(to_new[1:], noise.cross),
    )


def merge(a: Estimate, b: Estimate) -> Estimate:
    """The exact combination of two independent estimates. The comments give the symbols above."""
    difference_variance = a.noise.variance + b.noise.variance
    both = np.isfinite(difference_variance)
    use_a = a.noise.variance <= b.noise.variance
    # The diagonals may be infinite, so they are set apart from the masking and the sums.
    bare_a = a.noise.with_variance(np.zeros(both.shape))
    bare_b = b.noise.with_variance(np.zeros(both.shape))
    better = bare_a.times(1.0 * use_a).plus(bare_b.times(1.0 * ~use_a))  # u
    better = better.with_variance(np.minimum(a.noise.variance, b.noise.variance))
    difference = bare_a.times(1.0 * both).plus(bare_b.times(-1.0 * both))  # d
    difference = difference.with_variance(difference_variance)
    passes = smooth(a.y - b.y, difference)

    known = apply(passes.explained[:-1], better.readout)  # P·h^u
    with_difference = np.where(both, np.where(use_a, better.variance, -better.variance), 0.0)
    with_innovation = with_difference - np.vecdot(known, difference.readout)  # s
    slope = with_innovation * passes.precision  # s / f
    link = (  # ℓ
        better.cross - apply(better.transition, known) - passes.gain * with_innovation[..., None]
    )
    informed_link = apply(passes.information[1:], link)  # N·ℓ

    expected_error = (
        np.vecdot(better.readout, passes.mean[:-1])
        + slope * passes.error
        + np.vecdot(link, passes.score[1:])
    )
    variance = (
        better.variance
        - np.vecdot(better.readout, known)
        - slope * with_innovation
        - np.vecdot(link, informed_link)
    )
    readout = (
        better.readout
        - slope[..., None] * difference.readout
        - apply(passes.error_transition.mT, informed_link)
    )
    noise = BatchNoise(variance, passes.error_transition, readout, link)
    return Estimate(np.where(use_a, a.y, b.y) - expected_error, noise)


def merge_all(estimates: Sequence[Estimate]) -> Estimate:
    """Combine any number of independent estimates, one at a time."""
    total = estimates[0]
    for estimate in estimates[1:]:
        total = merge(Estimate(total.y, compress(total.noise, _WORKING_STATES)), estimate)
    return total
