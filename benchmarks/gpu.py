"""Check the package on a GPU, and time it there and on the same machine's CPU.

    python benchmarks/gpu.py [--short] [--solver NAME] [--seconds N]

It ends within eight minutes, and prints a table for docs/performance.md. The exit status is 1 if a
check fails. Each device gets a new process with empty caches, and a time limit: what it has not
reached by then is marked in the table, and on the card is a failure. The curves are Mira-Titan's if
DGPFCO_DATA is set, and otherwise the synthetic suite's.

`--short` tries the script itself on a few curves, and needs no card: the CPU may play both parts.
"""

import argparse
import contextlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import common
import jax
import numpy as np

import dgpfco_jax as dgp
from dgpfco_jax.cli.devices import NOISE_STATES, made_up_noises
from dgpfco_jax.gp import fused

# The seconds for both sides, and the most that the card may take. What it leaves goes to the CPU.
ALL_SECONDS, CARD_SHARE = 460, 0.8
# A solver may differ from the dense one by this share of each result's largest value.
SOLVER_TOLERANCE = 1e-6
# Two fits of a curve differ by their Monte Carlo errors: in the mean by this RMS, in sds, and in
# the sd by this share.
MEAN_TOLERANCE, SD_TOLERANCE = 0.1, 0.05


class Size(NamedTuple):
    """How much work there is."""

    curves: int
    multiple: int
    spectra: int
    points: int


FULL, SHORT = Size(117, 10, 1_000_000, 351), Size(12, 2, 1000, 6)
Row = tuple[str, float]


def suites(size: Size) -> tuple[dgp.Suite, dgp.Suite]:
    """The curves, and a synthetic suite of several times as many."""
    many = dgp.cosmology.synthetic_suite(train=size.multiple * size.curves, test=0)[0]
    if size == FULL and os.environ.get("DGPFCO_DATA"):
        return dgp.load_suite(common.data("mira-titan")), many
    return dgp.cosmology.synthetic_suite(train=size.curves, test=0)[0], many


def solver_errors(points: int) -> Iterator[Row]:
    """How far each solver's likelihood, smoother and draw are from the dense one's, with gaps."""
    x, thetas = np.linspace(0.0, 1.0, points), np.geomspace(0.003, 0.1, 5)
    seen = np.flatnonzero(np.arange(points) % 7 != 3)

    def solve(noise: Any) -> list[np.ndarray]:
        def one(theta: jax.Array) -> tuple[jax.Array, ...]:
            process, y = dgp.MaternProcess(x, theta, noise), np.sin(5 * x)
            draw = process.sample(jax.random.key(0))[seen]
            return process.log_prob(y), *process.condition(y), draw

        return jax.device_get(jax.jit(jax.vmap(one))(thetas))

    with jax.enable_x64(True):
        noises = made_up_noises(seen.size)
        found = {name: solve(noise.placed(seen, points)) for name, noise in noises.items()}
    dense = found.pop("dense")
    for name, results in found.items():
        errors = [
            np.abs(a - b).max() / np.abs(b).max() for a, b in zip(results, dense, strict=True)
        ]
        yield f"error of {name}", float(np.max(errors))


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    value = jax.block_until_ready(function(*args, **options))
    return value, time.perf_counter() - start


def timings(size: Size, solvers: list[str], folder: Path) -> Iterator[Row]:
    """The seconds of each task on this process's device. The fits go into `folder`."""
    suite, many = suites(size)
    for solver in solvers:
        for seed, state in enumerate(("cold", "warm")):
            result, seconds = timed(dgp.fit, suite, solver=solver, seed=seed, progress=False)
            yield f"fit {size.curves} curves, {state}/{solver}", seconds
        np.save(folder / f"{solver}.npy", [result.mean, result.sd])

    emulator, seconds = timed(dgp.cosmology.PowerEmulator.fit, result, progress=False)
    yield "train their emulator, cold", seconds

    spectrum = emulator.on_grid(np.geomspace(0.05, 2.0, 20), 0.0)
    fixed = {name: np.mean(ends) for name, ends in emulator.bounds.items()} | {"w_a": 0.0}
    measured = spectrum(fixed)
    del fixed["omega_m"], fixed["sigma_8"]
    options = {"sd": 0.02 * measured, "fixed": fixed, "progress": False}
    _, seconds = timed(dgp.calibrate, spectrum, measured, **options)
    yield "calibrate two parameters, cold", seconds

    goku, k = dgp.load_emulator("goku"), np.geomspace(0.05, 2.0, 100)
    low, high = np.transpose(list(goku.bounds.values()))
    shares = np.random.default_rng(0).uniform(0.45, 0.55, (size.spectra // 10, low.size))
    params, spectra = jax.device_put(low + (high - low) * shares), jax.jit(goku.on_grid(k, 0.0))
    assert np.isfinite(spectra(params)).all()
    seconds = sum(timed(spectra, params)[1] for _ in range(10))
    yield f"{size.spectra:,} of Goku's spectra at {k.size} k, warm", seconds

    for state in ("cold", "warm"):
        result, seconds = timed(dgp.fit, many, progress=False)
        yield f"fit {len(many):,} synthetic curves, {state}/{result.settings['solver']}", seconds


def side(name: str, size: Size, solver: str | None, folder: Path) -> None:
    """One device's part. Each row is written as soon as it is known."""
    warnings.filterwarnings("error", ".*(did not reach|curves failed|fused)", dgp.FitWarning)
    device = jax.devices()[0]
    is_card = name == "card" and device.platform != "cpu"
    if name == "card" and size == FULL and not is_card:
        sys.exit('JAX sees no GPU: pip install ".[cuda13]", or try the script with --short')
    print(f"{name}: {common.machine()}", flush=True)
    solvers = ([solver] if solver else ["fused", "parallel"]) if is_card else ["sequential"]
    errors = dict(solver_errors(size.points)) if name == "card" else {}
    if is_card and not errors.setdefault("error of fused", np.nan) <= SOLVER_TOLERANCE:
        with jax.enable_x64(True):
            print(f"  fused is left out: {fused.fault(NOISE_STATES, device) or 'it is wrong'}")
        solvers = ["parallel"]
    for row in itertools.chain(errors.items(), timings(size, solvers, folder)):
        print(f"  {row[0]}: {row[1]:.3g}", flush=True)
        with (folder / "rows").open("a") as file:
            print(json.dumps(row), file=file)


def run_side(
    name: str, short: bool, folder: Path, limit: float
) -> tuple[dict[str, float], int | None]:
    """A side's rows, and its exit status; or `None`, if it ran out of time."""
    folder.mkdir()
    (folder / "rows").touch()
    environment = dict(os.environ) if short else common.with_cache(folder / "cache")
    if name == "cpu":
        environment["JAX_PLATFORMS"] = "cpu"
    command = [sys.executable, __file__, "--side", name, str(folder), *sys.argv[1:]]
    status = None
    with contextlib.suppress(subprocess.TimeoutExpired):
        status = subprocess.run(command, env=environment, timeout=limit, check=False).returncode
    return dict(map(json.loads, (folder / "rows").read_text().splitlines())), status


def checks(card: dict[str, float], folder: Path) -> list[tuple[str, float, float]]:
    """Each check's name, its value, and the most that it may be."""
    found = [(name, card[name], SOLVER_TOLERANCE) for name in card if name.startswith("error")]
    reference, fits = folder / "cpu/sequential.npy", sorted(folder.glob("card/*.npy"))
    if not (fits and reference.exists()):
        return [*found, ("a fit on each device", np.nan, 0.0)]
    mean, sd = np.load(reference)
    for file in fits:
        its_mean, its_sd = np.load(file)
        distance = np.sqrt(np.mean(((its_mean - mean) / sd) ** 2, axis=1)).max()
        ratio = np.abs(np.median(its_sd / sd, axis=1) - 1.0).max()
        found.append((f"{file.stem}: means from the CPU's, in sds", distance, MEAN_TOLERANCE))
        found.append((f"{file.stem}: sds from the CPU's, as a share", ratio, SD_TOLERANCE))
    return found


def table(card: dict[str, float], cpu: dict[str, float]) -> str:
    """The timings in Markdown. A row's name may end in a slash and its solver."""
    on_cpu = {name.partition("/")[0]: seconds for name, seconds in cpu.items()}
    on_card = {name: seconds for name, seconds in card.items() if not name.startswith("error")}
    reached = {name.partition("/")[0] for name in on_card}
    lines = ["| task | the card's solver | card, s | CPU, s | ratio |", "|---|---|---|---|---|"]
    for name in [*on_card, *(task for task in on_cpu if task not in reached)]:
        task, _, solver = name.partition("/")
        here, there = on_card.get(name), on_cpu.get(task)
        cells = ["not reached" if s is None else f"{s:.3g}" for s in (here, there)]
        ratio = f"{there / here:.2g}" if here and there else ""
        lines.append(f"| {task} | {solver and f'`{solver}`'} | {' | '.join(cells)} | {ratio} |")
    return "\n".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--short", action="store_true", help="a few curves, on any device")
    parser.add_argument("--solver", choices=["fused", "parallel"], help="the card's only one")
    parser.add_argument("--seconds", type=float, default=ALL_SECONDS, help="the limit on it all")
    parser.add_argument("--side", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.side:
        name, place = arguments.side
        side(name, SHORT if arguments.short else FULL, arguments.solver, Path(place))
        return 0
    end = time.monotonic() + arguments.seconds
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        limit = CARD_SHARE * arguments.seconds
        card, card_status = run_side("card", arguments.short, folder / "card", limit)
        if not card:
            return 1
        cpu, cpu_status = run_side("cpu", arguments.short, folder / "cpu", end - time.monotonic())
        found = checks(card, folder)
    print(f"\n{table(card, cpu)}\n")
    for name, value, most in found:
        print(f"{'passed' if value <= most else 'FAILED'}: {name}, {value:.2g} of at most {most:g}")
    if card_status is None:
        print(f"FAILED: the card did not finish its tasks in {limit:.0f} s")
    ran = card_status == 0 and not cpu_status
    return 0 if ran and all(value <= most for _, value, most in found) else 1


if __name__ == "__main__":
    sys.exit(main())
