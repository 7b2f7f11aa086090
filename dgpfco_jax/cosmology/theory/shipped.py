"""The theory that comes with the package, and its regions. `dgpfco build-theory` makes its file.

`REGION` has eight parameters. `TEN_PARAMETERS` adds N_eff and the running. The theory holds in
Goku's box too. It has three massive neutrinos, and `dgpfco build-species` makes the file for fewer.
"""

import dataclasses
import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgpfco_jax._base.files import PathLike, replacing
from dgpfco_jax._base.types import ArrayModule, Arrays, Attrs, Numeric
from dgpfco_jax.cosmology.parameters import FEEDBACK, OPTIONAL, Cosmology
from dgpfco_jax.cosmology.ranges import GOKU, NAMES, Space
from dgpfco_jax.cosmology.theory.model import Network, Solved, Theory, X
from dgpfco_jax.cosmology.theory.values import Epochs

FIXED = dict(OPTIONAL)
# Most runs lie here. It holds the priors of lensing surveys, Mira-Titan's region, and any
# w_0 + w_a < 0 in its box.
WIDE = Space(
    ("omega_cdm", "omega_b", "sigma_8", "h", "n_s", "w_0", "w_a", "m_nu"),
    low=(0.04, 0.014, 0.4, 0.55, 0.8, -1.6, -2.0, 0.0),
    high=(0.30, 0.035, 1.4, 0.91, 1.15, -0.4, 1.3, 1.0),
    joint=(0.0, 3.6**0.25),
)


def with_ten_parameters(space: Space) -> Space:
    """A space with Goku's ranges of N_eff and the running added."""
    return space.with_bounds(space.bounds | {n: GOKU.bounds[n] for n in ("N_eff", "alpha_s")})


def _in_mira_titans_names(space: Space) -> Space:
    ends = Cosmology.of({name: np.array(ends) for name, ends in space.bounds.items()}, np)
    low, high = np.array([ends.value(name, np) for name in NAMES]).T.tolist()
    return Space(NAMES, tuple(low), tuple(high), space.joint, space.bounds["omega_cdm"])


# Fewer runs cover the rest: DES's prior on omega_b, and Goku's box up to sigma_8 = 1.4. The
# corner that is cut off ends at Goku's own, where w_0 = 0.25 and w_0 + w_a = −0.2. In it
# HMcode itself goes wild.
WIDEST = {"omega_b": (0.009, 0.058), "sigma_8": (0.02, 1.4)}
WIDEST |= {"w_0": (-1.6, 0.25), "w_a": (-3.0, 1.3)}
REGION = _in_mira_titans_names(
    WIDE.with_bounds(WIDE.bounds | WIDEST)._replace(joint=(0.0, 4.6**0.25))
)._replace(corner=(-0.4, 0.2 / 0.65), baryons=(0.5,))
TEN_PARAMETERS = with_ten_parameters(REGION)
# Distances from a suite's box are in units of these ranges, where this is its theory.
USUAL_RANGES = with_ten_parameters(_in_mira_titans_names(WIDE)).bounds
FEEDBACK_RANGE = Space.box({FEEDBACK: (7.0, 8.6)})
# The feedback holds for these densities, h and n_s, and for this sigma_8 or any lower one, which is
# like an earlier time. Dark energy, N_eff and the running reach it through its inputs alone.
FEEDBACK_REGION = REGION.with_bounds(
    {name: REGION.bounds[name] for name in ("omega_m", "omega_b", "omega_nu", "h", "n_s")}
    | {"sigma_8": (0.0, REGION.bounds["sigma_8"][1])}
)
SPECIES_KINDS = ("linear_cb", "linear", "cb", "total", "linear_nu")


def write_shipped(path: PathLike, meta: Attrs, arrays: Arrays, single: Sequence[str]) -> None:
    """Write a file for the package. An array whose name holds a word of `single` is float32."""
    arrays = {
        name: array.astype(np.float32) if any(word in name for word in single) else array
        for name, array in arrays.items()
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, metadata=json.dumps(meta), **arrays)


def read_shipped(path: PathLike) -> tuple[Attrs, Arrays]:
    """The inverse of `write_shipped`, in float64."""
    with np.load(path) as kept:
        arrays = {name: kept[name].astype(float) for name in kept.files if name != "metadata"}
        return json.loads(str(kept["metadata"])), arrays


@functools.cache
def shipped_theory() -> Theory:
    """Load the theory that comes with the package."""
    return Theory.restored(*read_shipped(Path(__file__).with_name("wide.npz")))


@functools.cache
def ten_parameter_theory() -> Theory:
    """The package's theory, for a suite that also varies N_eff and the running."""
    theory = shipped_theory()
    return dataclasses.replace(
        theory,
        linear=dataclasses.replace(theory.linear, refined=None),
        space=TEN_PARAMETERS,
        fixed=tuple((name, v) for name, v in theory.fixed if name not in TEN_PARAMETERS.names),
    )


class SpeciesNetworks(NamedTuple):
    """What one or two massive neutrinos do to log10 P, in units of `size`; and ln of its error.

    That error is in units of `strength`. Each gives the curves of `SPECIES_KINDS`, end to end.
    """

    factor: Network
    error: Network

    @staticmethod
    def inputs(of_epochs: Numeric, species: Numeric, by_sigma_8: bool, xp: ArrayModule) -> Numeric:
        """Those of `Epochs`; the count; and whether sigma_8 is held, and not A_s."""
        zero = 0.0 * of_epochs[..., :1]
        return xp.concatenate([of_epochs, species + zero, by_sigma_8 + zero], axis=-1)

    @staticmethod
    def strength(c: Cosmology, species: Numeric) -> Numeric:
        """It is one for one massive species, and nil for three or for none."""
        return 0.5 * (3.0 - species) * (c.omega_nu > 0)

    @classmethod
    def size(cls, c: Cosmology, species: Numeric, kind: str | None) -> Numeric:
        """The strength, times f_nu for all but the neutrinos' own spectrum."""
        # Written so, it has the right slope at zero mass.
        return cls.strength(c, species) if kind == "linear_nu" else 0.5 * (3.0 - species) * c.f_nu

    def of_kind(self, kind: str) -> list[tuple[Numeric, Numeric]]:
        """The centre and basis of each network. A boost is given the total spectrum's error."""

        def part(network: Network, kind: str) -> tuple[Numeric, Numeric]:
            first = X.size * SPECIES_KINDS.index(kind)
            return network.centre[first : first + X.size], network.basis[:, first : first + X.size]

        own = {"scaled_cb": "cb", "boost": "total"}.get(kind, kind)
        centre, basis = part(self.factor, own)
        if kind == "boost":
            linear = part(self.factor, "linear")
            centre, basis = centre - linear[0], basis - linear[1]
        return [(centre, basis), part(self.error, own)]

    def sigma_8_ratio(self, theory: Theory, solved: Solved, species: Numeric) -> Numeric:
        """sigma_8 over that of three species, at one A_s: what is divided out where it is held."""
        today, (_, basis) = Epochs.of(theory.linear, np.zeros(()), np), self.of_kind("linear")[0]
        at_A_s, at_sigma_8 = (
            self.factor.weights(self.inputs(today.inputs(solved, np), species, held, np), np)
            for held in (False, True)
        )
        apart = np.mean((at_A_s - at_sigma_8) @ basis, axis=-1, keepdims=True)
        return 10.0 ** (0.5 * self.size(solved.cosmology, species, "linear") * apart)

    def write(self, path: PathLike) -> None:
        """Write them in the format of the package's file."""
        arrays = self.factor.arrays("factor_") | self.error.arrays("error_")
        write_shipped(path, {}, arrays, single=("basis", "matrix", "bias"))


@functools.cache
def species_networks() -> SpeciesNetworks:
    """Load those that come with the package."""
    _, arrays = read_shipped(Path(__file__).with_name("species.npz"))
    return SpeciesNetworks(*(Network.restored(arrays, f"{n}_") for n in SpeciesNetworks._fields))


def write(theory: Theory, path: PathLike) -> None:
    """Write a theory in the format of the package's file."""
    write_shipped(path, *theory.saved(), single=("basis", "matrix", "bias"))
