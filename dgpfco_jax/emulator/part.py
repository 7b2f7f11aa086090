"""The base of an emulator's inner parts."""

import equinox as eqx


class Part(eqx.Module):
    """An Equinox module whose methods are plain ones.

    Equinox wraps a method in a new module each time it is looked up, so that it can be passed to
    `jit`. No part's method is passed so, and that wrapping would take half of a NumPy call's time.
    """

    __getattribute__ = object.__getattribute__
