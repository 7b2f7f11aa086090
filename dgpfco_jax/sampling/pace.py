"""The sizes of a fit's batches, chosen for a CPU's cores or for accelerators."""

import math
from typing import NamedTuple

from dgpfco_jax._base.devices import devices, on_accelerator
from dgpfco_jax._base.threads import cores
from dgpfco_jax.gp import fused, lanes
from dgpfco_jax.model.warp import KNOTS
from dgpfco_jax.sampling.programs import Shape
from dgpfco_jax.sampling.sampler import Sampler

# The likelihoods that a core evaluates side by side. XLA does not vectorise fewer, and more are
# hardly cheaper. benchmarks/likelihood.py times batches of several sizes.
_CPU_LANES = 16
# The paper's scheme has no use for spare lanes. So with at most this many curves for each core,
# they go one at a time.
_FEW_CURVES = 2
# The likelihoods in one expansion of the surrogate: about one for each site.
_SOLVES_TO_PREPARE = KNOTS.size + 2


class Pace(NamedTuple):
    """The sizes of a fit's batches.

    Attributes:
        workers: threads, each of which drives a core or a device.
        slots: how many curves a worker samples at once.
        tries: how many angles each chain of a slot tries in one step.
        prepared: curves that are prepared in one call.
        ahead: blocks that are launched before the last one has been looked at.
        is_batched: the guides and the summaries too are found on the device, many in one call.
    """

    workers: int
    slots: int
    tries: int = 1
    prepared: int = 1
    ahead: int = 0
    is_batched: bool = False

    @classmethod
    def of(cls, shape: Shape, curves: int, sampler: Sampler, most: int | None) -> "Pace":
        """The sizes for the devices in use. `most` is the user's limit on the slots, if any."""
        chains, is_guided = sampler.budget.chains, sampler.scheme == "guided"
        workers = min(curves, max(len(devices()), 1 if on_accelerator() else cores()))
        share = math.ceil(curves / workers)
        if shape.solver == "sequential" and not on_accelerator():
            can_fill = is_guided or curves > _FEW_CURVES * workers
            has_lanes = lanes.VECTORISED and shape.band is not None and can_fill
            usual = math.ceil(_CPU_LANES / chains) if has_lanes else 1
            return cls(workers, min(most or usual, max(usual, share)))
        # The fused solver's threads come in blocks, which cost the same however many are used.
        tries = max(1, fused.LANES // chains) if shape.is_fused and is_guided else 1
        slots = min(most or shape.curves_at_once(chains * tries, share), share)
        prepared = shape.curves_at_once(_SOLVES_TO_PREPARE, slots)
        return cls(workers, slots, tries, prepared, ahead=1, is_batched=True)
