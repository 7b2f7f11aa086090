"""Fuse noisy, correlated curves into one with honest uncertainty (DGP.FCO), and emulate them."""

import lazy_loader

# The public names are listed once, in `__init__.pyi`. Each is imported on first use, so that
# `dgpfco --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("__version__")
