"""The arithmetic of a power spectrum prediction. Spectra here are log10 P in Mpc³."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.emulator import interpolation
from dgpfco_jax.cosmology.emulator.invalid import nan_unless
from dgpfco_jax.cosmology.emulator.layout import Layout, Query
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.emulator.training import Tables
from dgpfco_jax.emulator.weights import error_modes, pointwise_sd, weight_means, weight_sds


class Predictor(NamedTuple):
    """A trained emulator's arrays, whose curves run over (redshift, k)."""

    layout: Layout
    tables: Tables
    x: Any
    slopes: Any
    xp: Any = jnp

    @property
    def _nodes(self) -> Any:
        return self.xp.log1p(self.xp.asarray(self.layout.redshifts))

    def _z_weights(self, query: Query) -> Any:
        return interpolation.spline_weights(
            self._nodes, self.slopes, self.xp.log1p(query.z), self.xp
        )

    def _at_k(self, values: Any, x: Any) -> Any:
        return values if x is None else interpolation.local_cubic(self.x, values, x, self.xp)

    def _combined(self, query: Query, weights: Any, modes: Any) -> Any:
        """The sum of modes times (..., mode) weights, at the query's z and k."""
        along = self._z_weights(query)
        modes = modes.reshape(len(modes), -1, self.x.size)
        if query.z.ndim == 0:
            return self._at_k(weights @ sum(w * modes[:, i] for i, w in enumerate(along)), query.x)
        both = weights[..., :, None] * along[..., None, :]
        return self._at_k(
            both.reshape(*both.shape[:-2], -1) @ modes.reshape(-1, self.x.size), query.x
        )

    def mean(self, query: Query) -> Any:
        """The (..., n) prediction."""
        t = self.tables
        xp = self.xp
        x = self.x if query.x is None else query.x
        weights = weight_means(t, self.layout.coordinates(query.params, xp), self.layout.kernel, xp)
        centre = self._at_k(self._z_weights(query) @ t.centre.reshape(-1, self.x.size), query.x)
        y = (
            centre
            + self._combined(query, weights, t.basis)
            + self.layout.baseline(query.params, x, query.z, xp)
        )
        return spectrum.log_power(x, y) + query.shift

    def _weight_sds(self, query: Query) -> Any:
        return weight_sds(
            self.tables, self.layout.coordinates(query.params, jnp), self.layout.kernel
        )

    def _bridging_sd(self, query: Query) -> Any:
        """The (..., n) error of the spline in z, from how fast the training curves vary in z."""
        t, nodes = self.tables, self._nodes
        if nodes.size == 1:
            return jnp.zeros(())
        curves = jnp.vstack([t.centre, t.basis]).reshape(-1, nodes.size, self.x.size)
        rises = jnp.diff(curves, axis=1) ** 2 / jnp.diff(nodes)[:, None]
        slope = jnp.sqrt(jnp.sum(rises, axis=(0, 1)) / jnp.ptp(nodes))
        variance = interpolation.spline_variance(nodes, self._z_weights(query), jnp.log1p(query.z))
        # The tiny term keeps the root's derivative finite at a node.
        return jnp.sqrt(variance + 1e-24)[..., None] * self._at_k(slope, self._held_x(query))

    def _held_x(self, query: Query) -> Any:
        return None if query.x is None else jnp.clip(query.x, *self.layout.x_range)

    def sd(self, query: Query) -> Any:
        """Its sd. Errors at neighbouring nodes are nearly equal, so their sd is interpolated."""
        nodes = pointwise_sd(self._weight_sds(query), error_modes(self.tables))
        nodes = jnp.log(nodes).reshape(*nodes.shape[:-1], -1, self.x.size)
        held = query._replace(
            z=jnp.clip(query.z, self.layout.redshifts[0], self.layout.redshifts[-1])
        )
        at_z = jnp.sum(self._z_weights(held)[..., None] * nodes, axis=-2)
        return jnp.hypot(jnp.exp(self._at_k(at_z, self._held_x(query))), self._bridging_sd(query))

    def errors(self, query: Query, normal: Any) -> Any:
        """The emulator's error for standard normals of shape (count, ..., mode)."""
        spare = (1,) * max(0, query.z.ndim - query.params.ndim + 1)
        normal = normal.reshape(len(normal), *spare, *normal.shape[1:])
        weights = normal[..., :-1] * self._weight_sds(query)
        emulated = self._combined(query, weights, error_modes(self.tables))
        return emulated + normal[..., -1:] * self._bridging_sd(query)

    def answer(self, want: str, query: Query, normal: Any) -> list[Any]:
        """The arrays for "valid", "power", "sd", "draws" or "errors"; NaN where not valid."""
        if want == "valid":
            return [1.0 * jnp.all(query.valid, axis=-1)]
        mean = self.mean(query)
        if want == "errors":
            outputs = [mean, self.errors(query, normal)]
        elif want == "draws":
            outputs = [jnp.exp(LN10 * (mean + self.errors(query, normal)))]
        else:
            outputs = [jnp.exp(LN10 * mean), *([self.sd(query)] if want == "sd" else [])]
        return [nan_unless(query.valid, out, query.given) for out in outputs]
