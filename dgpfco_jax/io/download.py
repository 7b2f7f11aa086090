"""Fetch the two public suites from the repository of the paper's authors."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from pathlib import Path

import pooch
import requests
from tqdm import tqdm

from dgpfco_jax._base.atomic import PathLike, writable_folder
from dgpfco_jax._base.errors import InputError

BASE_URL = "https://raw.githubusercontent.com/stevewalsh124/dgp.hm"
CREDIT = (
    "These data come from github.com/stevewalsh124/dgp.hm, which goes with Walsh, Booth, Higdon, "
    'Clark, Moran and Heitmann, "Bayesian Deep Gaussian Processes for Correlated Functional Data: '
    'A Case Study in Cosmological Matter Power Spectra". Mira-Titan is by Moran et al. (2023). '
    "The data carry no licence: cite them, and ask their authors before passing them on."
)
# The pinned commit, and the folder in it.
SUITES = {
    "mira-titan": "a3a40fafc537c9cc3331559407fb1306a6e6d71e/Mira-Titan-IV-Data",
    "camb": "074478d5796e1ac2446e3a828ec09525584122f5/CosmicEmu_etc",
}
_ATTEMPTS = 4
# The wait before the second attempt. Later ones wait three and seven times as long.
_PAUSE_SECONDS = 0.5
_TIMEOUT_SECONDS = 30
_CONNECTIONS = 4


def checksums(suite: str) -> dict[str, str]:
    """Each file's SHA-256, by its path in the local folder."""
    listed = resources.files(__package__).joinpath(f"checksums/{suite}.sha256").read_text("ascii")
    return {name: digest for digest, name in map(str.split, listed.splitlines())}


def remote_path(suite: str, name: str) -> str:
    """Where a file lies under the base URL."""
    folder = "Mira-Titan-2021/" if name.startswith("STEP") else ""
    return f"{SUITES[suite]}/{folder}{name}"


def _fetch(url: str, digest: str, file: Path) -> None:
    """Pooch keeps a file whose checksum is right, and moves a new one in only once it is."""
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    for attempt in range(_ATTEMPTS):
        time.sleep(_PAUSE_SECONDS * (2**attempt - 1))
        try:
            pooch.retrieve(
                url, digest, file.name, writable_folder(file.parent), downloader=downloader
            )
        except requests.RequestException as error:
            why = str(error)
        except InputError:
            raise
        except ValueError:
            why = "its checksum is wrong"
        else:
            return
    raise InputError(
        f"cannot download {url} in {_ATTEMPTS} tries: {why}. Finished files are kept; run it "
        "again to resume"
    )


def download(
    suite: str, folder: PathLike, base_url: str | None = None, progress: bool = True
) -> Path:
    """Fetch whichever of a suite's files are missing or damaged."""
    base = (base_url or BASE_URL).rstrip("/")
    if not base.startswith(("http://", "https://")):
        raise InputError(f"the base URL must begin with http:// or https://, not {base!r}")
    target, files = writable_folder(folder), checksums(suite)
    pooch.get_logger().setLevel(logging.WARNING)
    with ThreadPoolExecutor(_CONNECTIONS) as pool:
        done = pool.map(
            lambda name: _fetch(f"{base}/{remote_path(suite, name)}", files[name], target / name),
            files,
        )
        bar = tqdm(
            done, "downloading", len(files), unit="file", disable=not progress, mininterval=1
        )
        # Taking the results waits for each file, and raises the first failure.
        list(bar)
    return target
