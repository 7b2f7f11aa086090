"""The arithmetic of a power spectrum prediction. Spectra here are log10 P in Mpc³."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from dgpfco_jax.cosmology import analytic, interpolation, spectrum
from dgpfco_jax.cosmology.analytic import Cosmology
from dgpfco_jax.cosmology.parameters import TOLERANCE, Space, within
from dgpfco_jax.emulator import emulator
from dgpfco_jax.emulator.training import Tables

_LN10 = float(np.log(10.0))


class Layout(NamedTuple):
    """What is fixed about an emulator of spectra, apart from its tables."""

    space: Space
    redshifts: tuple[float, ...]
    x_range: tuple[float, float]
    kernel: str

    @property
    def physical(self) -> bool:
        """Whether the analytic mean and coordinates apply."""
        return bool(self.space.joint) and self.kernel != "paper"

    def coordinates(self, params: Any, xp: Any) -> Any:
        """The inputs of the Gaussian processes."""
        return analytic.coordinates(_cosmology(params, xp), xp) if self.physical else params

    def baseline(self, params: Any, x: Any, z: Any, xp: Any) -> Any:
        """What is taken from the fitted quantity before it is emulated: its linear-theory value."""
        if not self.physical:
            return 0.0
        c = _cosmology(params, xp)
        log_delta = analytic.log_linear(c, xp.exp(_LN10 * x), xp) + 2.0 * analytic.log_growth(
            c, z[..., None], xp
        )
        return log_delta / _LN10 - 1.5 * x

    def holds_x(self, x: Any) -> Any:
        """Whether log10 k is in range."""
        return (x >= self.x_range[0] - TOLERANCE) & (x <= self.x_range[1] + TOLERANCE)

    def holds_z(self, z: Any) -> Any:
        """Whether z is in range."""
        return within(z, self.redshifts[0], self.redshifts[-1])


def _cosmology(params: Any, xp: Any) -> Cosmology:
    return Cosmology(*xp.split(params, len(Cosmology._fields), axis=-1))


class Query(NamedTuple):
    """Checked inputs. Invalid entries hold harmless values, so that gradients stay finite.

    Attributes:
        params: (..., p).
        x: log10 k in 1/Mpc, (n,) or (..., n); `None` for the emulator's own grid.
        z: broadcasts against the batch.
        shift: added to log10 P for h-units.
        valid: broadcasts against the (..., n) result.
    """

    params: Any
    x: Any
    z: Any
    shift: Any
    valid: Any

    @classmethod
    def of(
        cls,
        layout: Layout,
        params: Any,
        k: Any,
        z: Any,
        h_units: bool,
        extrapolate: bool,
        xp: Any = jnp,
    ) -> "Query":
        """From the caller's units."""
        space, x, shift = layout.space, None, 0.0
        inside = space.contains(params, extrapolate, xp)[..., None]
        params = xp.where(inside, params, space.from_unit(np.full(len(space.names), 0.5)))
        reached = (
            (z > -1) & (z < np.inf)
            if extrapolate and len(layout.redshifts) > 1
            else layout.holds_z(z)
        )
        valid, z = inside & reached[..., None], xp.where(reached, z, layout.redshifts[0])
        if k is not None:
            positive = (k > 0) & (k < np.inf)
            x = xp.log10(xp.where(positive, k, 1.0))
            if h_units:
                log_h = xp.log10(params[..., space.names.index("h"), None])
                x, shift = x + log_h, 3.0 * log_h
            valid = valid & positive & (extrapolate | layout.holds_x(x))
        return cls(params, x, z, shift, valid)


class Predictor(NamedTuple):
    """A trained emulator's arrays, whose curves run over (redshift, k)."""

    layout: Layout
    tables: Tables
    x: Any
    slopes: Any
    xp: Any = jnp

    def _z_weights(self, query: Query) -> Any:
        nodes = self.xp.log1p(self.xp.asarray(self.layout.redshifts))
        return interpolation.spline_weights(nodes, self.slopes, self.xp.log1p(query.z), self.xp)

    def _at_k(self, values: Any, x: Any) -> Any:
        return values if x is None else interpolation.local_cubic(self.x, values, x, self.xp)

    def _combined(self, query: Query, weights: Any, modes: Any) -> Any:
        """The sum of modes times (..., mode) weights, at the query's z and k."""
        along, modes = self._z_weights(query), modes.reshape(len(modes), -1, self.x.size)
        if query.z.ndim == 0:
            return self._at_k(weights @ sum(w * modes[:, i] for i, w in enumerate(along)), query.x)
        both = weights[..., :, None] * along[..., None, :]
        return self._at_k(
            both.reshape(*both.shape[:-2], -1) @ modes.reshape(-1, self.x.size), query.x
        )

    def mean(self, query: Query) -> Any:
        """The (..., n) prediction."""
        t, xp, x = self.tables, self.xp, self.x if query.x is None else query.x
        weights = emulator.weight_means(
            t, self.layout.coordinates(query.params, xp), self.layout.kernel, xp
        )
        centre = self._at_k(self._z_weights(query) @ t.centre.reshape(-1, self.x.size), query.x)
        y = (
            centre
            + self._combined(query, weights, t.basis)
            + self.layout.baseline(query.params, x, query.z, xp)
        )
        return spectrum.log_power(x, y) + query.shift

    def _weight_sds(self, query: Query) -> Any:
        return emulator.weight_sds(
            self.tables, self.layout.coordinates(query.params, jnp), self.layout.kernel
        )

    def sd(self, query: Query) -> Any:
        """Its sd. Errors at neighbouring nodes are nearly equal, so their sd is interpolated."""
        nodes = emulator.pointwise_sd(self._weight_sds(query), emulator.error_modes(self.tables))
        nodes = jnp.log(nodes).reshape(*nodes.shape[:-1], -1, self.x.size)
        held = query._replace(
            z=jnp.clip(query.z, self.layout.redshifts[0], self.layout.redshifts[-1])
        )
        x = None if query.x is None else jnp.clip(query.x, *self.layout.x_range)
        return jnp.exp(self._at_k(jnp.sum(self._z_weights(held)[..., None] * nodes, axis=-2), x))

    def errors(self, query: Query, normal: Any) -> Any:
        """The emulator's error for standard normals of shape (count, ..., mode)."""
        spare = (1,) * max(0, query.z.ndim - query.params.ndim + 1)
        normal = normal.reshape(len(normal), *spare, *normal.shape[1:])
        return self._combined(
            query, normal * self._weight_sds(query), emulator.error_modes(self.tables)
        )

    def answer(self, want: str, query: Query, normal: Any) -> list[Any]:
        """The arrays for "valid", "power", "sd", "draws" or "errors"; NaN where not valid."""
        if want == "valid":
            return [1.0 * jnp.all(query.valid, axis=-1)]
        mean = self.mean(query)
        if want == "errors":
            outputs = [mean, self.errors(query, normal)]
        elif want == "draws":
            outputs = [jnp.exp(_LN10 * (mean + self.errors(query, normal)))]
        else:
            outputs = [jnp.exp(_LN10 * mean), *([self.sd(query)] if want == "sd" else [])]
        return [jnp.where(query.valid, out, jnp.nan) for out in outputs]
