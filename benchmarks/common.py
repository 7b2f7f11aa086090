"""What the benchmarks share: the real data, timing, and where tables and figures go."""

import contextlib
import io
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dgpfco_jax as dgp
from dgpfco_jax._base.devices import cores

ROOT = Path(__file__).parents[1]
OUT = Path(os.environ.get("DGPFCO_OUT", Path(__file__).parent / "out"))
BANDS = {"k < 0.04": (0.0, 0.0399), "0.04–0.25": (0.0399, 0.25), "k > 0.25": (0.25, np.inf)}
_SETUP = "benchmarks/README.md"


def data(name: str) -> Path:
    """A public suite. A benchmark that lacks it ends, and says why."""
    if not os.environ.get("DGPFCO_DATA"):
        print(f"skipped the rest: it needs {name}, and DGPFCO_DATA is not set (see {_SETUP})")
        sys.exit(0)
    return Path(os.environ["DGPFCO_DATA"]) / name


def reference(name: str, purpose: str) -> Path | None:
    """One of the authors' results. Without it, this says that its `purpose` is skipped."""
    folder = os.environ.get("DGPFCO_REFERENCE")
    if folder and (Path(folder) / name).exists():
        return Path(folder) / name
    print(f"skipped {purpose}: DGPFCO_REFERENCE has no {name} (see {_SETUP})", flush=True)
    return None


def mira_titan(redshift: float = 0.0, noise: str = "joint") -> dgp.Result:
    """A fit with default settings. A checkpoint spares the next benchmark from repeating it."""
    suite = dgp.load_suite(data("mira-titan"), redshift)
    return dgp.fit(suite, noise=noise, checkpoint=OUT / "checkpoint")


def bands(log_k: np.ndarray) -> dict[str, np.ndarray]:
    """Which points lie in each of the three ranges of k."""
    k = 10.0**log_k
    return {name: (k > low) & (k <= high) for name, (low, high) in BANDS.items()}


@contextlib.contextmanager
def checkout(revision: str) -> Iterator[str]:
    """A folder that holds the package as it is at a git revision."""
    archive = subprocess.check_output(["git", "archive", revision, "dgpfco_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield folder


def with_cache(folder: Path | str) -> dict[str, str]:
    """The environment of a process that finds compiled code in this folder alone."""
    return {**os.environ, "DGPFCO_CACHE": str(folder), "JAX_COMPILATION_CACHE_DIR": ""}


def require_read(module: ModuleType, constant: str, work: Callable[[], Any]) -> None:
    """End the benchmark unless patching this constant reaches `work`, which has run before.

    A patch is lost on a copy that another module imported, or that compiled code holds. Every value
    would then score alike. So the constant is replaced by one that no arithmetic accepts.
    """
    with mock.patch.object(module, constant, object()):
        try:
            work()
        except TypeError:
            return
    sys.exit(f"patching {module.__name__}.{constant} has no effect")


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_seconds(function: Callable[[], Any], calls: int = 1, rounds: int = 7) -> float:
    """The least time of one call, after a first that may compile."""
    seconds(function)
    timed = (sum(seconds(function) for _ in range(calls)) for _ in range(rounds))
    return min(timed) / calls


def machine() -> str:
    return (
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {cores()} cores"
    )


def table(name: str, rows: Any) -> None:
    """Print a table, and write it as NAME.csv."""
    frame = pd.DataFrame(rows)
    OUT.mkdir(parents=True, exist_ok=True)
    frame.to_csv(OUT / f"{name}.csv", index=False)
    text = frame.to_string(index=False, float_format="{:.4g}".format, na_rep="")
    print(f"\n{name} ({machine()})\n{text}", flush=True)


def figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.0, 3.8)) -> Any:
    """A flat list of new axes."""
    made = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return made.subplots(rows, columns, squeeze=False).ravel()


def save(axes: Any, name: str) -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    axes[0].figure.savefig(OUT / f"{name}.png", dpi=110)
    print(f"wrote {OUT / name}.png")
