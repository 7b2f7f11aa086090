"""Elliptical slice samplers for the warp, their NumPyro adapter, and the batch runner."""

from types import ModuleType

from dgpfco_jax.sampling import guided, paper

# A scheme is a module with `prepare` (once a curve), `init` (once a chain) and `step`.
SCHEMES: dict[str, ModuleType] = {"guided": guided, "paper": paper}
