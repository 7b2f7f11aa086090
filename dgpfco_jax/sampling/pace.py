"""The sizes of a fit's batches, chosen for a CPU's cores or for accelerators."""

import math
from typing import NamedTuple

from dgpfco_jax._base.devices import devices, on_accelerator
from dgpfco_jax._base.threads import cores
from dgpfco_jax.model.warp import KNOTS
from dgpfco_jax.sampling.programs import Shape

# The chains that a core runs at once. More would not fit in its cache. benchmarks/likelihood.py
# times a likelihood in batches of 1, 32 and 112.
_CPU_LANES = 32
# With at most this many curves for each core, they go one at a time. With more, a core gets a power
# of two of slots, and at least `_MIN_SLOTS` if the lanes allow, so that batches of similar size
# share one compiled program. No benchmark varies these.
_FEW_CURVES = 2
_MIN_SLOTS = 8
# The likelihoods in one expansion of the surrogate: about one for each site.
_SOLVES_TO_PREPARE = KNOTS.size + 2


class Pace(NamedTuple):
    """The sizes of a fit's batches.

    Attributes:
        workers: threads, each of which drives a core or a device.
        slots: how many curves a worker samples at once.
        prepared: curves that are prepared in one call.
        ahead: blocks that are launched before the last one has been looked at.
        is_batched: the summaries too take many curves in one call.
    """

    workers: int
    slots: int
    prepared: int
    ahead: int
    is_batched: bool = False

    @classmethod
    def of(cls, shape: Shape, curves: int, chains: int, slots: int | None) -> "Pace":
        """The sizes for the devices in use. `slots` is the user's choice, if there is one."""
        workers = min(curves, max(len(devices()), 1 if on_accelerator() else cores()))
        if not (shape.parallel or on_accelerator()):
            return cls(workers, slots or _slots_of_core(curves, workers, chains), 1, ahead=0)
        share = math.ceil(curves / workers)
        slots = slots or shape.curves_at_once(chains, share)
        prepared = shape.curves_at_once(_SOLVES_TO_PREPARE, slots)
        return cls(workers, slots, prepared, ahead=1, is_batched=True)


def _slots_of_core(curves: int, workers: int, chains: int) -> int:
    if curves <= _FEW_CURVES * workers:
        return 1
    widest = max(1, _CPU_LANES // chains)
    power_of_two_above = 2 ** (curves // workers).bit_length()
    return min(widest, max(_MIN_SLOTS, power_of_two_above))
