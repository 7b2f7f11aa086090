"""The Kalman filter of a noise in Markov form, with v, A, h and c as in `batch_noise`.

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
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax.noise.markov.batch_noise import BatchNoise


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


def inverse_parts(passes: Smoothed) -> Float[np.ndarray, "2 point curve"]:
    """Σ⁻¹·e, and the diagonal of Σ⁻¹."""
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
