"""Where each site of a model lies in a vector, and what role it has there.

The roles are read from the model's trace, and never from a name. The vector holds, in this order:

    axes     η, the few numbers that set the covariance of a layer. In DGP.FCO, log θ_W
    layers   g, the sites whose prior is Gaussian given η. In DGP.FCO, the latent layer
    sides    all other sites. In DGP.FCO, log θ_S.

Its entries are the sites' **unconstrained** coordinates (see `coordinates`).

Where a process has a warp of g for its inputs, and a site for its θ_S, the likelihood sees both
only through the warp's rise between knots, in lengthscales:

    (W_j − W_j−1) / √θ_S = exp(g_j − s/2),  for j ≥ 1
    s = log θ_S − 2·c(g)
    c(g) = log(max g − min g) − log Σ_j≥1 exp(g_j),  which is `log_slope_offset`.

So the data constrain g_j − s/2, which is linear in (g, s) but far from linear in (g, log θ_S). A
**point** is the unconstrained vector with s in the place of log θ_S. The change is a shear, whose
Jacobian is one, so both have the same density.

A role decides how well the sampler mixes, and has no part in what it samples.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance

from dgpfco_jax import models
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.devices import require_float64
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.gp import solver_name
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.models import WARPS_MADE, Site, log_slope_offset
from dgpfco_jax.sampling import coordinates
from dgpfco_jax.sampling.coordinates import Frame
from dgpfco_jax.sampling.own_model import Shapes, run_unconstrained, unbatched

# The search for a guide factorises matrices of the vector's size, twice for each axis in each step.
MAX_AXES = 16
# Where the paper's sampler starts each θ.
_START_THETA = 0.1

Role: TypeAlias = Literal["axis", "layer", "side"]
_Vectors: TypeAlias = Float[Numeric, "*row size"]


class Unknown(NamedTuple):
    """A site that is sampled.

    Attributes:
        shape, value_shape: those of its coordinates, and of its value.
        kind: "theta" of a `MaternProcess`, such a "process" itself, or else whether it is "bounded"
            or "unbounded".
        is_root: its prior depends on no other site.
    """

    name: str
    role: Role
    frame: Frame
    shape: tuple[int, ...]
    value_shape: tuple[int, ...]
    kind: Literal["theta", "process", "bounded", "unbounded"]
    is_root: bool

    @property
    def size(self) -> int:
        """Its entries in the vector."""
        return math.prod(self.shape)

    def start(self) -> Float[np.ndarray, " entry"]:
        """Where the search starts it. A process starts as a slope, since a flat one has no warp."""
        if self.kind == "process":
            count = self.shape[-1]
            slope = np.arange(count) == 1 if self.frame == "whitened" else np.linspace(0, 1, count)
            return np.broadcast_to(slope, self.shape).ravel().astype(float)
        is_log_theta = self.kind == "theta" and self.frame == "plain"
        return np.full(self.size, np.log(_START_THETA) if is_log_theta else 0.0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """All that is known of a model from its shapes alone. Without an axis, the first entry is idle.

    Attributes:
        unknowns: the sites that are sampled, in their order in the vector.
        gaussian_data: the observed sites that are a `MaternProcess` or a `Normal`.
        other_data: the other observed sites, and any `factor`.
        warps: the names of a layer and of the θ_S that is sheared with it.
        coupled: the sites whose entries share a side term (see `Target.side_terms`).
        parallel: whether the likelihood takes the parallel solver.
    """

    unknowns: tuple[Unknown, ...]
    gaussian_data: tuple[str, ...]
    other_data: tuple[str, ...]
    warps: tuple[tuple[str, str], ...]
    coupled: tuple[str, ...]
    parallel: bool

    def having(self, role: Role) -> list[Unknown]:
        """The sites of one role."""
        return [site for site in self.unknowns if site.role == role]

    @functools.cached_property
    def sites(self) -> dict[str, Unknown]:
        """The unknowns by name."""
        return {site.name: site for site in self.unknowns}

    @functools.cached_property
    def side_sites(self) -> list[Unknown]:
        """The sites whose priors are side terms: the sides, and the axes that have parents."""
        return [site for site in self.having("axis") if not site.is_root] + self.having("side")

    @functools.cached_property
    def own_sites(self) -> list[Unknown]:
        """The sites of a kind that the built-in models lack."""
        return [site for site in self.unknowns if site.kind not in ("theta", "process")]

    @functools.cached_property
    def axes(self) -> int:
        """The entries of η."""
        return max(1, sum(site.size for site in self.having("axis")))

    @functools.cached_property
    def knots(self) -> int:
        """The entries of g."""
        return sum(site.size for site in self.having("layer"))

    @functools.cached_property
    def size(self) -> int:
        """The length of a vector."""
        return self.axes + self.knots + sum(site.size for site in self.having("side"))

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        """Where each site lies."""
        ends = self.size - np.cumsum([0] + [site.size for site in self.unknowns[:0:-1]])[::-1]
        pairs = zip(self.unknowns, ends.tolist(), strict=True)
        return {site.name: slice(end - site.size, end) for site, end in pairs}

    def entries(self, sites: Iterable[Unknown]) -> np.ndarray:
        """A mask of the entries of these sites."""
        mask = np.zeros(self.size, bool)
        for site in sites:
            mask[self.slices[site.name]] = True
        return mask

    @functools.cached_property
    def _shears(self) -> list[tuple[slice, np.ndarray]]:
        """Where each single warp's layer lies, and a mask of the θ_S that go with it."""
        shears = []
        for layer, theta in self.warps:
            *batch, knots = self.sites[layer].shape
            rows: Int[np.ndarray, ...] = np.arange(math.prod(batch)).reshape(batch)
            row_of = np.full(self.size, -1)
            row_of[self.slices[theta]] = np.broadcast_to(rows, self.sites[theta].shape).ravel()
            for row in range(rows.size):
                first = self.slices[layer].start + row * knots
                shears.append((slice(first, first + knots), row_of == row))
        return shears

    def to_unconstrained(
        self, point: _Vectors, range_floor: float = 0.0, xp: ArrayModule = jnp
    ) -> _Vectors:
        """Put log θ_S = s + 2·c(g) in the place of s. `range_floor` is `log_slope_offset`'s."""
        return self._shear(point, 2.0, range_floor, xp)

    def to_point(self, unconstrained: _Vectors, xp: ArrayModule = jnp) -> _Vectors:
        """Put s = log θ_S − 2·c(g) in the place of log θ_S."""
        return self._shear(unconstrained, -2.0, 0.0, xp)

    def _shear(
        self, vector: Numeric, multiple: float, range_floor: float, xp: ArrayModule
    ) -> Numeric:
        sheared = vector
        for layer, is_theta in self._shears:
            offset = multiple * log_slope_offset(vector[..., layer], range_floor, xp)
            sheared = xp.where(is_theta, vector + offset, sheared)
        return sheared

    def start(self) -> Float[np.ndarray, " size"]:
        """The unconstrained sites at the paper's start, and any others at their priors' centres."""
        vector = np.zeros(self.size)
        for site in self.unknowns:
            vector[self.slices[site.name]] = site.start()
        return vector


def _shapes(model: Callable[[], object]) -> dict[str, Shapes]:
    """The shapes of each unknown's coordinates and value."""
    # Each is a slope, since the warp of a flat layer has no range to be scaled by.
    trace, shapes = run_unconstrained(model, lambda _, count: jnp.asarray(np.linspace(0, 1, count)))
    if looped := [name for name in shapes if jnp.shape(trace[name]["value"]) != shapes[name][1]]:
        raise InputError(
            f"site {listing(looped)} is sampled within `scan`, which this kernel cannot follow. "
            "Sample all steps as one site, and use `jax.lax.scan` on its value"
        )
    return shapes


class _Reading(NamedTuple):
    """What a trace shows of each sample site, in the trace's order.

    Attributes:
        parents: the unknowns that its distribution depends on.
        mean_parents, covariance_parents: the same for those parts of a Gaussian prior.
        thetas: the unknowns that are the θ of a `MaternProcess`.
        warped: the unknowns that are the latent layer of a warp.
        warps: pairs of such a layer, and the θ of an observed process on its warp.
    """

    sites: dict[str, Site]
    parents: dict[str, frozenset[str]]
    mean_parents: dict[str, frozenset[str]]
    covariance_parents: dict[str, frozenset[str]]
    scalable: set[str]
    thetas: set[str]
    warped: set[str]
    warps: list[tuple[str, str]]


def _read(model: Callable[[], object], shapes: Mapping[str, tuple[int, ...]]) -> _Reading:
    """Trace the model without running it, and follow each unknown to where it is used."""
    reading = _Reading({}, {}, {}, {}, set(), set(), set(), [])
    name_of = {f"site_{i}": name for i, name in enumerate(shapes)}

    def parameters(**given: Array) -> list[dict[str, list[Array]]]:
        values = {name_of[key]: value for key, value in given.items()}
        owner = {id(value): name for name, value in values.items()}
        made: list[tuple[Array, ArrayLike]] = []
        token = WARPS_MADE.set(made)
        try:
            trace = models.run(handlers.substitute(model, values))
        finally:
            WARPS_MADE.reset(token)
        layer_of = {id(warp): owner[id(layer)] for warp, layer in made if id(layer) in owner}
        reading.warped.update(layer_of.values())
        reading.sites.update({n: s for n, s in trace.items() if s["type"] == "sample"})
        whole, means, covariances = {}, {}, {}
        for name, site in reading.sites.items():
            whole[name] = site["fn"], name in values or site["value"]
            process = unbatched(site["fn"])
            if isinstance(process, MaternProcess) and (theta := owner.get(id(process.given_theta))):
                reading.thetas.add(theta)
                if name not in values and id(process.given_inputs) in layer_of:
                    reading.warps.append((layer_of[id(process.given_inputs)], theta))
            if name in values and (found := coordinates.gaussian(site["fn"])):
                means[name], covariances[name], _ = found
            elif name in values and coordinates.is_scalable(site["fn"]):
                reading.scalable.add(name)
        return [
            {name: list(filter(is_traced, jax.tree.leaves(tree))) for name, tree in part.items()}
            for part in (whole, means, covariances)
        ]

    blanks = {key: jax.ShapeDtypeStruct(shapes[name], float) for key, name in name_of.items()}
    parts = reading.parents, reading.mean_parents, reading.covariance_parents
    for part, found in zip(parts, eval_provenance(parameters, **blanks), strict=True):
        for name, leaves in found.items():
            part[name] = frozenset(name_of[key] for leaf in leaves for key in leaf)
    return reading


def _tabulated(reading: _Reading, sizes: Mapping[str, int]) -> tuple[set[str], set[str]]:
    """The axes, and the Gaussians whose covariance they set. Warped layers have the first claim."""
    axes: set[str] = set()
    layers: set[str] = set()
    last_first = [name for name in reversed(reading.sites) if name in reading.covariance_parents]
    for name in sorted(last_first, key=lambda name: name not in reading.warped):
        parents, is_warped = reading.covariance_parents[name], name in reading.warped
        are_few = sum(sizes[parent] for parent in parents) < sizes[name]
        if name in axes or parents & layers or not are_few or not (parents or is_warped):
            continue
        if (count := sum(sizes[axis] for axis in axes | parents)) <= MAX_AXES:
            axes |= parents
            layers.add(name)
        elif is_warped:
            raise InputError(
                f"the model's latent layers depend on {count} or more numbers, in "
                f"{listing(sorted(axes | parents))}, and this kernel can follow {MAX_AXES}. Let "
                "curves share a theta_w or a warp, or give independent curves to `fit`"
            )
    return axes, layers


def _coupled(reading: _Reading, unknowns: Mapping[str, Unknown], data: Collection[str]) -> set[str]:
    """The sites that meet in a side term: a prior with parents or an event, or other data."""

    def moving(name: str) -> set[str]:
        """The sites whose coordinates change this one's value."""
        follows = unknowns[name].frame not in ("plain", "centred")
        return {name}.union(*(map(moving, reading.parents[name]) if follows else ()))

    coupled: set[str] = set()
    for name, parents in reading.parents.items():
        site = unknowns.get(name)
        is_term = site.role != "layer" and site.frame != "scaled" if site else name in data
        if is_term:
            coupled = coupled.union(*map(moving, parents))
        if is_term and site and (parents or unbatched(reading.sites[name]["fn"]).event_shape):
            coupled.add(name)
    return coupled


def _processes(observed: Mapping[str, Site]) -> dict[str, MaternProcess]:
    found = {name: unbatched(site["fn"]) for name, site in observed.items()}
    processes = {name: fn for name, fn in found.items() if isinstance(fn, MaternProcess)}
    if not processes:
        raise InputError("the model has no observed MaternProcess site: was y left out?")
    for name in processes:
        expected, given = observed[name]["fn"].shape(), jnp.shape(observed[name]["value"])
        if given[-len(expected) :] != expected:
            raise InputError(f"site {name!r} has data of shape {given}, but curves of {expected}")
    return processes


def find_layout(model: Callable[[], object]) -> Layout:
    """The layout of a model whose arguments are bound.

    Raises:
        InputError: if float64 is off, or the kernel cannot sample the model. The message says why.
    """
    require_float64()
    shapes = _shapes(model)
    sizes = {name: math.prod(shape) for name, (shape, _) in shapes.items()}
    reading = _read(model, {name: value_shape for name, (_, value_shape) in shapes.items()})
    observed = {name: site for name, site in reading.sites.items() if name not in shapes}
    processes = _processes(observed)
    if not shapes:
        raise InputError("the model has no site left to sample")

    axes, layers = _tabulated(reading, sizes)
    centred = {name for name in layers & reading.warped if not reading.mean_parents[name]}
    layer_of: dict[str, str] = {}
    for layer, theta in reading.warps:
        batch, own = shapes[layer][0][:-1], shapes[theta][0]
        if layer in centred and theta not in axes and np.broadcast_shapes(batch, own) == own:
            layer_of.setdefault(theta, layer)

    def role_and_frame(name: str) -> tuple[Role, Frame]:
        is_root = not reading.parents[name]
        is_plain = name in reading.thetas or not is_root
        if name in axes:
            return "axis", "plain" if is_plain else "shifted"
        if name in layer_of or (name in reading.thetas and is_root):
            return "side", "plain"
        if name in layers:
            return "layer", "centred" if name in centred else "residual"
        if name in reading.covariance_parents:
            return "layer", "whitened"
        return "side", "scaled" if name in reading.scalable else "plain" if is_plain else "shifted"

    def unknown(name: str) -> Unknown:
        prior = reading.sites[name]["fn"]
        kind: Any = "unbounded" if coordinates.is_unbounded(prior) else "bounded"
        if name in reading.thetas or isinstance(unbatched(prior), MaternProcess):
            kind = "theta" if name in reading.thetas else "process"
        return Unknown(name, *role_and_frame(name), *shapes[name], kind, not reading.parents[name])

    unknowns = {name: unknown(name) for name in sorted(shapes)}
    normal = [n for n, site in observed.items() if isinstance(unbatched(site["fn"]), dist.Normal)]
    other_data = tuple(name for name in observed if name not in {*processes, *normal})
    return Layout(
        unknowns=tuple(sorted(unknowns.values(), key=lambda site: site.role)),
        gaussian_data=(*processes, *normal),
        other_data=other_data,
        warps=tuple((layer, theta) for theta, layer in layer_of.items()),
        coupled=tuple(sorted(_coupled(reading, unknowns, other_data))),
        parallel=any(solver_name(process.noise) == "parallel" for process in processes.values()),
    )
