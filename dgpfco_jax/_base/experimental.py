"""Optional imports from `jax.experimental`, whose names any release of JAX may change."""

import importlib
from typing import Any


def experimental(module: str, name: str) -> Any:
    """`jax.experimental.<module>.<name>`, or `None` if this JAX lacks it."""
    try:
        return getattr(importlib.import_module(f"jax.experimental.{module}"), name, None)
    except ImportError:
        return None
