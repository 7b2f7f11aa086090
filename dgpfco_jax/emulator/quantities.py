"""Emulate several quantities together, or apart where that is clearly better.

Together they share principal components, so the emulator knows how their errors are correlated. But
a rough quantity then spoils a smooth one. So each is also emulated alone, and that emulator is kept
if its leave-one-out error is clearly the smaller. Its error is then independent of the others'.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from dgpfco_jax._base.errors import each_warning_once
from dgpfco_jax.emulator.multifidelity import MultiFidelity
from dgpfco_jax.emulator.outputs import Layout
from dgpfco_jax.emulator.training import Options

# Alone, a quantity's RMS error must be below this share of what it is together.
_GAIN = 0.8
# Of more quantities than this, only so many are tried alone: those with the most cells.
_MOST_APART = 32
# One number alone sets all of its kernel's hyperparameters, so its leave-one-out errors flatter it.
# Its sd is widened by this: the median of what six sets of benchmarks/named_outputs.py need.
NUMBER_WIDENING = 1.4

Cells = Int[np.ndarray, " cell"]


def left_out_squares(gp: MultiFidelity, cells: Cells | slice, unit: float = 1.0) -> float:
    """The mean squared leave-one-out error in some cells of one quantity, in some unit."""
    terms = (term for term in reversed(gp.terms) if np.any(term.basis[:, cells]))
    last = next(terms, gp.terms[-1]).mapped(lambda values: values[..., cells])
    rest = np.sum((np.asarray(last.rest) / unit) ** 2, axis=0)
    return float(np.mean((last.left_out_errors() / unit) ** 2) + np.mean(rest))


def _among(gp: MultiFidelity, cells: Cells, size: int) -> MultiFidelity:
    """An emulator of some cells, as one of all, which is zero in the others."""

    def placed(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((*values.shape[:-1], size))
        whole[..., cells] = values
        return whole

    terms = tuple(term.mapped(placed) for term in gp.terms)
    return MultiFidelity(terms, placed(np.asarray(gp.scale_factors)))


def _widened(gp: MultiFidelity) -> MultiFidelity:
    *cheaper, last = gp.terms
    factor = NUMBER_WIDENING if last.centre.size == 1 else 1.0
    last = dataclasses.replace(last, calibration=factor * last.calibration)
    return MultiFidelity((*cheaper, last), gp.scale_factors)


def together_or_apart(
    train: Callable[[Cells, bool], MultiFidelity], layout: Layout, options: Options
) -> MultiFidelity:
    """The emulator of a layout. `train` takes some cells, and whether they are one quantity."""
    size, quantities = layout.cells.size, layout.quantities
    with each_warning_once():
        together, apart = train(np.arange(size), len(quantities) == 1), []
        if len(quantities) == 1 or options.kernel == "paper":
            return _widened(together)
        is_left = np.ones(size)
        for quantity in sorted(quantities, key=lambda q: (-q.present.size, q.label))[:_MOST_APART]:
            cells = quantity.present
            if squares := left_out_squares(together, cells):
                alone = train(cells, True)
                if left_out_squares(alone, slice(None)) < _GAIN**2 * squares:
                    apart.append(_among(_widened(alone), cells, size))
                    is_left[cells] = 0.0
    if is_left.any():
        terms = tuple(term.times(is_left) for term in together.terms)
        apart.append(MultiFidelity(terms, together.scale_factors * is_left))
    factors = np.sum([one.scale_factors for one in apart], axis=0)
    return MultiFidelity(tuple(term for one in apart for term in one.terms), factors)
