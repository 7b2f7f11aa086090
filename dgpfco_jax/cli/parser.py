"""The `dgpfco` command. It only parses and calls, and imports JAX only once it must."""

import argparse
import contextlib
import importlib
import sys
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.version import __version__
from dgpfco_jax.io.download import DOWNLOADS


def _add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        help="the Mira-Titan or CAMB folder, a suite's TOML file, or a table of curves (text, "
        ".xlsx, .npy, .npz or HDF5)",
    )
    parser.add_argument(
        "--design", metavar="CSV", help="for a table of curves: the parameters behind each"
    )
    parser.add_argument(
        "--x",
        type=lambda text: int(text) if text.isdigit() else text,
        metavar="COLUMN",
        help="for a table of curves: the name of its x, or its number from 1",
    )
    parser.add_argument(
        "--runs-in",
        choices=["columns", "rows"],
        help="for a table of curves: where each run is (default: as the table shows)",
    )
    parser.add_argument(
        "--pool",
        action=argparse.BooleanOptionalAction,
        help="learn one noise model from all curves (default: yes, except for a table)",
    )


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    unset: dict[str, Any] = {"default": argparse.SUPPRESS}
    parser.add_argument(
        "--noise", choices=["joint", "paper"], help="the noise model (default: joint)", **unset
    )
    parser.add_argument(
        "--model", choices=["dgp", "gp"], help="with or without the warp (default: dgp)", **unset
    )
    parser.add_argument(
        "--prior-mean",
        choices=["trend"],
        help="use a parabola through each curve as its prior mean (default: a constant)",
        **unset,
    )
    parser.add_argument(
        "--robust",
        action=argparse.BooleanOptionalAction,
        help="set wild values and runs aside (default: yes)",
        **unset,
    )
    parser.add_argument(
        "--max-iterations",
        type=int,
        metavar="N",
        help="the most iterations of each chain (default: 50000)",
        **unset,
    )
    parser.add_argument(
        "--solver",
        choices=["auto", "sequential", "parallel", "fused", "dense"],
        help="sequential suits a CPU, parallel an accelerator, and fused an NVIDIA GPU, if it "
        "passes its check there (default: auto, which is one of the first two)",
        **unset,
    )
    parser.add_argument(
        "--chunk-size",
        type=int,
        metavar="N",
        help="how many curves each core or device samples at once",
        **unset,
    )


def _add_training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--theory",
        action=argparse.BooleanOptionalAction,
        help="build on linear theory and HMcode, which outside Mira-Titan's region runs CAMB "
        "(default: as the suite says)",
    )
    parser.add_argument("--preset", choices=["paper"], help="the paper's emulator in place of ours")
    parser.add_argument(
        "--skip-failed", action="store_true", help="leave out curves whose fit failed"
    )


def _add_calibration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "emulator", metavar="EMULATOR.nc", help="a saved emulator, but not one of power spectra"
    )
    parser.add_argument(
        "observed",
        metavar="OBSERVED",
        help="a table with the columns x, y and sd, of which only y is needed; or the FIT.nc of "
        "one curve",
    )
    error = parser.add_mutually_exclusive_group()
    error.add_argument("--sd", type=float, help="the error of every value, in place of a column")
    error.add_argument(
        "--cov", metavar="TABLE", help="or the values' covariance, as a square table"
    )
    parser.add_argument(
        "--fix", action="append", default=[], metavar="NAME=VALUE", help="may be repeated"
    )
    parser.add_argument(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=LOW,HIGH",
        help="a uniform prior in place of the design's range; may be repeated",
    )
    parser.add_argument(
        "--discrepancy",
        type=float,
        nargs="?",
        const=True,
        metavar="SIZE",
        help="allow for a smooth bias of the simulator, of about this size",
    )


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = argparse.ArgumentParser(
        prog="dgpfco",
        description="Fuse noisy, correlated curves with DGP.FCO, and emulate them.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dgpfco_jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, words: str, out: str | None, seeded: bool = True, **default: Any
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=words, description=words, allow_abbrev=False)
        if out:
            sub.add_argument(
                "--out",
                metavar=out,
                required=not default,
                help="where to write (default: %(default)s)" if default else "where to write",
                **default,
            )
        if seeded:
            sub.add_argument(
                "--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)"
            )
        if name != "predict":
            sub.add_argument(
                "--no-progress", dest="progress", action="store_false", help="show no progress bars"
            )
        return sub

    demo = command(
        "demo", "make a synthetic suite with known truth, and run on it", "DIR", default="demo"
    )
    demo.add_argument(
        "--train", type=int, default=111, metavar="N", help="training cosmologies (default: 111)"
    )
    demo.add_argument(
        "--test", type=int, default=6, metavar="N", help="held-out cosmologies (default: 6)"
    )

    download = command(
        "download", "fetch a public suite or survey; run it again to resume", None, seeded=False
    )
    download.add_argument("suite", choices=list(DOWNLOADS))
    download.add_argument(
        "folder", metavar="DIR", help="the folder that will hold the suite's files"
    )

    run = command("run", "fit, train, validate and report", "DIR")
    run.add_argument(
        "--redshift",
        type=float,
        action="append",
        metavar="Z",
        help="which of the suite's redshifts; may be repeated (default: all)",
    )

    fit = command("fit", "fit every curve of one redshift; an interrupted fit resumes", "FIT.nc")
    fit.add_argument(
        "--redshift",
        type=float,
        metavar="Z",
        help="which of the suite's redshifts (default: 0, or the only one)",
    )
    fit.add_argument("--csv", metavar="OUT.csv", help="also write the fitted curves as a table")
    hosts = fit.add_argument_group("several hosts, through jax.distributed")
    hosts.add_argument(
        "--distributed",
        action="store_true",
        help="find the other processes: under srun and Open MPI 4, and under Open MPI 5 with "
        "mpi4py and JAX 0.12",
    )
    hosts.add_argument(
        "--coordinator",
        metavar="HOST:PORT",
        help="the address of process 0; under mpirun, nothing more is needed",
    )
    hosts.add_argument("--processes", type=int, metavar="N", help="how many there are")
    hosts.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")

    train = command("train", "train an emulator on the training curves", "EMULATOR.nc")
    validate = command("cross-validate", "an emulator's error by k and by cosmology", "DIR")
    validate.add_argument(
        "--folds", type=int, default=6, metavar="N", help="row i is in fold i mod N (default: 6)"
    )

    predict = command(
        "predict",
        "predict with error bars (for Mira-Titan, f_cb^2 P_cb by default)",
        "OUT.csv",
        seeded=False,
    )
    predict.add_argument("emulator", metavar="EMULATOR.nc", help="a file, or else goku or hmcode")
    predict.add_argument(
        "params",
        metavar="PARAMS",
        help="a table whose header names the parameters and z (default 0), or CosmicEmu's "
        "xstar.dat. For Mira-Titan: omega_m omega_b sigma_8 h n_s w_0 w_a omega_nu z, with the "
        "omegas as Omega h^2; a header may name them otherwise, as in Omega_m H0 A_s m_nu",
    )
    predict.add_argument(
        "--h-units",
        action="store_true",
        help="write k in h/Mpc and power in (Mpc/h)^3, not 1/Mpc and Mpc^3",
    )
    predict.add_argument(
        "--kind",
        choices=["total", "cb", "linear", "linear_cb", "linear_nu", "boost"],
        help="which spectrum (default: the one that it was trained on)",
    )
    predict.add_argument(
        "--extend",
        action="store_true",
        help="continue with HMcode beyond the suite's k, z and parameters",
    )
    predict.add_argument("--extrapolate", action="store_true", help="go beyond the valid ranges")

    _add_calibration(
        command("calibrate", "the posterior of an emulator's parameters, given a curve", "DIR")
    )

    words = "run CAMB, and make the file of the theory that comes with the package"
    command("build-theory", words, "THEORY.npz", seeded=False)
    words = "make the file of the Goku emulator that comes with the package"
    goku = command("build-goku", words, "GOKU.npz", seeded=False)
    for sub in (download, goku):
        sub.add_argument("--base-url", metavar="URL", help="a mirror that serves URL/COMMIT/PATH")

    words = "print the path of the module that stands in for CosmoSIS's camb"
    commands.add_parser("cosmosis-module", help=words, description=words)

    timing = command("time-solvers", "time each solver on this device", None, seeded=False)
    timing.add_argument(
        "--curves", type=int, default=117, metavar="N", help="of four chains each (default: 117)"
    )
    timing.add_argument(
        "--points", type=int, default=351, metavar="N", help="on each curve (default: 351)"
    )

    for sub in (train, validate):
        sub.add_argument("fits", nargs="+", metavar="FIT.nc", help="one for each redshift")
        sub.add_argument(
            "--robust",
            action=argparse.BooleanOptionalAction,
            default=True,
            help="for curves other than spectra: leave out wild runs (default: yes)",
        )
        sub.add_argument(
            "--log", action="store_true", help="emulate the logarithm of positive curves"
        )
    for add, subs in (
        (_add_data, (run, fit)),
        (_add_fitting, (demo, run, fit)),
        (_add_training, (demo, run, train, validate)),
    ):
        for sub in subs:
            add(sub)
    return parser


# A command's function is in the module of its own name, but for these.
_MODULES = {"run": "run", "demo": "run", "time-solvers": "devices"}


def _call(command: str, **options: Any) -> None:
    if command == "download":
        from dgpfco_jax.io import download

        print(DOWNLOADS[options["suite"]].credit, flush=True)
        print(f"{options['suite']} is in {download.download(**options)}")
        return
    if command == "cosmosis-module":
        print(resources.files("dgpfco_jax.io") / "cosmosis_module.py")
        return
    from dgpfco_jax.cli import devices

    devices.keep_compilation_cache()
    hosts = [options.pop(name, None) for name in ("coordinator", "processes", "process_id")]
    distributed = options.pop("distributed", False) or hosts != [None] * 3
    function = command.replace("-", "_")
    module = _MODULES.get(command, "commands")
    with devices.among_hosts(*hosts) if distributed else contextlib.nullcontext():
        getattr(importlib.import_module(f"dgpfco_jax.cli.{module}"), function)(**options)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 if it finished, 2 for bad input, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    options = vars(make_parser().parse_args(argv))
    try:
        with warnings.catch_warnings():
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
