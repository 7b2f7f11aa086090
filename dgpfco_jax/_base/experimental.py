"""Names in `jax.experimental`, which any release of JAX may rename. Their users do without them."""

import importlib
from typing import Any


def experimental(module: str, name: str) -> Any:
    """`jax.experimental.<module>.<name>`, or `None` if this JAX lacks it."""
    try:
        return getattr(importlib.import_module(f"jax.experimental.{module}"), name, None)
    except ImportError:
        return None
