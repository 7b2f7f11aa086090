"""The devices that work goes to."""

import jax


def devices() -> list[jax.Device]:
    """The one that `jax.default_device` names, or else all of this process's."""
    chosen = jax.config.jax_default_device
    if chosen is None or isinstance(chosen, str):  # A string names a platform.
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_accelerator() -> bool:
    """Whether they are anything but CPUs."""
    return devices()[0].platform != "cpu"
