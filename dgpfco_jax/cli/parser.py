"""The `dgpfco` command. It only parses and calls, and imports JAX only once it must.

So the choices of its options are spelt out here, and not taken from the modules that own them.
"""

import argparse
import contextlib
import functools
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.version import __version__

_DOWNLOADS = (
    "mira-titan",
    "camb",
    "mf-box",
    "goku-wide",
    "goku-narrow",
    "aemulus-nu",
    "kids-1000",
    "desi-dr2",
)
# A command's function is in `commands`, but for these.
_MODULES = {"fit": "run", "run": "run", "demo": "run", "time-solvers": "devices"}
# These write several files in a folder, so two of them take turns at one.
_FILL_A_FOLDER = ("demo", "download", "run", "cross-validate", "calibrate")
_MIN_CACHED_SECONDS = 0.3


def _count(parser: argparse.ArgumentParser, name: str, default: int, words: str) -> None:
    """An option that takes a whole number."""
    words += f" (default: {default})"
    parser.add_argument(name, type=int, default=default, metavar="N", help=words)


def _switch(parser: argparse.ArgumentParser, name: str, words: str, default: object = None) -> None:
    """An option that has a form with --no-."""
    parser.add_argument(name, action=argparse.BooleanOptionalAction, default=default, help=words)


def _flag(parser: argparse.ArgumentParser, name: str, words: str) -> None:
    parser.add_argument(name, action="store_true", help=words)


def _column(text: str) -> str | int:
    return int(text) if text.isdigit() else text


def _add_data(parser: argparse.ArgumentParser) -> None:
    add, table = parser.add_argument, "for a table of curves:"
    add(
        "data",
        metavar="DATA",
        help="the Mira-Titan or CAMB folder, a suite's TOML file, or a table of curves (text, "
        ".xlsx, .npy, .npz or HDF5)",
    )
    add("--design", metavar="CSV", help=f"{table} the parameters behind each")
    words = f"{table} the name of its x, or its number from 1"
    add("--x", type=_column, metavar="COLUMN", help=words)
    words = f"{table} where each run is (default: as the table shows)"
    add("--runs-in", choices=["columns", "rows"], help=words)
    words = "learn one noise model from all curves (default: yes, except for a table)"
    _switch(parser, "--pool", words)


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    # An option that is not given is not passed on, and so has the default of `fit`.
    add = functools.partial(parser.add_argument, default=argparse.SUPPRESS)
    add_count = functools.partial(add, type=int, metavar="N")
    add("--noise", choices=["joint", "paper"], help="the noise model (default: joint)")
    add("--model", choices=["dgp", "gp"], help="with or without the warp (default: dgp)")
    words = "use a parabola through each curve as its prior mean (default: a constant)"
    add("--prior-mean", choices=["trend"], help=words)
    _switch(parser, "--robust", "set wild values and runs aside (default: yes)", argparse.SUPPRESS)
    add_count("--max-iterations", help="the most iterations of each chain (default: 50000)")
    add(
        "--solver",
        choices=["auto", "sequential", "parallel", "fused", "dense"],
        help="sequential suits a CPU, parallel an accelerator, and fused an NVIDIA GPU, if it "
        "passes its check there (default: auto, which is one of the first two)",
    )
    add_count("--chunk-size", help="how many curves each core or device samples at once")


def _add_hosts(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts, through jax.distributed").add_argument
    add(
        "--distributed",
        action="store_true",
        help="find the other processes: under srun and Open MPI 4, and under Open MPI 5 with "
        "mpi4py and JAX 0.12",
    )
    words = "the address of process 0; under mpirun, nothing more is needed"
    add("--coordinator", metavar="HOST:PORT", help=words)
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="this one's number, from 0")


def _add_fits(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fits", nargs="+", metavar="FIT.nc", help="one for each redshift")
    words = "for curves other than spectra: leave out wild runs (default: yes)"
    _switch(parser, "--robust", words, default=True)
    _flag(parser, "--log", "emulate the logarithm of positive curves")


def _add_training(parser: argparse.ArgumentParser) -> None:
    words = "build on linear theory and HMcode, which outside Mira-Titan's region runs CAMB"
    _switch(parser, "--theory", f"{words} (default: as the suite says)")
    parser.add_argument("--preset", choices=["paper"], help="the paper's emulator in place of ours")
    _flag(parser, "--skip-failed", "leave out curves whose fit failed")


def _add_prediction(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("emulator", metavar="EMULATOR.nc", help="a file, or else consensus, goku or hmcode")
    add(
        "params",
        metavar="PARAMS",
        help="a table whose header names the parameters and z (default 0), or CosmicEmu's "
        "xstar.dat. For Mira-Titan: omega_m omega_b sigma_8 h n_s w_0 w_a omega_nu z, with the "
        "omegas as Omega h^2; a header may name them otherwise, as in Omega_m H0 A_s m_nu. Or "
        "a chain from Cobaya or GetDist",
    )
    words = "a parameter, or z, that has no column; may be repeated"
    add("--fix", action="append", default=[], metavar="NAME=VALUE", help=words)
    _flag(parser, "--h-units", "write k in h/Mpc and power in (Mpc/h)^3, not 1/Mpc and Mpc^3")
    kinds = ["total", "cb", "linear", "linear_cb", "linear_nu", "boost"]
    add("--kind", choices=kinds, help="which spectrum (default: the one that it was trained on)")
    _flag(parser, "--extend", "continue with HMcode beyond the suite's k, z and parameters")
    _flag(parser, "--extrapolate", "go beyond the valid ranges")


def _add_calibration(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("emulator", metavar="EMULATOR.nc", help="a saved emulator, but not one of power spectra")
    add(
        "observed",
        metavar="OBSERVED",
        help="a table with the columns x, y and sd, of which only y is needed; or the FIT.nc of "
        "one curve. For named outputs: the columns output, any axes, y and sd; or a column for "
        "each number. Columns of parameters give each experiment's settings",
    )
    add_error = parser.add_mutually_exclusive_group().add_argument
    add_error("--sd", type=float, help="the error of every value, in place of a column")
    add_error("--cov", metavar="TABLE", help="or the values' covariance, as a square table")
    add("--fix", action="append", default=[], metavar="NAME=VALUE", help="may be repeated")
    words = "a uniform prior in place of the design's range; may be repeated"
    add("--prior", action="append", default=[], metavar="NAME=LOW,HIGH", help=words)
    words = "allow for a smooth bias of the simulator, of about this size"
    add("--discrepancy", type=float, nargs="?", const=True, metavar="SIZE", help=words)


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    words = "Fuse noisy, correlated curves with DGP.FCO, and emulate them."
    parser = argparse.ArgumentParser(prog="dgpfco", description=words, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"dgpfco_jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, words: str, out: str | None, seeded: bool = True, default: str | None = None
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=words, description=words, allow_abbrev=False)
        if out:
            text = "where to write" + (f" (default: {default})" if default else "")
            sub.add_argument("--out", metavar=out, required=not default, default=default, help=text)
        if seeded:
            _count(sub, "--seed", 0, "the random seed")
        if name != "predict":
            quiet = "show no progress bars"
            sub.add_argument("--no-progress", dest="progress", action="store_false", help=quiet)
        return sub

    words = "make a synthetic suite with known truth, and run on it"
    demo = command("demo", words, "DIR", default="demo")
    _count(demo, "--train", 111, "training cosmologies")
    _count(demo, "--test", 6, "held-out cosmologies")

    words = "fetch a public suite or survey; run it again to resume"
    fetch = command("download", words, None, seeded=False)
    fetch.add_argument("suite", choices=_DOWNLOADS)
    fetch.add_argument("folder", metavar="DIR", help="the folder that will hold the suite's files")

    run = command("run", "fit, train, validate and report", "DIR")
    words = "which of the suite's redshifts; may be repeated (default: all)"
    run.add_argument("--redshift", type=float, action="append", metavar="Z", help=words)

    fit = command("fit", "fit every curve of one redshift; an interrupted fit resumes", "FIT.nc")
    words = "which of the suite's redshifts (default: 0, or the only one)"
    fit.add_argument("--redshift", type=float, metavar="Z", help=words)
    fit.add_argument("--csv", metavar="OUT.csv", help="also write the fitted curves as a table")
    _add_hosts(fit)

    train = command("train", "train an emulator on the training curves", "EMULATOR.nc")
    validate = command("cross-validate", "an emulator's error by k and by cosmology", "DIR")
    _count(validate, "--folds", 6, "row i is in fold i mod N")

    words = "predict with error bars (for Mira-Titan, f_cb^2 P_cb by default)"
    _add_prediction(command("predict", words, "OUT.csv", seeded=False))
    words = "the posterior of an emulator's parameters, given a curve"
    _add_calibration(command("calibrate", words, "DIR"))

    words = "run CAMB, and make the file of the theory that comes with the package"
    command("build-theory", words, "THEORY.npz", seeded=False)
    words = "run CAMB, and make the package's file for one or two massive neutrinos"
    command("build-species", words, "SPECIES.npz", seeded=False)
    words = "make the file of the Goku emulator that comes with the package"
    goku = command("build-goku", words, "GOKU.npz", seeded=False)
    words = "make the file of the consensus of suites; it needs the package dark-emulator2"
    consensus = command("build-consensus", words, "CONSENSUS.npz", seeded=False)
    for sub in (fetch, goku, consensus):
        sub.add_argument("--base-url", metavar="URL", help="a mirror that serves URL/COMMIT/PATH")

    words = "print the path of the module that stands in for CosmoSIS's camb"
    commands.add_parser("cosmosis-module", help=words, description=words)

    timing = command("time-solvers", "time each solver on this device", None, seeded=False)
    _count(timing, "--curves", 117, "of four chains each")
    _count(timing, "--points", 351, "on each curve")

    for add, subs in (
        (_add_fits, (train, validate)),
        (_add_data, (run, fit)),
        (_add_fitting, (demo, run, fit)),
        (_add_training, (demo, run, train, validate)),
    ):
        for sub in subs:
            add(sub)
    return parser


def _keep_compilation_cache() -> None:
    """Keep compiled programs in DGPFCO_CACHE or the user's cache folder; "" turns it off."""
    import jax

    from dgpfco_jax._base.files import private_cache_folder

    # JAX runs what it finds there, so the folder is private. Having none costs only time.
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := private_cache_folder("jax")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_CACHED_SECONDS)


def _call(command: str, **options: Any) -> None:
    if command == "download":
        from dgpfco_jax.io import download

        print(download.DOWNLOADS[options["suite"]].credit, flush=True)
        print(f"{options['suite']} is in {download.download(**options)}")
        return
    if command == "cosmosis-module":
        print(resources.files("dgpfco_jax.io") / "cosmosis_module.py")
        return
    _keep_compilation_cache()
    hosts = [options.pop(name, None) for name in ("coordinator", "processes", "process_id")]
    with contextlib.ExitStack() as stack:
        if options.pop("distributed", False) or hosts != [None] * 3:
            from dgpfco_jax.cli.devices import among_hosts

            stack.enter_context(among_hosts(*hosts))
        module = importlib.import_module(f"dgpfco_jax.cli.{_MODULES.get(command, 'commands')}")
        getattr(module, command.replace("-", "_"))(**options)


def _folder_held(options: dict[str, Any]) -> contextlib.AbstractContextManager[object]:
    if options["command"] not in _FILL_A_FOLDER:
        return contextlib.nullcontext()
    from dgpfco_jax._base.files import in_turn, writable_folder

    return in_turn(writable_folder(options["out" if "out" in options else "folder"]))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 if it finished, 2 for bad input, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    options = vars(make_parser().parse_args(argv))
    try:
        with _folder_held(options), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"dgpfco: warning: {message}", file=sys.stderr
            )
            _call(**options)
    except (InputError, OSError, ImportError) as error:
        print(f"dgpfco: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("dgpfco: interrupted; run the same command again to resume", file=sys.stderr)
        return 130
    return 0
