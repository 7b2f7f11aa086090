"""Fuse noisy, correlated curves into one with error bars (DGP.FCO), and emulate them."""

import lazy_loader

import dgpfco_jax._base.version as _version  # noqa: F401  It notes the source as it is now.

# The public names are listed once, in `__init__.pyi`. Each is imported on first use, so that
# `dgpfco --help` does not wait for JAX.
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
# `import *` and `help` use every name in these, and `CobayaTheory` needs an optional extra.
__all__ = [name for name in _names if name not in ("__version__", "CobayaTheory")]


def __dir__() -> list[str]:
    return list(__all__)
