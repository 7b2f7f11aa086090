"""`load_emulator`: fetch, fit and train once, and from then on read the cache.

`dgpfco run` shares its steps from a suite to an emulator.

Each emulator has a folder in the cache, with its file, a list of the files that it was made from,
and a checkpoint while it is being made. One process at a time holds the folder's lock. It
works alone, even under `jax.distributed`, since the others may be waiting for that lock.
"""

import contextlib
import functools
import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.files import PathLike, as_path, cache_folder, locked, replacing
from dgpfco_jax._base.version import __version__
from dgpfco_jax.cosmology.power import analysis
from dgpfco_jax.cosmology.power.emulator import PowerEmulator, camb_emulator
from dgpfco_jax.cosmology.power.physics import TheoryChoice
from dgpfco_jax.cosmology.spectrum import are_spectra
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.emulator import validation
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.emulator.validation import Validation
from dgpfco_jax.io import netcdf
from dgpfco_jax.io.download import DOWNLOADS, SUITES
from dgpfco_jax.io.emulators import shipped_consensus, shipped_goku
from dgpfco_jax.io.tables.decoding import recording_files

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

# The emulators that come with the package.
SHIPPED: dict[str, Callable[[], PowerEmulator]] = {
    "hmcode": camb_emulator,
    "goku": shipped_goku,
    "consensus": shipped_consensus,
}


def pools_by_default(suite: Suite) -> bool:
    """A CSV's curves may be unrelated, so they pool only on request."""
    return "transform" in suite.attrs


def _are_spectra(
    results: "Sequence[Result]", theory: TheoryChoice | PowerEmulator, log: bool
) -> bool:
    if theory and not are_spectra(results[0].attrs):
        raise InputError("theory is for power spectra, and these curves are not marked as such")
    if log and are_spectra(results[0].attrs):
        raise InputError("spectra are always emulated in their logarithm, so leave out --log")
    return are_spectra(results[0].attrs)


def trained(
    results: "Sequence[Result]",
    theory: TheoryChoice = None,
    robust: bool = True,
    log: bool = False,
    **options: Any,
) -> Emulator | PowerEmulator:
    """Train a `PowerEmulator` on spectra, and otherwise an `Emulator`, which can drop wild runs."""
    if _are_spectra(results, theory, log):
        return PowerEmulator.fit(results, theory=theory, **options)
    return Emulator.fit(results[0], robust=robust, log=log, **options)


def cross_validated(
    results: "Sequence[Result]",
    theory: TheoryChoice | PowerEmulator = None,
    robust: bool = True,
    log: bool = False,
    **options: Any,
) -> Validation:
    """Cross-validate the emulator that `trained` makes."""
    if _are_spectra(results, theory, log):
        return analysis.cross_validate(results, theory=theory, **options)
    return validation.cross_validate(results[0], robust=robust, log=log, **options)


def _say(message: str, progress: bool) -> None:
    if progress:
        print(message, file=sys.stderr, flush=True)


def _state_of(files: Iterable[str]) -> str:
    """A digest that changes when one of some files does, or when another of its sort joins it."""
    paths = sorted(map(Path, files))
    sorts = sorted({(path.parent, path.suffix) for path in paths})
    try:
        facts = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    except OSError:
        return ""
    counts = [len(list(folder.glob(f"*{suffix}"))) for folder, suffix in sorts]
    return hashlib.sha256(repr((facts, counts)).encode()).hexdigest()


def _kept(home: Path) -> Emulator | PowerEmulator | None:
    """The emulator in a folder, unless it is missing, damaged, or older than its suite."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        made_from = json.loads((home / "made_from.json").read_text("utf-8"))
        if _state_of(made_from["files"]) == made_from["state"]:
            return netcdf.load(home / "emulator.nc")
    return None


def public_folder(name: str, home: Path, base_url: str | None, progress: bool) -> Path:
    """A public suite's files: in DGPFCO_DATA, or else fetched to the cache or to `home`."""
    from dgpfco_jax.io.download import download

    if (data := os.environ.get("DGPFCO_DATA")) and (Path(data) / name).is_dir():
        return Path(data) / name
    _say(DOWNLOADS[name].credit, progress)
    return download(name, cache_folder(f"data/{name}") or home / "data", base_url, progress)


def _make(
    suite: Path, home: Path, waiting: Path, is_public: bool, progress: bool
) -> Emulator | PowerEmulator:
    """Make an emulator and keep it in `home`. Finished curves wait in the folder `waiting`."""
    # These are slow to import, and a call that finds the cache needs none of them.
    from dgpfco_jax.fitting import checkpoint, hosts
    from dgpfco_jax.fitting.fit import fit
    from dgpfco_jax.io.suites import find

    with recording_files() as files:
        found = find(suite)
        suites = list(map(found.read, found.redshifts))
        cheaper = found.cheaper(found.redshifts)
    if suites[0].design is None:
        raise InputError(f"{suite} has no design, so nothing can be emulated; describe it in TOML")
    # A public suite's files are pinned, so its emulator outlives them.
    watched = [] if is_public else sorted(map(str, files))
    made_from = json.dumps({"files": watched, "state": _state_of(watched)})
    theory = found.theory()
    fit_one = functools.partial(
        fit, pool=pools_by_default(suites[0]), checkpoint=waiting, progress=progress
    )
    results = []
    with hosts.alone():
        for number, one in enumerate(suites, 1):
            _say(f"fitting {suite.name}, part {number} of {len(suites)}", progress)
            results.append(fit_one(one))
        emulator = trained(results, theory, cheaper=cheaper(fit_one), progress=progress)
    netcdf.save(emulator, home / "emulator.nc")
    with replacing(home / "made_from.json") as scratch:
        scratch.write_text(made_from, "utf-8")
    checkpoint.discard(waiting)
    return emulator


def is_shipped(name: PathLike) -> bool:
    """Whether a name means an emulator of the package's. Every entry point asks this.

    All but "goku" give way to a saved emulator or a described suite at that path, and to nothing
    else.
    """
    path = as_path(name)
    is_own = name != "goku" and ((path / "suite.toml").is_file() or netcdf.kind_at(path))
    return isinstance(name, str) and name in SHIPPED and not is_own


def load_emulator(
    suite: PathLike, *, base_url: str | None = None, progress: bool = True
) -> Emulator | PowerEmulator:
    """Load the emulator of a suite of simulations, and train it first if need be.

    Three come with the package, and need no network. "goku" is that suite: cite Yang, Bird and Ho,
    arXiv:2501.06296. "consensus" is Goku, moved towards Aemulus ν and Dark Emulator 2, with an
    error that holds the disagreement between suites: cite all three. "hmcode" is
    `cosmology.camb_emulator()`. The last two give way to an emulator that you saved by that name.

    Any other is fetched, fitted and trained on the first call, and kept. For Mira-Titan that takes
    a few minutes after the download, and resumes if it is interrupted. Later calls read the
    cache, in DGPFCO_CACHE or the user's cache folder. Several processes may call it at once: one
    does the work, and the others wait.

    Args:
        suite: "consensus", "goku", "hmcode", "mira-titan", "mf-box", "goku-wide" or "camb", which
            is the paper's test suite; the path of a suite, as `load_suite` takes it, which is
            trained anew when its files change; or the file of an emulator.
        base_url: a mirror of a public suite, which serves URL/COMMIT/PATH. A copy in the folder
            DGPFCO_DATA is used in place of any download.
        progress: say what is being done, and show bars.

    Returns:
        A `PowerEmulator` for spectra, and otherwise an `Emulator`, with default settings.

    Raises:
        InputError: if the suite cannot be found, fetched or read, or has no design.
    """
    if is_shipped(suite):
        return SHIPPED[str(suite)]()
    is_public = isinstance(suite, str) and suite in SUITES
    path = as_path(suite).resolve()
    if not is_public and not path.exists():
        names = ", ".join([*SHIPPED, *SUITES])
        raise InputError(f"{suite} is neither a path, nor one of the names {names}")
    if not is_public and path.is_file() and netcdf.kind_at(path) == "emulator":
        return netcdf.load(path)
    name = str(suite) if is_public else hashlib.sha256(os.fsencode(path)).hexdigest()[:32]
    with contextlib.ExitStack() as stack:
        home = cache_folder(f"emulators/{__version__}/{name}", read_only=True)
        if home and (kept := _kept(home)):
            return kept
        home = cache_folder(f"emulators/{__version__}/{name}")
        if home is None:
            _say("the cache cannot be written, so this emulator will not be kept", progress)
            home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        wait = f"waiting for another process, which is making the emulator of {suite}"
        work = home
        if not stack.enter_context(locked(home, lambda: _say(wait, progress))):
            _say(f"{home} cannot be locked, so this work is not shared and cannot resume", progress)
            work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if kept := _kept(home):
            return kept
        folder = public_folder(name, home, base_url, progress) if is_public else path
        return _make(folder, home, work / "checkpoint", is_public, progress)


def power_emulator(name: PathLike) -> PowerEmulator:
    """Load the emulator of spectra that an adapter's option names."""
    found = load_emulator(name)
    if not isinstance(found, PowerEmulator):
        raise InputError(f"{name} is not an emulator of power spectra")
    return found
