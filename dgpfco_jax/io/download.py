"""The public suites and surveys, fetched a file at a time from a host that limits requests.

To add one, give it an entry here, a file in `checksums/`, and its name in `cli/parser.py`.
`requests` is imported late, since loading any emulator looks its name up here.
"""

import email.utils
import hashlib
import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tqdm import tqdm

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.files import PathLike, replacing, writable_folder

if TYPE_CHECKING:
    import requests


class PublicData(NamedTuple):
    """Where some data are published, and by whom.

    Attributes:
        repository: its owner and name on GitHub.
        commit: the pinned one.
        path: where a file of the local folder lies in the repository.
        credit: shown before it is fetched.
    """

    repository: str
    commit: str
    path: Callable[[str], str]
    credit: str


_PAPER = (
    "These data come from github.com/stevewalsh124/dgp.hm, which goes with Walsh, Booth, Higdon, "
    'Clark, Moran and Heitmann, "Bayesian Deep Gaussian Processes for Correlated Functional Data: '
    'A Case Study in Cosmological Matter Power Spectra". Mira-Titan is by Moran et al. (2023). '
    "The data carry no licence: cite them, and ask their authors before passing them on."
)


def _mira_titan_path(name: str) -> str:
    folder = "Mira-Titan-2021/" if name.startswith("STEP") else ""
    return f"Mira-Titan-IV-Data/{folder}{name}"


SUITES = {
    "mira-titan": PublicData(
        "stevewalsh124/dgp.hm", "a3a40fafc537c9cc3331559407fb1306a6e6d71e", _mira_titan_path, _PAPER
    ),
    "camb": PublicData(
        "stevewalsh124/dgp.hm",
        "074478d5796e1ac2446e3a828ec09525584122f5",
        "CosmicEmu_etc/{}".format,
        _PAPER,
    ),
    "mf-box": PublicData(
        "jibanCat/MFBoxData",
        "a579344a0443ed1c44dac28569c737c4b3208278",
        "data/{}".format,
        "These data come from github.com/jibanCat/MFBoxData, under the MIT licence. Cite Ho, Bird, "
        "Fernandez and Shelton, arXiv:2306.03144.",
    ),
    "goku-wide": PublicData(
        "astro-YYH/GokuEmu",
        "a233dcad84d7e74f0145846626536a32aa4a2343",
        "data/wide/{}".format,
        "These data come from github.com/astro-YYH/GokuEmu, under the MIT licence. Cite Yang, Bird "
        "and Ho, arXiv:2501.06296.",
    ),
}


def _goku_narrow_path(name: str) -> str:
    folder, _, file = name.partition("/")
    return (
        f"emulator/pre-trained/goku-n/{file}" if folder == "corrections" else f"data/narrow/{name}"
    )


_KIDS_PATHS = {
    "xipm.fits": "data/kids/fits_iterative_covariance/xipm_KIDS1000_BlindC_with_m_bias_V1.0.0A_"
    "ugriZYJHKs_photoz_SG_mask_LF_svn_309c_2Dbins_v2_goldclasses_Flag_SOM_Fid.fits",
    "SOM_cov_multiplied.asc": "data/kids/nofz/SOM_cov_multiplied.asc",
}
# Everything that can be downloaded. The entries added here have no emulator of their own.
DOWNLOADS = SUITES | {
    "goku-narrow": SUITES["goku-wide"]._replace(path=_goku_narrow_path),
    "aemulus-nu": PublicData(
        "AemulusProject/aemulus_heft",
        "439d5691c0006ea659698bdd870298916bb61c8c",
        lambda name: name if name == "LICENSE" else f"aemulus_heft/data/nn_weights/{name}",
        "These weights come from github.com/AemulusProject/aemulus_heft, under the MIT licence. "
        "Cite DeRose et al., arXiv:2303.09762.",
    ),
    "kids-1000": PublicData(
        "KiDS-WL/Cat_to_Obs_K1000_P1",
        "36676da44471979dacb779155d7e6e7212ae1f4f",
        _KIDS_PATHS.__getitem__,
        "These data come from github.com/KiDS-WL/Cat_to_Obs_K1000_P1, under the MIT licence. Cite "
        "Asgari et al., arXiv:2007.15633, and follow the KiDS collaboration's own requests.",
    ),
    "desi-dr2": PublicData(
        "CobayaSampler/bao_data",
        "bb0c1c9009dc76d1391300e169e8df38fd1096db",
        "desi_bao_dr2/{}".format,
        "These data come from github.com/CobayaSampler/bao_data, and carry no licence. Cite the "
        "DESI Collaboration, arXiv:2503.14738 and arXiv:2503.14739.",
    ),
}


_HOST = "https://raw.githubusercontent.com"
_CONNECTIONS = 4
_TIMEOUT_SECONDS = 30
_CHUNK_BYTES = 2**16
# A file is given up after this many failures. The pause doubles after each.
_ATTEMPTS = 4
_PAUSE_SECONDS = 1.0
# A request to wait does not count as a failure, until it has come this often for one file.
_MAX_WAITS = 10
# The wait if the host names none, and the longest wait that is accepted.
_DEFAULT_WAIT_SECONDS = 60.0
_LONGEST_WAIT_SECONDS = 3600.0
_RESUME = "Finished files are kept; run it again to resume"


def checksums(suite: str) -> dict[str, str]:
    """Each file's SHA-256, by its path in the local folder."""
    listed = resources.files(__package__).joinpath(f"checksums/{suite}.sha256").read_text("ascii")
    return {name: digest for digest, name in map(str.split, listed.splitlines())}


def remote_path(suite: str, name: str) -> str:
    """Where a file lies under the base URL."""
    return f"{DOWNLOADS[suite].commit}/{DOWNLOADS[suite].path(name)}"


def _retry_after(headers: Mapping[str, str]) -> float | None:
    """The seconds that a reply asks for, as a number or as a date by the host's own clock."""
    asked = headers.get("Retry-After", "").strip()
    if asked.isdecimal():
        return float(asked)
    then, now = (email.utils.parsedate_tz(date) for date in (asked, headers.get("Date", "")))
    if then is None:
        return None
    return max(
        0.0, email.utils.mktime_tz(then) - (email.utils.mktime_tz(now) if now else time.time())
    )


def _wait_asked(reply: "requests.Response") -> float | None:
    """How long the host wants no requests, or `None` if it does not say that."""
    seconds = None if reply.ok else _retry_after(reply.headers)
    if seconds is None and reply.status_code == HTTPStatus.TOO_MANY_REQUESTS:
        return _DEFAULT_WAIT_SECONDS
    return seconds


class _Pace:
    """State that the workers share, so that a wait or a stop applies to all of them."""

    def __init__(self) -> None:
        self.stopped = threading.Event()
        self._until = 0.0
        self._lock = threading.Lock()

    def hold(self, seconds: float) -> None:
        """Send nothing for this long, and say so unless a wait is already under way."""
        with self._lock:
            now = time.monotonic()
            if now >= self._until:
                message = f"the host limits the rate of requests; waiting {math.ceil(seconds)} s"
                tqdm.write(message, sys.stderr)
            self._until = max(self._until, now + seconds)

    def proceed(self) -> bool:
        """Wait if the host has asked for that, and return whether to go on."""
        while (left := self._until - time.monotonic()) > 0 and not self.stopped.wait(left):
            pass
        return not self.stopped.is_set()


class _DamagedError(Exception):
    """The downloaded bytes do not match the checksum."""


def _is_whole(file: Path, digest: str) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest() == digest


def _save(reply: "requests.Response", digest: str, file: Path) -> None:
    """The file appears only once its checksum is right, with the mode that the umask gives."""
    with replacing(file) as scratch:
        with scratch.open("wb") as stream:
            for chunk in reply.iter_content(_CHUNK_BYTES):
                checks.at_most(stream.tell(), checks.MAX_TEXT_BYTES, f"bytes from {reply.url}")
                stream.write(chunk)
        if not _is_whole(scratch, digest):
            raise _DamagedError("its checksum is wrong")


def _try_once(session: "requests.Session", url: str, digest: str, file: Path) -> float | None:
    """Fetch a file; or return the seconds that the host asks to be left alone."""
    with session.get(url, stream=True, timeout=_TIMEOUT_SECONDS) as reply:
        if reply.ok:
            _save(reply, digest, file)
            return None
        # A connection is kept only if its reply has been read.
        reply.raw.drain_conn()
        if (seconds := _wait_asked(reply)) is None:
            reply.raise_for_status()
        return seconds


def _fetch(session: "requests.Session", pace: _Pace, url: str, digest: str, file: Path) -> None:
    import requests

    failures = waits = 0
    while pace.proceed():
        try:
            seconds = _try_once(session, url, digest, file)
        except (requests.RequestException, _DamagedError) as error:
            failures += 1
            if failures == _ATTEMPTS:
                raise InputError(
                    f"cannot download {url} in {_ATTEMPTS} tries: {error}. {_RESUME}"
                ) from None
            pace.stopped.wait(_PAUSE_SECONDS * 2 ** (failures - 1))
            continue
        if seconds is None:
            return
        waits += 1
        if waits > _MAX_WAITS or seconds > _LONGEST_WAIT_SECONDS:
            raise InputError(
                f"cannot download {url}: the host limits the rate of requests, and asks for "
                f"{seconds:.0f} s more. {_RESUME}"
            )
        pace.hold(max(seconds, _PAUSE_SECONDS))


def download(
    suite: str, folder: PathLike, base_url: str | None = None, progress: bool = True
) -> Path:
    """Fetch whichever of a suite's files are missing or damaged."""
    import requests

    base = (base_url or f"{_HOST}/{DOWNLOADS[suite].repository}").rstrip("/")
    if not base.startswith(("http://", "https://")):
        raise InputError(f"the base URL must begin with http:// or https://, not {base!r}")
    target, files, pace = writable_folder(folder), checksums(suite), _Pace()
    # A worker borrows a session for each file, so there are never more connections than workers.
    sessions: queue.SimpleQueue[requests.Session] = queue.SimpleQueue()
    for _ in range(_CONNECTIONS):
        sessions.put(requests.Session())

    def fetch(name: str) -> None:
        if _is_whole(target / name, files[name]):
            return
        session = sessions.get()
        try:
            _fetch(session, pace, f"{base}/{remote_path(suite, name)}", files[name], target / name)
        finally:
            sessions.put(session)

    pool = ThreadPoolExecutor(_CONNECTIONS)
    try:
        done = pool.map(fetch, files)
        # Taking the results waits for each file, and raises the first failure.
        list(
            tqdm(done, "downloading", len(files), unit="file", disable=not progress, mininterval=1)
        )
    finally:
        pace.stopped.set()
        pool.shutdown(cancel_futures=True)
        while not sessions.empty():
            sessions.get().close()
    return target
