"""Where to run a simulator: first throughout a box, and then over a calibration's posterior.

The next runs are chosen one at a time, in units of the priors' ranges. Each is the candidate that
most lowers the mean squared distance from the candidates to their nearest run, old or new.

- The candidates are the posterior's draws, each pulled towards the mean of its nearer neighbours.
- Some runs go to the box's largest hole instead, since the posterior may be wrong. So does any run
  for which no candidate is apart from the others.

`benchmarks/next_runs.py` checks the constants here.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.emulator.pca_gp import scaling, span_of

MAX_DESIGN_RUNS, MAX_DESIGN_PARAMETERS = 100_000, 1_000
MAX_NEXT_RUNS = 500
# So many draws are candidates, or so many for each new run if that is more.
_CANDIDATES, _CANDIDATES_PER_RUN = 500, 2
# A draw moves this share of the way to the mean of its neighbours: the nearer half of all draws.
_PULL = 0.25
# None is further than so many times the radius that holds this share, so lesser modes stay put.
_REACH, _LEAST_MODE = 3.0, 0.1
# One run in so many goes to the largest hole, which is sought among so many points.
_HOLE_EVERY, _HOLE_POINTS = 8, 1024
# Runs differ by at least this share of the priors' ranges.
_APART = 1e-3


def _ends(name: str, given: ArrayLike) -> tuple[float, float]:
    ends = checks.finite(given, f"the bounds of {name}")
    if ends.shape != (2,):
        raise InputError(f"the bounds of {name} must be (low, high), but have shape {ends.shape}")
    low, high = ends.tolist()
    if low > high:
        raise InputError(f"the bounds of {name} are (low, high), but {low:g} is above {high:g}")
    if np.isinf(high - low):
        raise InputError(f"the bounds of {name} are too far apart for floating point")
    return low, high


def _latin(count: int, width: int, random: np.random.Generator) -> Float[np.ndarray, "run input"]:
    """Sobol's points, each moved to the middle of its own slice of every axis."""
    from scipy.stats import qmc  # It takes a second to import.

    points = qmc.Sobol(width, rng=random).random_base2((count - 1).bit_length())[:count]
    return (points.argsort(axis=0).argsort(axis=0) + 0.5) / count


def design(bounds: Mapping[str, tuple[float, float]], n: int, seed: int = 0) -> pd.DataFrame:
    """Choose runs of a simulator that fill a box: a Latin hypercube, made from Sobol's points.

    Args:
        bounds: each parameter's (low, high), for at most 1,000. Equal ends make a constant.
        n: how many runs, at most 100,000. An emulator trains on at most 3,000.
        seed: fixes the runs.

    Returns:
        A data frame with a row for each run and a column for each parameter.

    Raises:
        InputError: if a range is reversed or not finite, none has any width, or a limit is passed.

    Example:
        >>> import dgpfco_jax as dgp
        >>> runs = dgp.design({"rate": (1, 2), "load": (0, 5)}, 5)
        >>> sorted(runs["load"])
        [0.5, 1.5, 2.5, 3.5, 4.5]
    """
    checks.instance(bounds, "bounds", Mapping, pd.DataFrame, pd.Series, hint=": name each range")
    bounds = checks.by_name(bounds, "bounds")
    n, seed = checks.whole(n, "n", 1), checks.whole(seed, "seed", 0)
    checks.at_most(n, MAX_DESIGN_RUNS, "runs")
    checks.at_most(len(bounds), MAX_DESIGN_PARAMETERS, "parameters")
    low, high = np.reshape([_ends(*pair) for pair in bounds.items()], (-1, 2)).T
    if not (varies := low < high).any():
        raise InputError("bounds must give some parameter a (low, high) with low below high")
    unit = np.zeros((n, low.size))
    unit[:, varies] = _latin(n, int(varies.sum()), np.random.default_rng(seed))
    return pd.DataFrame(low + unit * (high - low), columns=list(bounds))


def _candidates(
    draws: Float[np.ndarray, "draw free"], count: int, random: np.random.Generator
) -> Float[np.ndarray, "candidate free"]:
    """Some draws, pulled in from the tails. A pull to the mean of all would blur two modes."""
    some = random.permutation(draws)[: max(_CANDIDATES, _CANDIDATES_PER_RUN * count)]
    apart = cdist(some, some)
    close, usual = np.quantile(apart, [_LEAST_MODE, 0.5], axis=1, keepdims=True)
    is_near = apart <= np.minimum(usual, _REACH * close)
    return np.asarray(some + _PULL * (is_near @ some / is_near.sum(axis=1, keepdims=True) - some))


def _gaps(
    points: Float[np.ndarray, "point free"],
    setting: Float[np.ndarray, " fixed"],
    runs: Float[np.ndarray, "run input"],
) -> Float[np.ndarray, " point"]:
    """The squared distance to the nearest run, from each point at one experiment's setting."""
    rows = np.hstack([points, np.tile(setting, (len(points), 1))])
    return np.asarray(cdist(rows, runs, "sqeuclidean").min(axis=1, initial=rows.shape[1]))


def next_runs(
    count: int,
    draws: pd.DataFrame,
    ranges: Mapping[str, ArrayLike],
    fixed: Sequence[Mapping[str, float]],
    existing: pd.DataFrame | None,
    seed: int,
) -> pd.DataFrame:
    """Runs that are spread over a posterior, and apart from those that exist.

    Args:
        count: how many, in all.
        draws: the posterior's, with a column for each free parameter. Others are ignored.
        ranges: the (low, high) of each free parameter's prior.
        fixed: for each experiment, the values of all the other parameters. They take turns.
        existing: the emulator's runs, with a column for each parameter.
        seed: fixes the runs.

    Returns:
        The runs, with the columns of `existing`; or else the free parameters and then the fixed.
    """
    count = checks.whole(count, "n", 1)
    checks.at_most(count, MAX_NEXT_RUNS, "next runs")
    random = np.random.default_rng(checks.whole(seed, "seed", 0))
    free, settings = list(ranges), pd.DataFrame(list(fixed), range(len(fixed)), dtype=float)
    names = [*free, *settings.columns]
    existing = pd.DataFrame(columns=names, dtype=float) if existing is None else existing
    low, high = np.array([ranges[name] for name in free], float).T

    # A fixed parameter has no prior, so its unit is its range over the runs and the experiments.
    known = np.vstack([existing[settings.columns].to_numpy(float), settings.to_numpy()])
    middle, factor = scaling(*span_of(known))
    old, new = np.split((known - middle) * factor, [len(existing)])
    runs = np.hstack([(existing[free].to_numpy(float) - low) / (high - low), old])
    candidates = _candidates((draws[free].to_numpy(float) - low) / (high - low), count, random)
    between, box = (
        cdist(candidates, candidates, "sqeuclidean"),
        _latin(_HOLE_POINTS, len(free), random),
    )

    # Counting on from the existing runs, calls for one run at a time also take turns and explore.
    turns, experiments = np.divmod(len(existing) + np.arange(count), len(settings))
    for turn, setting in zip(turns, new[experiments], strict=True):
        gaps = _gaps(candidates, setting, runs)
        is_apart = gaps > _APART**2
        if (turn + 1) % _HOLE_EVERY and is_apart.any():
            point = candidates[is_apart][np.minimum(between[is_apart], gaps).sum(axis=1).argmin()]
        else:
            point = box[_gaps(box, setting, runs).argmax()]
        runs = np.vstack([runs, np.append(point, setting)])
    chosen = np.clip(low + runs[len(existing) :, : len(free)] * (high - low), low, high)
    rows = np.hstack([chosen, settings.to_numpy()[experiments]])
    return pd.DataFrame(rows, columns=names)[list(existing.columns)]
